"""The tokenizer: it splits MATLAB text into statements, each a list of tokens, for `script.py`.

Comments and line continuations are dropped. Inside a matrix, MATLAB lets spaces separate cells and line ends separate
rows. These are turned into the tokens "," and ";", so that the parser need not know about white space.
"""

import re
from array import array
from collections.abc import Iterator
from typing import Any, NamedTuple

# The quantifiers *+ and ++ are possessive: they never backtrack.
_TOKEN = re.compile(
    r"""(?P<space>[^\S\n]*+)(?:
        (?P<comment>[%\#][^\n]*+)
      | (?P<continuation>\.\.\.[^\n]*+\n?)
        # The point in 2.*x or 2... belongs to what follows, not to the number.
      | (?P<number>(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?)
      | (?P<name>[A-Za-z_]\w*+)
      | (?P<symbol>\.[*/^']|[=~!<>]=|.|\n)
      | (?P<end_of_text>\Z)
    )""",
    re.VERBOSE,
)
# Text in either kind of quotes, in which a doubled quote stands for one.
_QUOTED_TEXT = {quote: re.compile(rf"{quote}((?:[^{quote}\n]|{quote}{quote})*+){quote}") for quote in "'\""}
# A matrix row that has only the characters of numbers, up to a semicolon, a line end, a bracket or a comment.
_NUMERIC_ROW = re.compile(r"[ \t]*+([-+0-9.][-+0-9.eE, \t]*+)(?:;[ \t]*+\n?|(?=[\n\]%]))")
# A line that holds only %{ or %}, which open and close a block comment.
_BLOCK_COMMENT_MARK = re.compile(r"^[^\S\n]*+[%#]([{}])[^\S\n]*+$", re.MULTILINE)

_CLOSING_BRACKET = {"(": ")", "[": "]", "{": "}"}
_KINDS_THAT_START_A_VALUE = ("number", "name", "text", "~", "(", "[", "{")
_KINDS_THAT_END_A_VALUE = ("number", "name", "text", ")", "]", "}", "'", ".'")
_MAX_BRACKET_DEPTH = 40


class Token(NamedTuple):
    """The smallest unit of a statement."""

    kind: str  # "number", "name", "text", "row" (a whole matrix row of plain numbers), or else the symbol itself
    value: Any  # a float for a number, an array of floats for a row, and else a string
    line: int  # from 1


class ScriptError(Exception):
    """A statement cannot be followed. `script.py` turns this into an InputError that names the file."""

    def __init__(self, line: int, reason: str) -> None:
        super().__init__(line, reason)
        self.line = line
        self.reason = reason


def split_statements(text: str) -> Iterator[list[Token]]:
    """Yield the tokens of each statement. A statement ends at a comma, semicolon or line end outside all brackets."""
    return _Tokenizer(_remove_block_comments(text)).statements()


def _remove_block_comments(text: str) -> str:
    """Replace block comments, which may be nested, by empty lines. One that is never closed runs to the end."""
    if "%{" not in text and "#{" not in text:
        return text
    kept = []
    depth = 0
    start = 0  # of the present stretch of code, or of the present outermost comment
    for mark in _BLOCK_COMMENT_MARK.finditer(text):
        if mark[1] == "{":
            if depth == 0:
                kept.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth > 0:
            depth -= 1
            if depth == 0:
                kept.append("\n" * text.count("\n", start, mark.end()))
                start = mark.end()
    if depth == 0:
        kept.append(text[start:])
    return "".join(kept)


