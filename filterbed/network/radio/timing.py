"""When each node may send, and when it listens. Times are whole microseconds from the round's start."""

import numpy as np

from filterbed.linalg import Array
from filterbed.model.plan import RadioPlan
from filterbed.network.radio.events import FOREVER, Events
from filterbed.network.radio.frames import MICROSECOND

_LONGEST = FOREVER // 4


class Timing:
    """A node keeps all its times by its own clock, but must also be through before the network's round ends.

    That round goes by true time, less any error that all clocks share. Arrays are [node, 1].
    """

    def __init__(self, radio: RadioPlan, seconds: float, clocks_ahead: list[float], is_linked: Array) -> None:
        """`seconds` is the round's length. `clocks_ahead` is in seconds, and `is_linked` is [receiver, sender]."""
        self._radio = radio
        self._is_linked = is_linked
        self.length = max(_microseconds(seconds), 1)
        common_error = float(np.clip(0, min(clocks_ahead), max(clocks_ahead)))  # 0 unless all err the same way
        self._start = np.array([[_microseconds(common_error - ahead)] for ahead in clocks_ahead])
        self._awake = self.length if radio.awake is None else min(_microseconds(radio.awake), self.length)

        nodes = len(clocks_ahead)
        self.earliest_start = self._start  # of its frames
        self.deadline = self.length + np.minimum(self._start, 0).ravel()  # [node]: for its frames to be through
        self._listening_time = np.full((nodes, 1), self._awake)
        if radio.access == "tdma":
            slot = radio.slot_length(seconds, nodes)
            edges = np.array([[_microseconds(node * slot)] for node in range(nodes + 1)])
            self.earliest_start = self._start + edges[:-1]
            self.deadline = np.minimum((self._start + edges[1:]).ravel(), self.deadline)
            self._listening_time = is_linked @ np.diff(np.minimum(edges, self._awake), axis=0)

    def offer_times(self, uniform: Array) -> Array:
        """[node, trial]: when each node offers its message, given uniform samples. TDMA has no use for jitter."""
        jitter = 0 if self._radio.access == "tdma" else _microseconds(self._radio.jitter)
        result: Array = self._start + (uniform * jitter).astype(int)
        return result

    def is_awake(self, ends: Events, airtime: Array | int) -> Array | None:
        """[receiver, event]: whether it listens for the whole of the frames that end so. None if all always do."""
        is_awake = None
        if self._awake < self.length:
            since_waking = (ends.times - airtime - self._start) % self.length  # it wakes in every round
            is_awake = since_waking + airtime <= self._awake
        if self._radio.access == "tdma":  # a receiver knows when each neighbour's slot comes
            is_neighbour = self._is_linked.take(ends.nodes, axis=1)
            is_awake = is_neighbour if is_awake is None else is_awake & is_neighbour
        return is_awake

    def time_on(self, active_from: Array, active_until: Array) -> Array:
        """[node, trial]: how long the radio is on, given when it was busy with its own message."""
        if self._radio.access != "tdma":
            active_from = np.maximum(active_from, self._start + self._awake)
        result: Array = np.minimum(self._listening_time + np.maximum(active_until - active_from, 0), self.length)
        return result


def _microseconds(seconds: float) -> int:
    """Times beyond any round are cut short, which changes nothing but keeps them within `FOREVER`."""
    return round(min(max(seconds / MICROSECOND, -_LONGEST), _LONGEST))
