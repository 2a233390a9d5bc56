"""Reading a file up to a size limit, and decoding its text in whatever encoding it was saved.

The readers of all text formats, for networks and for lists, start here.
"""

import codecs
import re
from pathlib import Path

from ..errors import InputError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WESTERN_CODE_PAGE = "cp1252"
# The other code pages of Windows, and then the Western one of DOS.
_OTHER_CODE_PAGES = (1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 936, 949, 950, 850)
_CODE_PAGES = (WESTERN_CODE_PAGE, *(f"cp{number}" for number in _OTHER_CODE_PAGES))
# A file without a mark is taken as UTF-16 if a sample from its start has more than a few zero bytes.
_SAMPLE_BYTES = 200
_MAX_STRAY_ZEROS = 4


def check_size(path: Path, n_bytes: int, max_bytes: int) -> None:
    if n_bytes > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes // 10**6:,} MB. Give a smaller file.")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Return the content of a file or pipe. Raise an InputError if it is too large or cannot be read."""
    try:
        check_size(path, path.stat().st_size, max_bytes)
        with path.open("rb") as file:
            content = file.read() if path.is_file() else file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    check_size(path, len(content), max_bytes)  # a pipe states no size
    return content


def read_text(path: Path, max_bytes: int, encoding: str | None = None) -> str:
    """Return a file's text, with a plain newline for every kind of line end.

    If the encoding is not known, the first code page that fits is taken. So this suits only formats in which nothing
    but names and comments depends on the code page.
    """
    texts = possible_texts(path, read_bytes(path, max_bytes), encoding)
    text = next(iter(texts.values()))
    text = text.lstrip("\ufeff").rstrip("\x1a\0")  # a byte order mark; DOS's end-of-file mark, and padding
    return re.sub(r"\r\n?", "\n", text)


def possible_texts(path: Path, content: bytes, encoding: str | None) -> dict[str | None, str]:
    """Return each text that the bytes could stand for.

    If the encoding is given or detected, or the bytes are valid UTF-8, there is one text, under the key None. Otherwise
    each distinct text stands under the first code page that gives it, starting with the Western one.
    """
    known_encoding = encoding or _detect_encoding(content)
    try:
        return {None: content.decode(known_encoding or "utf-8")}
    except LookupError:
        raise InputError(f"{encoding!r} is no known encoding. Give one such as 'cp1250'.") from None
    except UnicodeError as error:
        if known_encoding:
            raise InputError(f"{path} is no {known_encoding} text ({error}). Save it as UTF-8.") from None
    code_page_of_text: dict[str, str | None] = {}
    for code_page in _CODE_PAGES:
        try:
            code_page_of_text.setdefault(content.decode(code_page), code_page)
        except UnicodeError:
            continue
    return {code_page: text for text, code_page in code_page_of_text.items()}


def _detect_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte order mark or the zero bytes of UTF-16 reveal, or None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    sample = content[:_SAMPLE_BYTES]
    if sample.rstrip(b"\0").count(0) <= _MAX_STRAY_ZEROS:
        return None
    # The high byte of an ASCII character is zero, and little-endian order puts it second.
    return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
