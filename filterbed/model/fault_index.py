"""Finds the faults that are active at some steps without scanning the timeline, which may hold thousands."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from typing import Generic, TypeVar

import numpy as np

from filterbed.linalg import Array
from filterbed.model.faults import Crash, Fault, Jam, LinkChange, Partition, SensorFault, Tamper, Timeline

Kind = TypeVar("Kind", bound=Fault)


class FaultsByStep(Generic[Kind]):
    """Some faults, numbered in the order given.

    Faults whose lengths are within a factor of two share a list, which is sorted by start. So a search needs to look
    back no further than about the length of the faults that it finds.
    """

    def __init__(self, faults: Iterable[Kind]) -> None:
        self.all = list(faults)
        self._starts: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)  # (start, number), by length limit
        for start, number in sorted((fault.start, number) for number, fault in enumerate(self.all)):
            length = self.all[number].end - start
            self._starts[2 ** length.bit_length()].append((start, number))

    def during(self, steps: range) -> dict[int, Kind]:
        """The faults that are active at any of these steps, by number and in that order."""
        numbers = []
        for length_limit, starts in self._starts.items():
            first = bisect_left(starts, (steps.start - length_limit,))
            stop = bisect_left(starts, (steps.stop,))
            numbers += [number for _, number in starts[first:stop] if self.all[number].is_active_during(steps)]
        return {number: self.all[number] for number in sorted(numbers)}

    def at(self, k: int) -> dict[int, Kind]:
        return self.during(range(k, k + 1))


class FaultIndex:
    """One timeline, sorted by what its faults act on. The dicts are by node, and lack the nodes with no such fault."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = FaultsByStep(timeline)
        self.on_links = FaultsByStep(fault for fault in timeline if isinstance(fault, LinkChange | Partition))
        self.jammers = FaultsByStep(fault for fault in timeline if isinstance(fault, Jam))
        self.on_sensors = {node: FaultsByStep(own) for node, own in _by_node(timeline, SensorFault).items()}
        self.tampering = {node: FaultsByStep(own) for node, own in _by_node(timeline, Tamper).items()}
        self.longest_replay = {
            node: max((int(fault.amounts[0]) for fault in own.all if fault.mode == "replay"), default=0)
            for node, own in self.tampering.items()
        }
        self.crashes = {node: CrashTimes(own) for node, own in _by_node(timeline, Crash).items()}


class CrashTimes:
    """The starts and the ends of one node's crashes, which may overlap."""

    def __init__(self, crashes: list[Crash]) -> None:
        self._starts = np.sort([crash.start for crash in crashes])
        self._ends = np.sort([max(crash.start, crash.end) for crash in crashes])

    def is_down(self, steps: Array) -> Array:
        """For each of the steps, whether more crashes have started than ended."""
        return np.asarray(self._starts.searchsorted(steps, "right") > self._ends.searchsorted(steps, "right"))


OnNode = TypeVar("OnNode", Crash, SensorFault, Tamper)


def _by_node(timeline: Timeline, kind: type[OnNode]) -> dict[int, list[OnNode]]:
    by_node: dict[int, list[OnNode]] = {}
    for fault in timeline:
        if isinstance(fault, kind):
            by_node.setdefault(fault.node, []).append(fault)
    return by_node