class _Tokenizer:
    """One pass over a text that has no block comments."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._position = 0
        self._line = 1
        self._open_brackets: list[Token] = []

    def statements(self) -> Iterator[list[Token]]:
        tokens: list[Token] = []
        while True:
            previous_kind = tokens[-1].kind if tokens else ""
            in_matrix = bool(self._open_brackets) and self._open_brackets[-1].kind != "("
            if in_matrix and previous_kind in ("[", ";") and self._append_numeric_row(tokens):
                continue
            follows_value = previous_kind in _KINDS_THAT_END_A_VALUE
            token, follows_space = self._next_token(follows_value)
            if token is None:
                break
            if in_matrix and follows_value and follows_space and self._starts_a_value(token):
                tokens.append(Token(",", ",", token.line))
            self._match_brackets(token)
            if self._open_brackets or token.kind not in (";", ","):
                tokens.append(token)
            elif tokens:
                yield tokens
                tokens = []
        if self._open_brackets:
            bracket = self._open_brackets[-1]
            raise ScriptError(bracket.line, f"{bracket.kind!r} is never closed")
        if tokens:
            yield tokens

    def _append_numeric_row(self, tokens: list[Token]) -> bool:
        """If a matrix row of plain numbers comes next, append it as one token, followed by ";", and return True.

        Nearly all of a case file is such rows, so it pays that they bypass the parser.
        """
        match = _NUMERIC_ROW.match(self._text, self._position)
        if not match:
            return False
        try:
            numbers = array("d", map(float, match[1].replace(",", " ").split()))
        except ValueError:  # arithmetic, such as 1 - 2
            return False
        tokens.append(Token("row", numbers, self._line))
        tokens.append(Token(";", ";", self._line))
        self._position = match.end()
        if self._text[self._position - 1] == "\n":
            self._line += 1
        return True

    def _next_token(self, follows_value: bool) -> tuple[Token | None, bool]:
        """Return the next token, or None at the end of the text, and whether white space or a comment precedes it."""
        follows_space = False
        while True:
            match = _TOKEN.match(self._text, self._position)
            assert match is not None  # any character is at least a symbol
            self._position = match.end()
            kind = str(match.lastgroup)
            spelling = match[kind]
            if match["space"]:
                follows_space = True
            if kind not in ("comment", "continuation"):
                break
            follows_space = True
            if spelling.endswith("\n"):
                self._line += 1

        if kind == "end_of_text":
            return None, follows_space
        if kind == "number":
            token = Token("number", float(spelling.lower().replace("d", "e")), self._line)  # 1d3 means 1e3
        elif kind == "name":
            token = Token("name", spelling, self._line)
        elif spelling == '"' or (spelling == "'" and (follows_space or not follows_value)):
            token = self._quoted_text(spelling)  # an apostrophe right after a value transposes it instead
        elif spelling == "\n":
            token = Token(";", spelling, self._line)
            self._line += 1
        else:
            token = Token(spelling, spelling, self._line)
        return token, follows_space

    def _quoted_text(self, quote: str) -> Token:
        """Read the text whose opening quote has just been passed."""
        match = _QUOTED_TEXT[quote].match(self._text, self._position - 1)
        if not match:
            raise ScriptError(self._line, "a quote is not closed")
        self._position = match.end()
        return Token("text", match[1].replace(2 * quote, quote), self._line)

    def _starts_a_value(self, token: Token) -> bool:
        """Tell whether the token just read starts a value. The minus does so in [1 -2], but not in [1 - 2]."""
        if token.kind in ("+", "-"):
            return not self._text[self._position : self._position + 1].isspace()
        return token.kind in _KINDS_THAT_START_A_VALUE

    def _match_brackets(self, token: Token) -> None:
        """Note an opening bracket, or check a closing one against the last that was opened."""
        if token.kind in _CLOSING_BRACKET:
            self._open_brackets.append(token)
            if len(self._open_brackets) > _MAX_BRACKET_DEPTH:
                raise ScriptError(token.line, f"brackets are nested more than {_MAX_BRACKET_DEPTH} deep")
        elif token.kind in _CLOSING_BRACKET.values():
            if not self._open_brackets or _CLOSING_BRACKET[self._open_brackets[-1].kind] != token.kind:
                raise ScriptError(token.line, f"{token.kind!r} closes no bracket of its kind")
            self._open_brackets.pop()
