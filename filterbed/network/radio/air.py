"""The physical layer: which frames are on the air, who senses them, and who receives them.

Powers are multiples of the noise floor. A call starts or ends at most one frame in each trial, and a trial's calls must
come in the order of their times. It computes all trials, with no power in those that have no event, since that is
faster than picking out the others.
"""

import functools
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array
from filterbed.network.fate_codes import Fate
from filterbed.network.loss.path_loss import bit_error_rate
from filterbed.network.radio.events import FOREVER, Events
from filterbed.network.radio.frames import BYTE_TIME, CCA_TIME, TURNAROUND
from filterbed.randomness import IndependentStreams

_LOCK_SINR = 10 ** (-5 / 10)  # a receiver locks onto a frame that starts above this

# The error curve is a table over the SINR, since its formula takes 15 exponentials.
_ENTRIES_PER_UNIT = 2048
_ERROR_FREE_SINR = 4  # the bit error rate is below 1e-16 from there on


class Propagation(NamedTuple):
    """The powers that the nodes receive during one round."""

    signal: Array  # [the sender's cell, receiver], with 0 from a node to itself; then a row of zeros
    jamming: Array  # [receiver, trial]


@functools.cache
def _hazard_rates() -> Array:
    """By SINR: the rate λ at which a frame survives t microseconds with the probability exp(-λ t)."""
    sinr = (np.arange(_ERROR_FREE_SINR * _ENTRIES_PER_UNIT) + 0.5) / _ENTRIES_PER_UNIT
    return np.append(-np.log1p(-bit_error_rate(10 * np.log10(sinr))) * 8 / BYTE_TIME, 0)


class Air:
    """The channel during one round, for a block of trials. A node sends one frame at a time."""

    def __init__(self, propagation: Propagation, cca: Array, is_on: Array, draws: IndependentStreams) -> None:
        """`is_on` is [node, trial], as are the arrays of the state unless they say otherwise."""
        self._gains = propagation.signal
        self._busy_power = 1 + cca
        self._draws = draws
        self._is_on = is_on
        self._any_is_off = not is_on.all()
        self._power = 1 + propagation.jamming  # the noise and all frames
        self._locked_sender = np.zeros(is_on.shape, np.int16)  # 1 + the node that it is locked onto; else 0
        self._signal = np.zeros(is_on.shape)  # that frame's power
        self._hazard = np.zeros(is_on.shape)  # minus the logarithm of its chance to have survived so far
        self._last_busy = np.full(is_on.shape, -FOREVER)
        self.deaf_until = np.where(is_on, -FOREVER, FOREVER)  # it is off, sending or turning around
        self.started_at = np.zeros(is_on.size, int)  # [cell]: its latest frame
        self.sending_time = np.zeros(is_on.size, int)  # [cell]

        # These are [trial].
        trials = is_on.shape[1]
        self._frames_on_air = np.zeros(trials, int)
        self._now = np.zeros(trials, int)  # the time of the latest start or end
        self._last_overlap = np.full(trials, -FOREVER)  # when a frame last started while another was on the air
        self._first_start = np.full(trials, FOREVER)
        self.busy_time = np.zeros(trials, int)  # with at least one frame on the air

    def span(self) -> Array:
        """[trial]: the time from the first frame's start to the last one's end; negative if there was none."""
        result: Array = self._now - self._first_start
        return result

    def was_busy(self, sensed: Events) -> Array:
        """bool [event]: the result of the clear channel assessments that end at these times."""
        cells = sensed.cells
        is_busy_now = (self._power.take(cells) > self._busy_power) | (self._locked_sender.take(cells) > 0)
        last_busy = np.maximum(self._last_busy.take(cells), self.deaf_until.take(cells))
        result: Array = is_busy_now | (last_busy > sensed.times - CCA_TIME)
        return result

    def start_frames(self, starts: Events, airtime: Array | int, is_awake: Array | None) -> None:
        """`is_awake` is [receiver, event], or None if all are. A sender loses any frame that it was receiving."""
        trials, _, cells, times = starts
        self.deaf_until.put(cells, times + airtime + TURNAROUND)
        self.started_at[cells] = times
        self.sending_time[cells] += airtime
        for state in (self._locked_sender, self._signal, self._hazard):
            state.put(cells, 0)
        self._first_start[trials] = np.minimum(self._first_start[trials], times)
        overlapping = starts.where(self._frames_on_air[trials] > 0)
        self._last_overlap[overlapping.trials] = overlapping.times

        gain, source = self._advance(starts)
        locks = (gain > _LOCK_SINR * self._power) & (self._locked_sender == 0) & (self.deaf_until <= self._now)
        if is_awake is not None:
            locks[:, trials] &= is_awake
        self._locked_sender += locks * source
        self._signal += locks * gain
        self._power += gain
        self._frames_on_air[trials] += 1

    def end_frames(self, ends: Events, is_awake: Array | None) -> Array:
        """Return the frames' fates, as int8 [receiver, event]. `is_awake` must be as it was at their starts."""
        trials = ends.trials
        gain, source = self._advance(ends)
        is_locked = self._locked_sender == source
        is_received = is_locked.copy()
        at_risk = (is_locked & (self._hazard > 0)).ravel().nonzero()[0]
        if len(at_risk):
            is_received.put(at_risk, self._draws.uniform(at_risk) < np.exp(-self._hazard.take(at_risk)))
            self._hazard.put(at_risk, 0)

        started_at = self._now.copy()
        started_at[trials] = self.started_at[ends.cells]
        was_sending = ~is_locked & (self.deaf_until > started_at)
        is_collided = (was_sending | (self._last_overlap >= started_at)) & (gain > _LOCK_SINR)
        if is_awake is not None:
            is_collided[:, trials] &= is_awake
        fates = (np.int8(Fate.collided) * is_collided + np.int8(Fate.lost) * ~is_collided) * ~is_received

        was_busy = (is_locked | (self._power > self._busy_power)) & (source > 0)
        self._last_busy += was_busy * (self._now - self._last_busy)
        self._locked_sender *= ~is_locked
        self._signal *= ~is_locked
        self._power -= gain
        self._frames_on_air[trials] -= 1
        if self._any_is_off:
            fates[~self._is_on] = Fate.down
        result: Array = fates.take(trials, axis=1)
        return result

    def _advance(self, events: Events) -> tuple[Array, Array]:
        """Pass the stretch of constant interference up to these events.

        Returns their frames' power [receiver, trial], and 1 + their sender [trial]; 0 and -1 in trials with no event.
        """
        trials = events.trials
        elapsed = np.zeros(len(self._now), int)
        elapsed[trials] = (events.times - self._now[trials]) * (self._frames_on_air[trials] > 0)
        self._now[trials] = events.times
        if elapsed.any():
            self.busy_time += elapsed
            interference = self._power - self._signal
            was_receiving = (self._locked_sender > 0) & (elapsed > 0)
            at_risk = was_receiving & (self._signal < _ERROR_FREE_SINR * interference)
            cells = at_risk.ravel().nonzero()[0]
            entries = (_ENTRIES_PER_UNIT * self._signal.take(cells) / interference.take(cells)).astype(int)
            self._hazard.ravel()[cells] += _hazard_rates()[entries] * elapsed[cells % len(elapsed)]

        rows, source = np.full(len(self._now), -1), np.full(len(self._now), -1, np.int16)
        rows[trials] = events.cells
        source[trials] = 1 + events.nodes
        return self._gains.take(rows, axis=0).T.copy(), source
