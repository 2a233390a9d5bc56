"""Following the statements of a MATLAB file in order, to find what they leave in its variables.

Assignments are followed, and so is `if` on a known number. An assignment that cannot be followed spoils only its own
variable: the error is stored as its value, and raised only if that is needed. Any other statement that could change a
variable is refused at once. The readers of MATPOWER's cases and change tables call `read_script`.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .expressions import END_OF_STATEMENT, Parser, as_matrix
from .tokens import ScriptError, Token, split_statements
from .variables import Variables

# The keywords of MATLAB and Octave that open and close a block.
_BLOCK_OPENERS = ("if", "for", "parfor", "while", "switch", "try", "do", "unwind_protect")
_BLOCK_CLOSERS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "until", "endfunction")
_HARMLESS_COMMANDS = ("define_constants", "disp", "display", "fprintf", "warning", "clc", "format")
# These can change any variable, or a file, whatever their result is assigned to.
_FUNCTIONS_WITH_SIDE_EFFECTS = frozenset(
    ("eval", "evalc", "evalin", "assignin", "feval", "run", "source", "load", "system", "unix", "dos", "cellfun")
)
_MAX_VARIABLES = 2000
_IDIOM_TOKENS = 9  # how many tokens after an assignment's target are compared with the idioms in `_assign`

# By the name of a function such as MATPOWER's idx_bus: the constants that it returns, in their order.
IndexFunctions = Mapping[str, dict[str, int]]


class Script(NamedTuple):
    """What a file has left when its statements end."""

    outputs: list[str]  # the variables that its function returns; empty for a plain script
    variables: Variables
    last_line: int  # of the last statement that was read


class _OpenBlock(NamedTuple):
    """An `if` whose `end` is still to come, or any block inside a part that is skipped."""

    is_running: bool  # the statements of its present part are followed
    is_decided: bool  # no later `elseif` or `else` part may run


@contextmanager
def as_input_errors(path: Path) -> Iterator[None]:
    """Turn a ScriptError into an InputError that names the file and the line."""
    try:
        yield
    except ScriptError as error:
        raise InputError(
            f"{path}, line {error.line}: {error.reason}. The file is read, never run: write plain numbers there, "
            "or load it in MATLAB and save the result with savecase."
        ) from None


def read_script(text: str, index_functions: IndexFunctions) -> Script:
    """Follow a script, or the first function of a file. The index functions' constants are known from the start."""
    variables = Variables({name: value for names in index_functions.values() for name, value in names.items()})
    outputs: list[str] = []
    blocks: list[_OpenBlock] = []
    keyword = ""
    line = 1
    with np.errstate(all="ignore"):  # as in MATLAB, 1 / 0 is simply Inf
        for statement_number, tokens in enumerate(split_statements(text)):
            keyword = tokens[0].value if tokens[0].kind == "name" else ""
            line = tokens[0].line
            is_running = not blocks or blocks[-1].is_running
            ends_function = not blocks and keyword in ("function", *_BLOCK_CLOSERS)
            if keyword == "function" and statement_number == 0:
                outputs = _assigned_names(tokens[1:])
            elif ends_function or (keyword == "return" and is_running):
                break
            elif keyword in _BLOCK_CLOSERS:
                blocks.pop()
            elif keyword in _BLOCK_OPENERS and not is_running:
                blocks.append(_OpenBlock(is_running=False, is_decided=True))
            elif keyword == "if":
                holds = _condition_holds(tokens, variables)
                blocks.append(_OpenBlock(is_running=holds, is_decided=holds))
            elif blocks and (keyword == "elseif" or (keyword == "else" and len(tokens) == 1)):
                was_decided = blocks[-1].is_decided
                runs = not was_decided and (keyword == "else" or _condition_holds(tokens, variables))
                blocks[-1] = _OpenBlock(is_running=runs, is_decided=runs or was_decided)
            elif keyword in (*_BLOCK_OPENERS, "else"):
                raise ScriptError(line, f"{keyword!r} is no simple assignment")
            elif is_running:
                _follow_statement(tokens, variables, index_functions)
    if blocks and keyword != "return":
        raise ScriptError(line, "an 'if' has no 'end'")
    return Script(outputs=outputs, variables=variables, last_line=line)


def _condition_holds(tokens: list[Token], variables: Variables) -> bool:
    """Evaluate the condition of an `if` or `elseif`: a number, or "~" before a single token."""
    parser = Parser(tokens, variables)
    parser.expect("name")
    is_negated = parser.accept("~", "!") is not None
    n_condition_tokens = len(tokens) - parser.position
    value = parser.require_scalar(parser.expression())
    if is_negated and n_condition_tokens > 1:  # "~" binds more tightly than what follows
        raise parser.error("the condition is no simple one")
    parser.expect(END_OF_STATEMENT)
    return value == 0 if is_negated else value != 0


