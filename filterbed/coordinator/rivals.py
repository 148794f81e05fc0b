"""On the real-time clock: a process that asks for a seat whose connection still looks open.

A host that vanishes closes nothing, so the seat of a node that comes back with another address seems taken. The
newcomer therefore waits. It is refused if the holder speaks meanwhile, and gets the seat if it does not.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

from filterbed.coordinator.roster import Roster

_SHORTEST_WAIT = 2.0  # seconds
_STEPS_TO_WAIT = 2  # a running node reports once in each


class Rival(NamedTuple):
    node: int
    identity: bytes
    address: str
    since: float


class Rivals:
    def __init__(self, roster: Roster, period: float) -> None:
        self._roster = roster
        self._wait = max(_SHORTEST_WAIT, _STEPS_TO_WAIT * period)
        self._waiting: list[Rival] = []

    def add(self, node: int, identity: bytes, address: str) -> None:
        self._waiting.append(Rival(node, identity, address, time.monotonic()))

    def decided(self) -> Iterator[tuple[Rival, bool]]:
        """Those whose wait is over, each with whether it gets the seat."""
        for rival in list(self._waiting):
            holder = self._roster.seats.get(rival.node)
            has_spoken = holder is not None and holder.heard_at > rival.since
            if has_spoken or holder is None or time.monotonic() > rival.since + self._wait:
                self._waiting.remove(rival)
                yield rival, not has_spoken
