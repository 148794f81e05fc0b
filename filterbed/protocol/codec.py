"""Messages to frames and back. A frame is the msgpack array [kind, field, ...]; nothing is ever unpickled.

Whatever bytes come in, decoding returns a message with fields of the declared types, or raises Malformed.
"""

import functools
import math
import typing
import zlib
from typing import Any

import msgpack
import numpy as np

from filterbed.linalg import Array
from filterbed.protocol.messages import VERSION, Message

MAX_FRAME = 128 * 2**20

_KINDS = {kind.__name__.lower(): kind for kind in typing.get_args(Message)}
_NAMES = {kind: name for name, kind in _KINDS.items()}
_TYPES = {
    name: [typing.get_origin(field) or field for field in typing.get_type_hints(kind).values()]
    for name, kind in _KINDS.items()
}
_MOST_ITEMS = 2**22
_PACKER = msgpack.Packer()  # `packb` would make one, with its buffer, for every frame


class Malformed(ValueError):
    """A frame that is no valid message. It is counted and dropped."""


class WrongVersion(Malformed):
    pass


def encode(message: Message) -> bytes:
    frame: bytes = _PACKER.pack((_NAMES[type(message)], *message))
    return frame


def decode(frame: bytes) -> Message:
    if len(frame) > MAX_FRAME:
        raise Malformed("oversized frame")
    try:
        name, *fields = msgpack.unpackb(frame, max_array_len=min(len(frame), _MOST_ITEMS))
        expected = _TYPES[name]
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        raise Malformed("not a message") from None
    if name in ("join", "inject") and fields and type(fields[0]) is int and fields[0] != VERSION:
        raise WrongVersion(f"it speaks protocol version {fields[0]}, and the coordinator speaks {VERSION}")
    if list(map(type, fields)) != expected:
        raise Malformed(f"wrong fields for {name}")
    message: Message = tuple.__new__(_KINDS[name], fields)
    return message


def to_array(data: bytes, shape: tuple[int, ...], dtype: str = "<f8") -> Array:
    """A read-only view. One axis may be -1."""
    try:
        return np.frombuffer(data, dtype).reshape(shape)
    except (ValueError, TypeError):
        raise Malformed(f"an array is not of the shape {shape}") from None


def to_bytes(array: Array) -> bytes:
    return array.astype("<f8", copy=False).tobytes()


@functools.lru_cache(maxsize=256)
def _write_layout(fields: tuple[tuple[str, tuple[int, ...]], ...]) -> bytes:
    layout: bytes = msgpack.packb(fields)
    return layout


@functools.lru_cache(maxsize=256)
def read_layout(layout: bytes) -> tuple[list[tuple[str, slice, tuple[int, ...]]], int]:
    """Each field's name, its entries and its shape reversed; and the number of entries."""
    fields, width = [], 0
    try:
        for name, shape in msgpack.unpackb(layout):
            if type(name) is not str or len(shape) > 8 or any(type(n) is not int or not 0 <= n < 2**24 for n in shape):
                raise TypeError
            if math.prod(max(n, 1) for n in shape) > MAX_FRAME:
                raise TypeError
            fields.append((name, slice(width, width := width + math.prod(shape)), tuple(shape[::-1])))
    except (ValueError, TypeError, msgpack.UnpackException):
        raise Malformed("not a layout") from None
    return fields, width


def pack_fields(fields: dict[str, Array], trials: int) -> tuple[bytes, Array]:
    """A filter's message as a layout and its numbers as [entry, trial]. A matrix goes column by column."""
    layout = _write_layout(tuple([(name, value.shape[1:]) for name, value in fields.items()]))
    parts = [value.T.reshape(-1, trials) for value in fields.values()] or [np.empty((0, trials))]
    return layout, np.concatenate(parts, dtype="<f8")


def unpack_fields(layout: bytes, values: Array) -> dict[str, Any]:
    trials = values.shape[1:]
    return {name: values[place].reshape(shape + trials).T for name, place, shape in read_layout(layout)[0]}


def checksums(values: Array) -> Array:
    """The CRC-32 of each trial's entries."""
    return np.array([zlib.crc32(row) for row in np.ascontiguousarray(values.T)], "<u4")
