"""From a file to its text, in whatever encoding it was saved."""

import codecs
import re
from pathlib import Path

from ..errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WESTERN = "cp1252"
_CODE_PAGES = (WESTERN, *(f"cp{n}" for n in (1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 936, 949, 950, 850)))


def check_size(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 10**6:,} MB. Give a smaller file.")


def content_of(path: Path, limit: int) -> bytes:
    try:
        check_size(path, path.stat().st_size, limit)
        with path.open("rb") as file:
            content = file.read() if path.is_file() else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    check_size(path, len(content), limit)  # a pipe states no size
    return content


def decodings(path: Path, content: bytes, encoding: str | None) -> dict[str | None, str]:
    """The text under None if its encoding is known, else under each code page that it could be in."""
    known = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if known is None and content[:200].rstrip(b"\0").count(0) > 4:
        known = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        return {None: content.decode(known or "utf-8")}
    except LookupError:
        raise InputError(f"{encoding!r} is no known encoding. Give one such as 'cp1250'.") from None
    except UnicodeError as error:
        if known:
            raise InputError(f"{path} is no {known} text ({error}). Save it as UTF-8.") from None
    texts: dict[str, str | None] = {}
    for page in _CODE_PAGES:
        try:
            texts.setdefault(content.decode(page), page)
        except UnicodeError:
            continue
    return {page: text for text, page in texts.items()}


def text_of(path: Path, limit: int, encoding: str | None = None) -> str:
    """For formats in which only names and comments depend on the code page. Every line ends in a newline."""
    text = next(iter(decodings(path, content_of(path, limit), encoding).values()))
    return re.sub(r"\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a\0"))
