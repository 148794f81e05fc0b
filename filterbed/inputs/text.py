"""The one place where an input file becomes text, whatever saved it."""

import codecs
import gzip
import zlib
from pathlib import Path

from filterbed.errors import InputError

_MARKS = [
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
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            data = gzip.GzipFile(fileobj=file).read(limit + 1) if packed else file.read(limit + 1)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > limit:
        raise InputError(f"{path}: is larger than the limit of {limit // 1_000_000} MB")
    text = _decode(data)
    if text is None or "\0" in text:
        raise InputError(f"{path}: is not a text file; save it as UTF-8")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _decode(data: bytes) -> str | None:
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:200]:  # UTF-16 with no mark: ASCII leaves every other byte zero
        encodings = ["utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"]
    try:
        return data.decode(encodings[0] if encodings else "utf-8")
    except UnicodeDecodeError:
        # A Windows code page. They agree on ASCII, so a wrong guess can change only names and comments.
        return None if encodings else data.decode("cp1252", errors="replace")
