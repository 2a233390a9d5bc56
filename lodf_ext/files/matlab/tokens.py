"""From MATLAB text to statements, each a list of tokens."""

import re
from array import array
from collections.abc import Iterator
from typing import Any, NamedTuple

_TOKEN = re.compile(
    r"""(?P<gap>[^\S\n]*+)(?:
        (?P<comment>[%\#][^\n]*+)
      | (?P<continued>\.\.\.[^\n]*+\n?)
      | (?P<number>(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?)
      | (?P<name>[A-Za-z_]\w*+)
      | (?P<sign>\.[*/^']|[=~!<>]=|.|\n)
      | (?P<done>\Z)
    )""",
    re.VERBOSE,
)
_TEXT = {quote: re.compile(rf"{quote}((?:[^{quote}\n]|{quote}{quote})*+){quote}") for quote in "'\""}
_PLAIN_ROW = re.compile(r"[ \t]*+([-+0-9.][-+0-9.eE, \t]*+)(?:;[ \t]*+\n?|(?=[\n\]%]))")
_BLOCK_MARK = re.compile(r"^[^\S\n]*+[%#]([{}])[^\S\n]*+$", re.MULTILINE)
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_ENDS_VALUE = ("number", "name", "text", ")", "]", "}", "'", ".'")
_DEEPEST = 40


class Token(NamedTuple):
    kind: str  # "number", "name", "text", "row" (a whole matrix row of plain numbers), or the sign itself
    value: Any
    line: int


class Unreadable(Exception):
    """What is wrong, and on which line."""

    def __init__(self, line: int, reason: str) -> None:
        super().__init__(line, reason)
        self.line, self.reason = line, reason


def _without_block_comments(text: str) -> str:
    kept, depth, start = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text) if "%{" in text or "#{" in text else ():
        if mark[1] == "{":
            if not depth:
                kept.append(text[start : (start := mark.start())])
            depth += 1
        elif depth:
            depth -= 1
            if not depth:
                kept.append("\n" * text.count("\n", start, start := mark.end()))
    return "".join(kept) + ("" if depth else text[start:])


def _plain_row(text: str, at: int) -> tuple["array[float]", int] | None:
    """Nearly all of a case file is such rows, so they bypass the parser."""
    if match := _PLAIN_ROW.match(text, at):
        try:
            return array("d", map(float, match[1].replace(",", " ").split())), match.end()
        except ValueError:  # such as 1 - 2
            return None
    return None


def statements(text: str) -> Iterator[list[Token]]:
    """Inside a matrix, the spaces and line ends that separate cells become "," and ";"."""
    text, at, line, spaced = _without_block_comments(text), 0, 1, False
    tokens: list[Token] = []
    opened: list[Token] = []
    while True:
        last = tokens[-1].kind if tokens else ""
        in_matrix = bool(opened) and opened[-1].kind != "("
        if in_matrix and last in ("[", ";") and (row := _plain_row(text, at)):
            tokens += Token("row", row[0], line), Token(";", ";", line)
            at = row[1]
            line += text[at - 1] == "\n"
            continue
        match = _TOKEN.match(text, at)
        assert match is not None
        kind, at, spaced = str(match.lastgroup), match.end(), spaced or bool(match["gap"])
        value: Any = match[kind]
        if kind == "done":
            break
        if kind in ("comment", "continued"):
            line, spaced = line + value.endswith("\n"), True
            continue
        after_value = last in _ENDS_VALUE
        if kind == "number":
            value = float(value.lower().replace("d", "e"))
        elif value == '"' or (value == "'" and (spaced or not after_value)):
            if not (quoted := _TEXT[value].match(text, at - 1)):
                raise Unreadable(line, "a quote is not closed")
            kind, value, at = "text", quoted[1].replace(2 * value, value), quoted.end()
        elif kind == "sign":
            kind = value
        unary = kind in ("+", "-") and not text[at : at + 1].isspace()
        if in_matrix and spaced and after_value and (unary or kind in ("number", "name", "text", "~", *_CLOSING)):
            tokens.append(Token(",", ",", line))
        token, spaced = Token(";" if kind == "\n" else kind, value, line), False
        line += kind == "\n"
        if kind in _CLOSING:
            opened.append(token)
            if len(opened) > _DEEPEST:
                raise Unreadable(line, f"brackets are nested more than {_DEEPEST} deep")
        elif kind in _CLOSING.values() and (not opened or _CLOSING[opened.pop().kind] != kind):
            raise Unreadable(line, f"{kind!r} closes no bracket of its kind")
        if opened or token.kind not in (";", ","):
            tokens.append(token)
        elif tokens:
            yield tokens
            tokens = []
    if opened:
        raise Unreadable(opened[-1].line, f"{opened[-1].kind!r} is never closed")
    if tokens:
        yield tokens
