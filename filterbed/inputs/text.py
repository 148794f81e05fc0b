"""The one place where an input file is read and unpacked, and where it becomes text, whatever saved it."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from pathlib import Path
from typing import IO, Any, NamedTuple

from filterbed.errors import InputError

_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ\x00": lzma}  # by how files start
_DOS_END_OF_FILE = b"\x1a"
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]

ASSUMED_ENCODING = "Windows-1252"


class FileText(NamedTuple):
    utf8: bytes  # with \n line ends
    encoding_is_assumed: bool


def read_bytes(path: Path, limit: int) -> bytes:
    """Unpacked, if it is gzip, bzip2 or xz. Reads no more than `limit` bytes."""
    try:
        with path.open("rb") as file:
            source: IO[bytes] = file
            for mark, packer in _PACKERS.items():
                if re.match(mark, file.peek(10)):
                    source = packer.open(file)
            data = source.read(limit + 1)
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None
    check_size(path, len(data), limit)
    return data


def check_size(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"{path}: is larger than the limit of {limit // 1_000_000} MB, unpacked")


def as_text(path: Path, data: bytes) -> FileText:
    """It stays bytes, since a single character beyond ASCII can make a string four times as large."""
    encoding = _evident_encoding(data)
    is_assumed = False
    if encoding or not data.isascii():
        try:
            data = _recoded(data, encoding or "utf-8", "strict")
        except UnicodeDecodeError:
            if encoding:
                raise InputError(f"{path}: is not a text file; save it as UTF-8") from None
            # A Windows code page. They agree on ASCII, so a wrong guess can change only names and comments.
            data = _recoded(data, ASSUMED_ENCODING, "replace")
            is_assumed = True
    data = data.rstrip(b"\0")  # a logger may fill its last block with these
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(f"{path}:{line}: has a zero byte, so it is not a text file; save it as UTF-8")
    if b"\r" in data:
        for line_end in (b"\r\r\n", b"\r\n", b"\r"):
            data = data.replace(line_end, b"\n")
    return FileText(data.rstrip(_DOS_END_OF_FILE), is_assumed)


def _recoded(data: bytes, encoding: str, errors: str) -> bytes:
    pieces = (data[start : start + 2**20] for start in range(0, len(data), 2**20))
    return b"".join(text.encode() for text in codecs.iterdecode(pieces, encoding, errors))


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:4000].rstrip(b"\0")
    if start.count(0) <= len(start) // 20:
        return None
    # UTF-16 with no mark: ASCII leaves every other byte zero.
    if start[1::2].count(0) > start[0::2].count(0):
        return "utf-16-le"
    return "utf-16-be"
