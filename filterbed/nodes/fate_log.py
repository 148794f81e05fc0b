"""The outcomes of a node's packets, kept in the form in which a report carries them."""

from typing import NamedTuple

import numpy as np


class LoggedPackets(NamedTuple):
    """As the fields of these names in `messages.Report`."""

    packets: bytes
    outcomes: bytes
    twice: bytes


class FateLog:
    def __init__(self, trials: int) -> None:
        self._never_twice = bytes(trials)
        self._packets: list[int] = []  # link, exchange and size of one packet after another
        self._outcomes: list[bytes] = []
        self._twice: list[bytes] = []

    def __len__(self) -> int:
        return len(self._outcomes)

    def add(self, link: int, exchange: int, size: int, outcomes: bytes, twice: bytes = b"") -> None:
        self._packets += (link, exchange, size)
        self._outcomes.append(outcomes)
        self._twice.append(twice or self._never_twice)

    def take(self) -> LoggedPackets:
        """All since the last call."""
        taken = LoggedPackets(np.array(self._packets, "<i4").tobytes(), b"".join(self._outcomes), b"".join(self._twice))
        self._packets.clear()
        self._outcomes.clear()
        self._twice.clear()
        return taken