def _assigned_names(tokens: list[Token]) -> list[str]:
    """Return the names before the first "=", with "~" for an ignored output. Without an "=" there are none."""
    kinds = [token.kind for token in tokens]
    if "=" not in kinds:
        return []
    return [token.value for token in tokens[: kinds.index("=")] if token.kind in ("name", "~")]


def _follow_statement(tokens: list[Token], variables: Variables, index_functions: IndexFunctions) -> None:
    """Carry out an assignment, pass over a harmless command, and refuse anything else."""
    first = tokens[0]
    names = {token.value for token in tokens if token.kind == "name"}
    unsafe_calls = (names & _FUNCTIONS_WITH_SIDE_EFFECTS) - variables.values.keys()  # a variable hides a function
    if unsafe_calls:
        raise ScriptError(first.line, f"{min(unsafe_calls)} could change the case")
    if len(variables.values) > _MAX_VARIABLES:
        raise ScriptError(first.line, f"the file has more than the limit of {_MAX_VARIABLES:,} variables")
    targets = _assigned_names(tokens)
    if targets and first.kind == "name":
        _assign(Parser(tokens, variables))
    elif targets and first.kind == "[":
        _assign_outputs(tokens, targets, variables, index_functions)
    elif first.kind != "name" or first.value not in _HARMLESS_COMMANDS:
        raise ScriptError(first.line, f"a statement that starts with {first.value!r} could change the case")


def _assign_outputs(
    tokens: list[Token], targets: list[str], variables: Variables, index_functions: IndexFunctions
) -> None:
    """Follow `[PQ, PV, ...] = idx_bus`. The outputs of any function that is no index function become unknown."""
    line = tokens[0].line
    call = tokens[[token.kind for token in tokens].index("=") + 1 :]
    has_no_arguments = len(call) in (1, 3)  # the name alone, or with ( and )
    constants = list(index_functions.get(str(call[0].value), {}).values()) if has_no_arguments else []
    for position, name in enumerate(targets):
        if len(targets) <= len(constants):
            variables.set(name, as_matrix(constants[position]), line)
        else:
            variables.set(name, ScriptError(line, f"{name} is set by a function that is not known"), line)


def _assign(parser: Parser) -> None:
    """Follow an assignment to one variable, or to a block of it. If that fails, the error becomes its value."""
    variables = parser.variables
    line = parser.tokens[0].line
    name = parser.dotted_name()
    # Two idioms of case files are known by their spelling, without spaces and quotes.
    next_tokens = parser.tokens[parser.position : parser.position + _IDIOM_TOKENS]
    spelling = "".join(str(token.value) for token in next_tokens if token.kind not in ("row", END_OF_STATEMENT))
    if spelling == f"=toggle_dcline({name},on)":  # this changes nothing here, where DC lines always count
        return
    if spelling in ("=struct", "=struct()"):
        variables.set(name, None, line)
        return
    try:
        if parser.accept("="):
            _assign_whole(parser, name, line)
        else:
            _assign_block(parser, name)
    except ScriptError as error:
        variables.set(name, error, line)


def _assign_whole(parser: Parser, name: str, line: int) -> None:
    """Follow `name = expression`, from after the "="."""
    value = parser.expression()
    parser.expect(END_OF_STATEMENT)
    if isinstance(value, np.ndarray):
        parser.count_cells(value.size)
        value = value.copy()  # so that a later assignment to a block of it changes no other variable
    parser.variables.set(name, value, line)
    if len(parser.row_lines) == len(value):
        parser.variables.row_lines[name] = parser.row_lines


def _assign_block(parser: Parser, name: str) -> None:
    """Follow `name(rows, columns) = expression`, from after the name."""
    parser.expect("(")
    matrix = parser.variables.get(name)
    if not isinstance(matrix, np.ndarray):
        raise parser.error(f"{name} is no matrix set above")
    rows, columns = parser.indices(matrix)
    parser.expect("=")
    value = parser.require_matrix(parser.expression())
    parser.expect(END_OF_STATEMENT)
    shape = (rows.size, columns.size)
    is_transposed_vector = 1 in shape and value.shape == shape[::-1]
    if value.size == 1:
        matrix[rows, columns] = value
    elif value.shape == shape or is_transposed_vector:
        matrix[rows, columns] = value.reshape(shape)
    else:
        raise parser.error(f"{value.shape[0]} x {value.shape[1]} values do not fit {shape[0]} x {shape[1]} cells")
