"""What a file's statements leave in its variables.

An assignment that cannot be followed spoils only its variable, so it is refused only if that is needed.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .expressions import Parser, Variables
from .tokens import Token, Unreadable, statements

_BLOCKS = ("if", "for", "parfor", "while", "switch", "try", "do", "unwind_protect")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "until", "endfunction")
_HARMLESS = ("define_constants", "disp", "display", "fprintf", "warning", "clc", "format")
# These can change any variable, or a file, whatever their result is assigned to.
_FAR_REACHING = frozenset("eval evalc evalin assignin feval run source load system unix dos cellfun".split())  # noqa: SIM905
_MAX_VARIABLES = 2000


class Script(NamedTuple):
    outputs: list[str]  # of its function; none for a plain script
    space: Variables
    last_line: int


@contextmanager
def refusals(path: Path) -> Iterator[None]:
    try:
        yield
    except Unreadable as error:
        raise InputError(
            f"{path}, line {error.line}: {error.reason}. The file is read, never run: write plain numbers there, "
            "or load it in MATLAB and save the result with savecase."
        ) from None


def read_script(text: str, index_functions: Mapping[str, dict[str, int]]) -> Script:
    """`index_functions` gives the constants that each such function returns, in their order."""
    space = Variables({name: value for names in index_functions.values() for name, value in names.items()})
    outputs: list[str] = []
    # Per open block: whether its present part runs, and whether no later part may.
    blocks: list[tuple[bool, bool]] = []
    line = 1
    with np.errstate(all="ignore"):
        for number, tokens in enumerate(statements(text)):
            word, line = tokens[0].value if tokens[0].kind == "name" else "", tokens[0].line
            running = not blocks or blocks[-1][0]
            if word == "function" and number == 0:
                outputs = _targets(tokens[1:])
            elif (word == "return" and running) or (word in ("function", *_ENDS) and not blocks):
                break
            elif word in _ENDS:
                blocks.pop()
            elif word == "if" or (word in _BLOCKS and not running):
                taken = running and _holds(tokens, space)
                blocks.append((taken, taken or not running))
            elif word in ("else", "elseif") and blocks and (word == "elseif" or len(tokens) == 1):
                taken = not blocks[-1][1] and (word == "else" or _holds(tokens, space))
                blocks[-1] = taken, taken or blocks[-1][1]
            elif word in (*_BLOCKS, "else"):
                raise Unreadable(line, f"{word!r} is no simple assignment")
            elif running:
                _follow(tokens, space, index_functions)
    if blocks and word != "return":
        raise Unreadable(line, "an 'if' has no 'end'")
    return Script(outputs, space, line)


def _holds(tokens: list[Token], space: Variables) -> bool:
    parser = Parser(tokens, space)
    parser.expect("name")
    negated, value = parser.take("~", "!"), parser.scalar(parser.expression())
    if negated and len(tokens) > 3:  # "~" binds more tightly than what follows
        raise parser.refusal("the condition is no simple one")
    parser.expect("done")
    return bool(value) != bool(negated)


def _targets(tokens: list[Token]) -> list[str]:
    """The names before the "=", if there is one."""
    kinds = [token.kind for token in tokens]
    left = tokens[: kinds.index("=")] if "=" in kinds else []
    return [token.value for token in left if token.kind in ("name", "~")]


def _follow(tokens: list[Token], space: Variables, index_functions: Mapping[str, dict[str, int]]) -> None:
    first, names = tokens[0], {token.value for token in tokens if token.kind == "name"}
    if reaching := sorted(names & _FAR_REACHING - space.values.keys()):
        raise Unreadable(first.line, f"{reaching[0]} could change the case")
    if len(space.values) > _MAX_VARIABLES:
        raise Unreadable(first.line, f"the file has more than the limit of {_MAX_VARIABLES:,} variables")
    if not (targets := _targets(tokens)) or first.kind not in ("name", "["):
        if first.kind != "name" or first.value not in _HARMLESS:
            raise Unreadable(first.line, f"a statement that starts with {first.value!r} could change the case")
    elif first.kind == "name":
        _assign(Parser(tokens, space), space)
    else:
        called = tokens[[token.kind for token in tokens].index("=") + 1 :]
        known = index_functions.get(str(called[0].value), {}) if len(called) in (1, 3) else {}
        values = [np.array([[float(value)]]) for value in known.values()]
        for place, name in enumerate(targets):
            unknown = Unreadable(first.line, f"{name} is set by a function that is not known")
            space.set(name, values[place] if len(targets) <= len(values) else unknown, first.line)


def _assign(parser: Parser, space: Variables) -> None:
    name, line = parser.dotted_name(), parser.tokens[0].line
    words = "".join(str(token.value) for token in parser.tokens[parser.at :][:9] if token.kind not in ("row", "done"))
    if words == f"=toggle_dcline({name},on)":  # DC lines always count
        return
    try:
        if words in ("=struct", "=struct()"):
            space.set(name, None, line)
        elif parser.take("="):
            value = parser.expression()
            parser.expect("done")
            if isinstance(value, np.ndarray):
                parser.spend(value.size)
                value = value.copy()
            space.set(name, value, line)
            if len(parser.row_lines) == len(value):
                space.row_lines[name] = parser.row_lines
        else:
            _assign_block(parser, name, space)
    except Unreadable as error:
        space.set(name, error, line)


def _assign_block(parser: Parser, name: str, space: Variables) -> None:
    parser.expect("(")
    if not isinstance(matrix := space.get(name), np.ndarray):
        raise parser.refusal(f"{name} is no matrix set above")
    rows, columns = parser.indices(matrix)
    parser.expect("=")
    value, shape = parser.numeric(parser.expression()), (rows.size, columns.size)
    parser.expect("done")
    if value.size != 1 and value.shape != shape and not (1 in shape and value.shape == shape[::-1]):
        raise parser.refusal(f"{value.shape[0]} x {value.shape[1]} values do not fit {shape[0]} x {shape[1]} cells")
    matrix[rows, columns] = value if value.size == 1 else value.reshape(shape)
