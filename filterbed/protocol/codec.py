"""Messages to frames and back. A frame is the msgpack array [kind, field, ...]; nothing is ever unpickled.

Whatever bytes come in, decoding returns a message with fields of the declared types, or raises Malformed.
"""

import threading
import typing

import msgpack
import numpy as np

from filterbed.linalg import Array
from filterbed.protocol.messages import KINDS, VERSION, Message

MAX_FRAME = 128 * 2**20
LARGE = 2**16  # bytes; from here on msgpack has one form for a binary, and copies begin to cost

_LONG_BINARY = b"\xc6"  # the first byte of that form
_MOST_ITEMS = 2**22  # in one msgpack array
_VERSIONED = ("join", "inject", "steer")  # the kinds that open a conversation; their first field is the version
_MSGPACK_TYPES = {
    bytes: "a binary",
    str: "a string",
    int: "an integer",
    float: "a float",
    bool: "a boolean",
    list: "an array",
    dict: "a map",
    type(None): "nil",
}


class _OfThisThread(threading.local):
    """`packb` would make a packer, with its buffer, for every frame. Only the C build lets threads share one."""

    def __init__(self) -> None:
        self.packer = msgpack.Packer()


_OF_THIS_THREAD = _OfThisThread()


def _field_types(message: type[Message]) -> list[type]:
    """Without their parameters: `list` for `list[str]`."""
    declared = typing.get_type_hints(message).values()
    return [typing.get_origin(annotation) or annotation for annotation in declared]


_KIND_OF = {message: kind for kind, message in KINDS.items()}
_FIELD_TYPES = {kind: _field_types(message) for kind, message in KINDS.items()}


class Malformed(ValueError):
    """A frame that is no valid message. It is counted and dropped."""


class WrongVersion(Malformed):
    pass


class WrongFields(Malformed):
    """Of a kind that we know."""

    def __init__(self, kind: str, found: list[type]) -> None:
        names, wanted = KINDS[kind]._fields, _FIELD_TYPES[kind]
        cause = f"`{kind}` has {len(found)} fields after its kind, and must have {len(wanted)}"
        if len(found) == len(wanted):
            i = next(i for i in range(len(found)) if found[i] is not wanted[i])
            cause = f"`{names[i]}` of `{kind}` is {_in_msgpack(found[i])}, and must be {_in_msgpack(wanted[i])}"
        super().__init__(cause)
        self.kind = kind


def _in_msgpack(kind: type) -> str:
    return _MSGPACK_TYPES.get(kind, kind.__name__)


def encode(message: Message) -> bytes:
    frame: bytes = _OF_THIS_THREAD.packer.pack((_KIND_OF[type(message)], *message))
    return frame


def encode_large(message: Message) -> bytes:
    """As `encode`, but a long binary is copied once, and not into the packer and out again."""
    packer = _OF_THIS_THREAD.packer
    parts = [packer.pack_array_header(1 + len(message)), packer.pack(_KIND_OF[type(message)])]
    for field in message:
        if type(field) is bytes and len(field) >= LARGE:
            parts += [_LONG_BINARY + len(field).to_bytes(4, "big"), field]
        else:
            parts.append(packer.pack(field))
    return b"".join(parts)


def decode(frame: bytes | memoryview) -> Message:
    if len(frame) > MAX_FRAME:
        raise Malformed("oversized frame")
    try:
        kind, *fields = msgpack.unpackb(frame, max_array_len=min(len(frame), _MOST_ITEMS))
        expected_types = _FIELD_TYPES[kind]
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        raise Malformed("not a message") from None
    if kind in _VERSIONED and fields and type(fields[0]) is int and fields[0] != VERSION:
        raise WrongVersion(f"it speaks protocol version {fields[0]}, and the coordinator speaks {VERSION}")
    if list(map(type, fields)) != expected_types:
        raise WrongFields(kind, list(map(type, fields)))
    return KINDS[kind]._make(fields)


def to_array(data: bytes, shape: tuple[int, ...], dtype: str = "<f8") -> Array:
    """A read-only view. One axis may be -1."""
    try:
        return np.frombuffer(data, dtype).reshape(shape)
    except (ValueError, TypeError):
        raise Malformed(f"{len(data):,} bytes are no array of the shape {shape}") from None


def to_bytes(array: Array) -> bytes:
    return array.astype("<f8", copy=False).tobytes()


def outcome_to_bytes(outcome: int) -> bytes:
    """The `outcomes` of a packet for a single trial."""
    return outcome.to_bytes(4, "little", signed=True)


def first_outcome(outcomes: bytes) -> int:
    """What a packet's `outcomes` say of its first trial."""
    return int.from_bytes(outcomes[:4], "little", signed=True)
