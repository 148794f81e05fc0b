"""The MAC layer: takes every node's packet through one round, by CSMA/CA, TDMA or ALOHA.

All trials of a block run side by side. Each pass of the loop handles the next event of every trial, so a trial's result
does not depend on the others. Times are whole microseconds from the round's start.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array
from filterbed.model.plan import RadioPlan
from filterbed.network.fate_codes import Fate
from filterbed.network.radio import frames
from filterbed.network.radio.air import Air, Events
from filterbed.network.radio.timing import Timing
from filterbed.randomness import Sequences


class Activity(IntEnum):
    """What a node does during a row of the table `air`. The values are part of the wire protocol."""

    wait = 0  # for its slot or a clear channel
    frame = 1
    ack = 2


class AirRow(NamedTuple):
    """A stretch of one node's activity in the block's first trial."""

    node: int
    activity: Activity
    start: float
    end: float
    fate: int  # the commonest failure among the listeners, or `delivered` if there was none
    listeners: int
    received: int


class _Event(IntEnum):
    """In the order in which they are handled if they fall on the same microsecond."""

    frame_ends = 0
    ack_ends = 1
    ack_times_out = 2
    sensing_ends = 3
    ack_starts = 4
    frame_starts = 5
    nothing = 6


_EVENTS = len(_Event)


class Contention:
    """One round. Call `run` once, and then read the public attributes. Arrays are [trial, node] unless stated."""

    def __init__(
        self, radio: RadioPlan, timing: Timing, air: Air, draws: Sequences, sizes: Sequence[int], wanted: Array
    ) -> None:
        """`sizes` holds each node's packet size, and `wanted` [trial, sender, receiver] says who sends it to whom."""
        self._radio = radio
        self._timing = timing
        self._air = air
        self._draws = draws
        self._wanted = wanted
        trials, nodes = shape = wanted.shape[:2]
        self._nodes = np.arange(nodes)
        self._is_unicast = radio.retries is not None

        # These are [node], or [node, (a full frame, its last frame)].
        packets = [frames.Frames.for_packet(size) for size in sizes]
        payloads = [(frames.MAX_PAYLOAD, packet.last_payload) for packet in packets]
        self._frame_counts = np.array([packet.number for packet in packets])
        self._airtimes = np.array([list(map(frames.airtime, pair)) for pair in payloads])
        self._spacings = np.array([list(map(frames.spacing_after, pair)) for pair in payloads])

        everyone = (np.arange(trials)[:, None], self._nodes)
        self._offered_at = timing.offer_times(draws.uniform(everyone))
        self._tie_break = 0.9 * draws.uniform(everyone)  # so that no node always comes first

        # The next event of each node's own packet and then, with retries, of each node's acknowledgement.
        columns = 2 * nodes if self._is_unicast else nodes
        self._due = np.full((trials, columns), np.inf)  # its fraction of a microsecond orders simultaneous events
        self._event = np.full((trials, columns), _Event.nothing, np.int8)

        self._listener = wanted.argmax(axis=2)  # with retries: whose turn it is
        self._frame = np.zeros(shape, int)  # which frame of the packet the node is sending
        self._airtime = np.zeros(shape)  # of that frame
        self._retries = np.zeros(shape, int)
        self._busy_tries = np.zeros(shape, int)
        self._waiting_since = self._offered_at.copy()
        self._ack_to = np.zeros(shape, int)

        # These are [trial, sender, receiver].
        self._frames_received = np.zeros(wanted.shape, np.int32)  # in order, up to the first that is missing
        self._failure = np.full(wanted.shape, Fate.expired, np.int8)  # why that one is missing

        self.active_from = np.maximum(self._offered_at, timing.first_chance)
        self.active_until = self.active_from.copy()
        self.total_latency = 0.0  # of all packets that arrive
        self.first_trial: list[AirRow] = []

    def run(self) -> Array:
        """Return each packet's fate, as [trial, sender, receiver]. It means nothing where none was wanted."""
        handlers: dict[int, Callable[[Events], None]] = {
            _Event.frame_ends: self._end_frame,
            _Event.ack_ends: self._end_ack,
            _Event.ack_times_out: self._retry,
            _Event.sensing_ends: self._end_sensing,
            _Event.ack_starts: self._start_ack,
            _Event.frame_starts: self._start_frame,
        }
        senders = np.nonzero(self._wanted.any(axis=2))
        self._begin_frame(Events(senders[0], senders[1], self.active_from[senders]))
        all_trials = np.arange(len(self._due))
        while True:
            columns = self._due.argmin(axis=1)
            kinds = self._event[all_trials, columns]
            counts = np.bincount(kinds, minlength=_EVENTS).tolist()
            if counts[_Event.nothing] == len(all_trials):
                break
            events = Events(all_trials, columns % len(self._nodes), np.floor(self._due[all_trials, columns]))
            self._due[all_trials, columns] = np.inf
            self._event[all_trials, columns] = _Event.nothing
            for kind, handle in handlers.items():
                if counts[kind]:
                    handle(events.where(np.flatnonzero(kinds == kind)))
        result: Array = self._failure * (self._frames_received < self._frame_counts[:, None])
        return result

    def _schedule(self, kind: _Event, events: Events) -> None:
        columns = events.nodes
        if kind in (_Event.ack_starts, _Event.ack_ends):
            columns = columns + len(self._nodes)
        self._due[events.trials, columns] = events.times + (kind.value + self._tie_break[events.at]) / _EVENTS
        self._event[events.trials, columns] = kind.value

    # Getting onto the air

    def _begin_frame(self, ready: Events) -> None:
        self._airtime[ready.at] = self._airtimes[ready.nodes, self._is_last_frame(ready)]
        self._retries[ready.at] = 0
        self._begin_access(ready)

    def _begin_access(self, ready: Events) -> None:
        self._busy_tries[ready.at] = 0
        if self._radio.access == "csma":
            self._back_off(ready)
        else:
            self._schedule(_Event.frame_starts, self._give_up_if_late(ready, lead=0))

    def _back_off(self, ready: Events) -> None:
        sensed = ready.after(self._random_backoff(ready) + frames.CCA_TIME)
        self._schedule(_Event.sensing_ends, self._give_up_if_late(sensed, lead=frames.TURNAROUND))

    def _random_backoff(self, ready: Events) -> Array:
        exponent = np.minimum(frames.MIN_BACKOFF_EXPONENT + self._busy_tries[ready.at], frames.MAX_BACKOFF_EXPONENT)
        result: Array = frames.BACKOFF_PERIOD * np.floor(self._draws.uniform(ready.at) * (1 << exponent))
        return result

    def _give_up_if_late(self, events: Events, lead: int) -> Events:
        """Return the events whose frames, `lead` later, would be through in time. The other packets expire."""
        if self._is_unicast:
            lead += frames.TURNAROUND + frames.ACK_TIME
        deadlines = self._timing.deadline[events.nodes]
        is_late = events.times + lead + self._airtime[events.at] > deadlines
        if not is_late.any():
            return events
        late = events._replace(times=np.minimum(events.times, deadlines)).where(is_late)
        self._failure[late.at] = np.where(self._addressed(late), Fate.expired, self._failure[late.at])
        self._end_waiting(late, Fate.expired)
        return events.where(~is_late)

    def _end_sensing(self, sensed: Events) -> None:
        is_busy = self._air.was_busy(sensed)
        if not is_busy.all():
            starts = sensed.where(~is_busy).after(frames.TURNAROUND)
            self._air.deaf_until[starts.at] = starts.times
            self._schedule(_Event.frame_starts, starts)
        if is_busy.any():
            busy = sensed.where(is_busy)
            self._busy_tries[busy.at] += 1
            gives_up = self._busy_tries[busy.at] == frames.MAX_BUSY_TRIES
            self._back_off(busy.where(~gives_up))
            if gives_up.any():
                failed = busy.where(gives_up)
                self._book(failed, np.int8(Fate.channel_busy))
                self._end_waiting(failed, Fate.channel_busy)
                self._finish_frame(failed)

    # Frames

    def _start_frame(self, starts: Events) -> None:
        if self._is_unicast and self._radio.access != "csma":  # nothing else keeps it from its own acknowledgement
            is_acknowledging = self._event[starts.trials, starts.nodes + len(self._nodes)] != _Event.nothing
            self._begin_access(starts._replace(times=self._air.deaf_until[starts.at]).where(is_acknowledging))
            starts = starts.where(~is_acknowledging)
        self._end_waiting(starts, Fate.delivered)
        airtime = self._airtime[starts.at]
        ends = starts.after(airtime)
        self._air.start_frames(starts, airtime, self._timing.is_awake(starts.nodes, starts.times, ends.times))
        self._schedule(_Event.frame_ends, ends)

    def _end_frame(self, ends: Events) -> None:
        fates = self._air.end_frames(ends, self._timing.is_awake(ends.nodes, self._air.started_at[ends.at], ends.times))
        self._book(ends, fates)
        self.active_until[ends.at] = ends.times
        if ends.trials[0] == 0:
            self._log_frame(Activity.frame, ends, fates[0, self._addressed(ends)[0]])
        if not self._is_unicast:
            self._finish_frame(self._after_spacing(ends))
            return
        self._schedule(_Event.ack_times_out, ends.after(frames.ACK_TIMEOUT))
        listeners = self._listener[ends.at]
        has_arrived = fates[np.arange(len(fates)), listeners] == Fate.delivered
        acks = Events(ends.trials, listeners, ends.times + frames.TURNAROUND).where(has_arrived)
        self._ack_to[acks.at] = ends.nodes[has_arrived]
        self._air.deaf_until[acks.at] = acks.times + frames.ACK_TIME + frames.TURNAROUND
        self._schedule(_Event.ack_starts, acks)

    def _book(self, events: Events, fates: Array | np.int8) -> None:
        """Note what became of these nodes' current frames. `fates` is [event, receiver], or one for all."""
        received = self._frames_received[events.at]
        is_awaited = self._addressed(events) & (
            received == self._frame[events.at][:, None]
        )  # not a copy, nor after a gap
        has_arrived = is_awaited & (fates == Fate.delivered.value)
        self._frames_received[events.at] = received + has_arrived
        self._failure[events.at] = np.where(is_awaited & ~has_arrived, fates, self._failure[events.at])
        latencies = (events.times - self._offered_at[events.at]) * self._is_last_frame(events)
        self.total_latency += float((latencies @ has_arrived).sum())

    def _finish_frame(self, ready: Events) -> None:
        """Go on to the next frame, whatever became of this one. After the last comes the next listener, if any."""
        has_more = self._is_last_frame(ready) == 0
        self._frame[ready.at] = (self._frame[ready.at] + 1) * has_more
        if self._is_unicast:
            remaining = self._wanted[ready.at] & (self._nodes > self._listener[ready.at][:, None])
            moves_on = ~has_more & remaining.any(axis=1)
            self._listener[ready.where(moves_on).at] = remaining[moves_on].argmax(axis=1)
            has_more |= moves_on
        if has_more.any():
            self._waiting_since[ready.at] = ready.times
            self._begin_frame(ready.where(has_more))

    def _is_last_frame(self, events: Events) -> Array:
        """[event]: 1 or 0."""
        result: Array = (self._frame[events.at] == self._frame_counts[events.nodes] - 1).astype(int)
        return result

    def _after_spacing(self, ends: Events) -> Events:
        return ends.after(self._spacings[ends.nodes, self._is_last_frame(ends)])

    def _addressed(self, events: Events) -> Array:
        """bool [event, receiver]: whom the node's current frame is for."""
        result: Array = (
            self._listener[events.at][:, None] == self._nodes if self._is_unicast else self._wanted[events.at]
        )
        return result

    # Acknowledgements

    def _start_ack(self, starts: Events) -> None:
        ends = starts.after(frames.ACK_TIME)
        self._air.start_frames(starts, frames.ACK_TIME, self._hears_ack(ends))
        self._schedule(_Event.ack_ends, ends)

    def _end_ack(self, ends: Events) -> None:
        senders = self._ack_to[ends.at]
        fates = self._air.end_frames(ends, self._hears_ack(ends))[np.arange(len(senders)), senders]
        if ends.trials[0] == 0:
            self._log_frame(Activity.ack, ends, fates[:1])
        done = Events(ends.trials, senders, ends.times).where(fates == Fate.delivered)
        self._due[done.at] = np.inf  # cancels the timeout
        self._event[done.at] = _Event.nothing
        self.active_until[done.at] = done.times
        self._finish_frame(self._after_spacing(done))

    def _hears_ack(self, ends: Events) -> Array:
        """bool [event, receiver]: the node that waits for it, and whoever else is awake."""
        is_awake = self._timing.is_awake(ends.nodes, ends.times - frames.ACK_TIME, ends.times)
        result: Array = is_awake | (self._ack_to[ends.at][:, None] == self._nodes)
        return result

    def _retry(self, timeouts: Events) -> None:
        self.active_until[timeouts.at] = self._waiting_since[timeouts.at] = timeouts.times
        may_retry = self._retries[timeouts.at] != self._radio.retries
        self._finish_frame(timeouts.where(~may_retry))
        again = timeouts.where(may_retry)
        self._retries[again.at] += 1
        if self._radio.access == "aloha":  # two that collided would otherwise collide again
            again = again.after(self._random_backoff(again))
        self._begin_access(again)

    # The log of the first trial

    def _end_waiting(self, events: Events, fate: Fate) -> None:
        self.active_until[events.at] = events.times
        for event in range(events.trials.searchsorted(1)):
            node, end = int(events.nodes[event]), events.times[event]
            start = self._waiting_since[0, node]
            if end > start or fate != Fate.delivered:
                self.first_trial.append(AirRow(node, Activity.wait, min(start, end), end, fate, 0, 0))

    def _log_frame(self, activity: Activity, ends: Events, fates: Array) -> None:
        """`fates` is [listener], for the first of the events."""
        node, failures = int(ends.nodes[0]), fates[fates != Fate.delivered]
        fate = int(np.bincount(failures, minlength=1).argmax())
        start, received = self._air.started_at[0, node], len(fates) - len(failures)
        self.first_trial.append(AirRow(node, activity, start, ends.times[0], fate, len(fates), received))
