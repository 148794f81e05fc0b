"""The physical layer: which frames are on the air, who senses them, and who receives them.

Times are in microseconds, and powers are multiples of the noise floor. Each method takes one event in each of some
trials, as arrays [event]. Within a trial, events must come in the order of their times.
"""

import functools
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array
from filterbed.network.fate_codes import Fate
from filterbed.network.loss.path_loss import bit_error_rate
from filterbed.network.radio.frames import BYTE_TIME, CCA_TIME, TURNAROUND
from filterbed.randomness import Sequences

_LOCK_SINR = 10 ** (-5 / 10)  # a receiver locks onto a frame that starts above this
_NOBODY = -1

# The error curve is a table over the SINR, since its formula takes 15 exponentials.
_ENTRIES_PER_UNIT = 2048
_ERROR_FREE_SINR = 4  # the bit error rate is below 1e-16 from there on


class Propagation(NamedTuple):
    """The powers that the nodes receive during one round."""

    signal: Array  # [trial, sender, receiver]; 0 from a node to itself
    jamming: Array  # [trial, receiver]


class Events(NamedTuple):
    """One event in each of some trials, in ascending order of the trials."""

    trials: Array
    nodes: Array
    times: Array

    @property
    def at(self) -> tuple[Array, Array]:
        """The index of these nodes in an array [trial, node]."""
        return self.trials, self.nodes

    def where(self, mask: Array) -> "Events":
        return Events(self.trials[mask], self.nodes[mask], self.times[mask])

    def after(self, delay: Array | float) -> "Events":
        return Events(self.trials, self.nodes, self.times + delay)


@functools.cache
def _hazard_rates() -> Array:
    """By SINR: the rate λ at which a frame survives t microseconds with the probability exp(-λ t)."""
    sinr = (np.arange(_ERROR_FREE_SINR * _ENTRIES_PER_UNIT) + 0.5) / _ENTRIES_PER_UNIT
    return np.append(-np.log1p(-bit_error_rate(10 * np.log10(sinr))) * 8 / BYTE_TIME, 0)


class Air:
    """The channel during one round, for a block of trials. A node sends one frame at a time."""

    def __init__(self, propagation: Propagation, cca: float, is_on: Array, draws: Sequences) -> None:
        """`is_on` is [trial, node], as are the arrays of the state unless they say otherwise."""
        self._gains = propagation.signal
        self._busy_power = 1 + cca
        self._draws = draws
        self._power = 1 + propagation.jamming  # the noise and all frames
        self._source = np.full(is_on.shape, _NOBODY, np.int16)  # the sender of the frame that the node is locked onto
        self._signal = np.zeros(is_on.shape)  # that frame's power
        self._hazard = np.zeros(is_on.shape)  # minus the logarithm of its chance to have survived so far
        self._last_busy = np.full(is_on.shape, -np.inf)
        self.deaf_until = np.where(is_on, -np.inf, np.inf)  # it is off, sending or turning around
        self.started_at = np.zeros(is_on.shape)  # of its latest frame
        self.sending_time = np.zeros(is_on.shape)

        # These are [trial].
        self._frames_on_air = np.zeros(len(is_on), int)
        self._last_change = np.zeros(len(is_on))
        self._last_overlap = np.full(len(is_on), -np.inf)  # when a frame last started while another was on the air
        self.busy_time = np.zeros(len(is_on))  # with at least one frame on the air

    def was_busy(self, sensed: Events) -> Array:
        """bool [event]: the result of the clear channel assessments that end at these times."""
        at = sensed.at
        is_busy_now = (self._power[at] > self._busy_power) | (self._source[at] != _NOBODY)
        result: Array = is_busy_now | (np.maximum(self._last_busy[at], self.deaf_until[at]) > sensed.times - CCA_TIME)
        return result

    def start_frames(self, starts: Events, airtime: Array | int, is_awake: Array | bool) -> None:
        """`is_awake` is [event, receiver]. A sender loses any frame that it was receiving."""
        trials, senders, times = starts
        at = starts.at
        self.deaf_until[at] = times + airtime + TURNAROUND
        self.started_at[at] = times
        self.sending_time[at] += airtime
        self._source[at] = _NOBODY
        self._signal[at] = 0
        self._last_overlap[trials] = np.where(self._frames_on_air[trials], times, self._last_overlap[trials])

        power, signal, hazard = self._advance(starts)
        gain, source = self._gains[at], self._source.take(trials, 0)
        is_listening = (source == _NOBODY) & (self.deaf_until.take(trials, 0) <= times[:, None]) & is_awake
        locks = is_listening & (gain > _LOCK_SINR * power)
        self._source[trials] = np.where(locks, senders[:, None], source)
        self._signal[trials] = np.where(locks, gain, signal)
        self._hazard[trials] = hazard * ~locks
        self._power[trials] = power + gain
        self._frames_on_air[trials] += 1

    def end_frames(self, ends: Events, is_awake: Array | bool) -> Array:
        """Return the frames' fates, as [event, receiver]. `is_awake` must be as it was at their starts."""
        trials, senders, times = ends
        power, signal, hazard = self._advance(ends)
        gain, source = self._gains[ends.at], self._source.take(trials, 0)
        is_locked = source == senders[:, None]
        is_received = is_locked.copy()
        events, receivers = np.nonzero(is_locked & (hazard > 0))
        if len(events):
            survival = np.exp(-hazard[events, receivers])
            is_received[events, receivers] = self._draws.uniform((trials[events], receivers)) < survival

        has_overlapped = self._last_overlap[trials] >= self.started_at[ends.at]
        is_turning = ~is_locked & (self.deaf_until.take(trials, 0) > self.started_at[ends.at][:, None])
        is_collided = (has_overlapped[:, None] | is_turning) & (gain > _LOCK_SINR) & is_awake

        was_busy = (power > self._busy_power) | is_locked
        self._last_busy[trials] = np.where(was_busy, times[:, None], self._last_busy.take(trials, 0))
        self._source[trials] = np.where(is_locked, _NOBODY, source)
        self._signal[trials] = signal * ~is_locked
        self._hazard[trials] = hazard
        self._power[trials] = power - gain
        self._frames_on_air[trials] -= 1
        fates: Array = np.where(is_collided, np.int8(Fate.collided), np.int8(Fate.lost)) * ~is_received
        return fates

    def _advance(self, events: Events) -> tuple[Array, Array, Array]:
        """Pass the stretch of constant interference up to these events. Returns the power, signal and hazard rows."""
        trials = events.trials
        elapsed = (events.times - self._last_change[trials]) * (self._frames_on_air[trials] > 0)
        self._last_change[trials] = events.times
        self.busy_time[trials] += elapsed
        power, signal, hazard = (state.take(trials, 0) for state in (self._power, self._signal, self._hazard))
        sinr = np.minimum(signal / (power - signal), _ERROR_FREE_SINR)
        hazard += _hazard_rates().take((sinr * _ENTRIES_PER_UNIT).astype(int)) * elapsed[:, None]
        return power, signal, hazard
