"""The one place where an input file becomes text, whatever saved it."""

import codecs
import gzip
import zlib
from pathlib import Path

from filterbed.errors import InputError

_GZIP_MARK = b"\x1f\x8b"
_DOS_END_OF_FILE = "\x1a"
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_text(path: Path, limit: int) -> str:
    """The file's text with \\n line ends, unpacked if it is gzip. Reads no more than `limit` bytes."""
    try:
        with path.open("rb") as file:
            is_packed = file.peek(2).startswith(_GZIP_MARK)
            source = gzip.GzipFile(fileobj=file) if is_packed else file
            data = source.read(limit + 1)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > limit:
        raise InputError(f"{path}: is larger than the limit of {limit // 1_000_000} MB")
    text = _decode(data)
    if text is None or "\0" in text:
        raise InputError(f"{path}: is not a text file; save it as UTF-8")
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    return text.rstrip(_DOS_END_OF_FILE)


def _decode(data: bytes) -> str | None:
    encoding = _evident_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            return None
        # A Windows code page. They agree on ASCII, so a wrong guess can change only names and comments.
        return data.decode("cp1252", errors="replace")


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:200]
    if b"\0" not in start:
        return None
    # UTF-16 with no mark: ASCII leaves every other byte zero.
    if start[1::2].count(0) > start[0::2].count(0):
        return "utf-16-le"
    return "utf-16-be"
