"""The sizes and times of IEEE 802.15.4 at 2.4 GHz. Times are in microseconds."""

import math
from typing import NamedTuple

MICROSECOND = 1e-6  # in seconds

BYTE_TIME = 32
PHY_HEADER = 6  # bytes: the preamble, the delimiter and the length
MAC_OVERHEAD = 11  # bytes: the header with short addresses, and the checksum
MAX_PAYLOAD = 116

BACKOFF_PERIOD = 320
CCA_TIME = 128  # of the clear channel assessment
TURNAROUND = 192  # between receiving and sending, in either direction
MIN_BACKOFF_EXPONENT = 3
MAX_BACKOFF_EXPONENT = 5
MAX_BUSY_TRIES = 5

ACK_TIME = BYTE_TIME * (PHY_HEADER + 5)
ACK_TIMEOUT = 864  # from the end of the frame

_SHORT_FRAME = 18  # bytes, at most
_SHORT_SPACING = 192
_LONG_SPACING = 640


class Frames(NamedTuple):
    """The frames that carry one packet. All but the last are full."""

    number: int
    last_payload: int  # bytes

    @classmethod
    def for_packet(cls, size: int) -> "Frames":
        number = max(math.ceil(size / MAX_PAYLOAD), 1)
        return cls(number, size - (number - 1) * MAX_PAYLOAD)

    @property
    def airtime(self) -> int:
        """Of all frames together, without the gaps between them."""
        return (self.number - 1) * airtime(MAX_PAYLOAD) + airtime(self.last_payload)


def airtime(payload: int) -> int:
    return BYTE_TIME * (PHY_HEADER + MAC_OVERHEAD + payload)


def spacing_after(payload: int) -> int:
    """The interframe spacing: how long a sender waits after a frame with this payload, or after its acknowledgement."""
    return _SHORT_SPACING if MAC_OVERHEAD + payload <= _SHORT_FRAME else _LONG_SPACING
