"""The event queues of all trials of a block. Times are whole microseconds from the round's start.

The radio's arrays are [node, trial], since numpy is fastest along the last axis. A *cell* is a position in such an
array after flattening: node × trials + trial.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array
from filterbed.network.radio.frames import MAX_PAYLOAD, airtime

FOREVER = 2**38 - 1  # 76 hours; no time is this far from the round's start

# An event is one integer, so that a trial's next is its smallest. From the high bits down, it holds the time, the kind,
# a random number that breaks ties, and the node.
_NODE_BITS = 12
_TIE_BITS = 10
_KIND_BITS = 3
_KIND_SHIFT = _NODE_BITS + _TIE_BITS
_TIME_SHIFT = _KIND_SHIFT + _KIND_BITS
_NODE_MASK = 2**_NODE_BITS - 1
_KIND_MASK = 2**_KIND_BITS - 1
_NO_EVENT = np.iinfo(np.int64).max

_LOOKAHEAD = airtime(MAX_PAYLOAD)


class EventKind(IntEnum):
    """In the order in which they happen if they fall on the same microsecond."""

    frame_ends = 0
    ack_ends = 1
    ack_times_out = 2
    sensing_ends = 3
    ack_starts = 4
    frame_starts = 5


_KINDS = list(EventKind)
# This affects only the speed. A start or an end costs as much for one trial as for all, so it waits for more trials.
_PRIORITIES = np.array([4 if kind == EventKind.sensing_ends else 1 for kind in EventKind])


class Events(NamedTuple):
    """Events of one kind. Each array is [event]."""

    trials: Array
    nodes: Array
    cells: Array
    times: Array

    def where(self, mask: Array) -> "Events":
        kept = mask.nonzero()[0]
        if len(kept) == len(mask):
            return self
        return Events(self.trials[kept], self.nodes[kept], self.cells[kept], self.times[kept])

    def at(self, times: Array) -> "Events":
        return Events(self.trials, self.nodes, self.cells, times)

    def after(self, delay: Array | int) -> "Events":
        return self.at(self.times + delay)


class EventQueues:
    """Each node has at most one pending event for its own packet, and one for an acknowledgement that it owes."""

    def __init__(self, uniform: Array, has_acks: bool) -> None:
        """`uniform` [node, trial] orders simultaneous events, so that no node always comes first."""
        nodes, self._trials = uniform.shape
        ties = (uniform * 2**_TIE_BITS).astype(np.int64)
        self._low_bits = (ties << _NODE_BITS | np.arange(nodes)[:, None]).ravel()
        pending = np.full((2 + has_acks, uniform.size), _NO_EVENT)
        self._sensing = pending[0].reshape(nodes, -1)
        self._others = pending[1:].reshape(-1, self._trials)
        # Each is [cell], and a view of `pending`.
        self._queues = dict.fromkeys(EventKind, pending[1]) | {EventKind.sensing_ends: pending[0]}
        self._queues |= dict.fromkeys((EventKind.ack_starts, EventKind.ack_ends), pending[-1])
        self.now = np.zeros(self._trials, int)

    def events(self, trials: Array, nodes: Array, times: Array) -> Events:
        return Events(trials, nodes, nodes * self._trials + trials, times)

    def schedule(self, kind: EventKind, events: Events) -> None:
        high_bits = (events.times << _TIME_SHIFT) | (kind.value << _KIND_SHIFT)
        self._queues[kind][events.cells] = high_bits | self._low_bits[events.cells]

    def cancel(self, kind: EventKind, events: Events) -> None:
        self._queues[kind][events.cells] = _NO_EVENT

    def owes_ack(self, events: Events) -> Array:
        result: Array = self._queues[EventKind.ack_ends][events.cells] != _NO_EVENT
        return result

    def take(self) -> tuple[EventKind, Events] | None:
        """Remove and return the next event of some trials, all of one kind; or None once there is none.

        With `sensing_ends` come a trial's further such events, up to its next of another kind and within a frame's
        time. `now` [trial] is then the time of each trial's first.
        """
        next_other = self._others.min(axis=0)
        upcoming = np.minimum(self._sensing.min(axis=0), next_other)
        kinds = (upcoming >> _KIND_SHIFT) & _KIND_MASK
        counts = np.bincount(kinds, minlength=len(EventKind))[: len(EventKind)]
        kind = _KINDS[(counts * _PRIORITIES).argmax()]
        if not counts[kind.value]:
            return None
        self.now = upcoming >> _TIME_SHIFT
        if kind == EventKind.sensing_ends:
            horizon = np.minimum(self.now + _LOOKAHEAD, FOREVER) << _TIME_SHIFT
            cells = (self._sensing < np.minimum(horizon, next_other)).ravel().nonzero()[0]
            taken = self._sensing.take(cells)
            nodes = taken & _NODE_MASK
            events = Events(cells - nodes * self._trials, nodes, cells, taken >> _TIME_SHIFT)
        else:
            trials = (kinds == kind.value).nonzero()[0]
            events = self.events(trials, upcoming[trials] & _NODE_MASK, self.now[trials])
        self.cancel(kind, events)
        return kind, events
