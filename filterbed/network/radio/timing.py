"""When each node may send, and when it listens. Times are whole microseconds from the round's start."""

import numpy as np

from filterbed.linalg import Array
from filterbed.model.plan import RadioPlan
from filterbed.network.radio.frames import MICROSECOND


class Timing:
    """A node keeps all its times by its own clock, but the round ends for all at once. Arrays are [node]."""

    def __init__(self, radio: RadioPlan, seconds: float, clocks_ahead: Array, is_linked: Array) -> None:
        """`seconds` is the round's length. `clocks_ahead` is in seconds, and `is_linked` is [sender, receiver]."""
        self._radio = radio
        self._is_linked = is_linked
        self.length = max(round(seconds / MICROSECOND), 1)
        self._start = -np.round(clocks_ahead / MICROSECOND)
        self._awake = self.length if radio.awake is None else min(round(radio.awake / MICROSECOND), self.length)

        self.first_chance = self._start  # to send
        self.deadline = np.full(len(clocks_ahead), float(self.length))  # for its frames to be through
        self._listening_time = np.full(len(clocks_ahead), float(self._awake))
        if radio.access == "tdma":
            slot = self.length / len(clocks_ahead) if radio.slot is None else radio.slot / MICROSECOND
            edges = np.round(slot * np.arange(len(clocks_ahead) + 1))
            self.first_chance = self._start + edges[:-1]
            self.deadline = np.minimum(self._start + edges[1:], self.length)
            self._listening_time = np.diff(np.minimum(edges, self._awake)) @ is_linked

    def offer_times(self, uniform: Array) -> Array:
        """[trial, node]: when each node offers its message, given uniform samples. TDMA has no use for jitter."""
        jitter = 0 if self._radio.access == "tdma" else self._radio.jitter / MICROSECOND
        result: Array = self._start + np.floor(uniform * jitter)
        return result

    def is_awake(self, senders: Array, starts: Array, ends: Array) -> Array | bool:
        """[frame, receiver]: whether it listens for the whole of each of these frames."""
        is_awake: Array | bool = True
        if self._awake < self.length:
            is_awake = (starts[:, None] >= self._start) & (ends[:, None] <= self._start + self._awake)
        if self._radio.access == "tdma":  # a receiver knows when each neighbour's slot comes
            is_awake = is_awake & self._is_linked[senders]
        return is_awake

    def time_on(self, active_from: Array, active_until: Array) -> Array:
        """[trial, node]: how long the radio is on, given when it was busy with its own message."""
        if self._radio.access != "tdma":
            active_from = np.maximum(active_from, self._start + self._awake)
        result: Array = np.minimum(self._listening_time + np.maximum(active_until - active_from, 0), self.length)
        return result
