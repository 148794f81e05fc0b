"""A node's loop on the real-time clock, which runs one trial. It never waits past a deadline.

Step k lasts from k to k + 1 on the member's clock. The node sends at its start, takes in packets until the
deadline, and has the rest of the step to filter. Several rounds share a later deadline in equal parts.
"""

import math

import numpy as np
import zmq

from filterbed.filters.loading import NodeFilter
from filterbed.linalg import Array
from filterbed.network.fates import Fate
from filterbed.nodes.core import NodeCore
from filterbed.nodes.outbox import Outgoing
from filterbed.protocol import codec, messages
from filterbed.protocol.chunks import steps_of_a_stall, steps_of_silence
from filterbed.protocol.codec import Malformed, first_outcome, outcome_to_bytes
from filterbed.protocol.member import Member
from filterbed.protocol.messages import LIVE, MISSED_READING, OVERRUN, RESTARTED
from filterbed.protocol.roles import PLANT, THE_PLANT

_READING_DEADLINE = 0.2  # shares of a step
_PACKET_DEADLINE = 0.4
_END_OF_SEVERAL_ROUNDS = 0.8
_MOST_FRAMES = 10_000  # in one look at the socket, so that a flood cannot hold the node


class CrashIsDue(Exception):
    """The timeline has reached a crash of this node."""


class RealtimeLoop:
    def __init__(self, member: Member, filter: NodeFilter) -> None:
        assert member.model.period
        self._member = member
        self._filter = filter
        self._stall = steps_of_a_stall(member.model.period)  # one that is so far behind skips what it has missed
        self._silence = steps_of_silence(member.model.period)
        self._reading_shape = (1, member.model.plan.nodes[member.position].size)
        self._readings: dict[int, Array] = {}  # by step
        self._distances_shape = (1, len(member.model.outgoing[member.position]))
        self._distances: dict[int, Array] = {}  # by step
        self._rounds = member.model.rounds
        self._round_length = _PACKET_DEADLINE if self._rounds == 1 else _END_OF_SEVERAL_ROUNDS / self._rounds
        self._packets: list[messages.WirePacket] = []  # that have come, and are not due yet
        self._names = {sender: member.model.names[sender] for sender in member.model.senders(member.position)}
        self._names[PLANT] = THE_PLANT.title
        self._heard: set[int] = set()  # senders, in this step
        self._last_heard: dict[int, int] = {}  # by sender: the step
        self._said_unheard: list[str] = []
        self.core = self._new_core(0)

    def run(self, early: list[messages.Message]) -> None:
        member = self._member
        first_step = 0
        flags = 0
        if member.rejoined:
            first_step = self._await_end_of_crash()
            if first_step >= member.model.steps:
                return
            self.core = self._new_core(first_step)
            flags = RESTARTED
        for message in early:
            self._keep(message)
        for k in range(first_step, member.model.steps):
            member.sleep_until(k)
            member.attend()  # only now, so that no injection for this step is missed
            if self._is_crashed(k):
                raise CrashIsDue
            self._step(k, flags)
            flags = 0

    def _new_core(self, first_step: int) -> NodeCore:
        member = self._member
        return NodeCore(member.model, member.position, self._filter, 0, range(1), member.token, first_step)

    def _is_crashed(self, k: int) -> bool:
        return bool(self._member.model.is_crashed(self._member.position, np.array(k)))

    def _await_end_of_crash(self) -> int:
        """Returns the first step that the node can take."""
        member = self._member
        k = max(0, math.ceil(member.now()))
        while k < member.model.steps and self._is_crashed(k):
            member.sleep_until(k + 0.5)
            k += 1
        return k

    def _step(self, k: int, flags: int) -> None:
        """A stalled node still filters, to keep its model going, but with nothing heard and nothing said."""
        member, core = self._member, self.core
        stalled = member.now() > k + self._stall
        reading = self._take_reading(k, wait=not stalled)
        if reading is None or stalled:
            reading = np.full(self._reading_shape, np.nan)
            flags |= MISSED_READING

        core.begin(k, reading, distances=self._take_distances(k))
        for round in range(self._rounds):
            self._exchange(k, round, stalled)
        if stalled:
            core.telemetry.drop_numbers()
        else:
            flags |= LIVE

        core.finish(k, flags)
        if stalled or member.now() > k + 1:
            core.flag(OVERRUN)
        for item in core.telemetry.take():
            member.send(item)
        member.send(core.report())
        self._say_whom_it_misses(k, stalled)

    def _exchange(self, k: int, round: int, stalled: bool) -> None:
        member, core = self._member, self.core
        outgoing = [each for each in core.send(k, round) if each.packet.outcomes]  # nobody waits for a tick
        if outgoing and not stalled:
            if round > 0 and len(core.inbox.log):
                # These packets depend on those that it has taken in. A replay needs both, even if it is killed now.
                member.send(core.report())
            self._transmit(outgoing)
        member.sleep_until(k + (round + 1) * self._round_length)
        self._drain()
        self._deliver(k * self._rounds + round, stalled)

    def _say_whom_it_misses(self, k: int, stalled: bool) -> None:
        """When that changes, and now and then while it lasts. The coordinator knows whether they are sending."""
        if stalled or not self._last_heard:
            self._heard.update(self._names)
        self._last_heard |= dict.fromkeys(self._heard, k)
        self._heard.clear()
        unheard = [name for sender, name in self._names.items() if k - self._last_heard[sender] >= self._silence]
        if unheard != self._said_unheard or (unheard and k % (self._silence // 4) == 0):
            self._member.send(messages.Waiting(unheard))
            self._said_unheard = unheard

    def _take_reading(self, k: int, wait: bool) -> Array | None:
        self._drain()
        if k not in self._readings and wait:
            self._member.sleep_until(k + _READING_DEADLINE)
            self._drain()
        reading = self._readings.get(k)
        self._readings = {step: later for step, later in self._readings.items() if step > k}
        return reading

    def _take_distances(self, k: int) -> Array | None:
        """The latest that have come for a step up to this one."""
        due = [self._distances.pop(step) for step in sorted(self._distances) if step <= k]
        return due[-1] if due else None

    def _transmit(self, outgoing: list[Outgoing]) -> None:
        """Only packets that are to arrive go on the wire. The sender logs all, since a receiver may be down."""
        for link, packet in outgoing:
            logged = packet.outcomes
            if first_outcome(packet.outcomes) >= 0:
                self._member.peers.offer(link.receiver, packet)
                logged = outcome_to_bytes(-Fate.in_flight)  # the receiver's word overrules this
            self.core.inbox.log.add(link.number, packet.exchange, packet.size, logged)

    def _deliver(self, now: int, stalled: bool) -> None:
        """Hand over the packets whose time has come. Those that were due while the node was away are dropped."""
        not_yet_due = []
        for packet in self._packets:
            due = packet.exchange + first_outcome(packet.outcomes)
            if due > now:
                not_yet_due.append(packet)
                continue
            k, step_due = now // self._rounds, due // self._rounds
            was_away = stalled or step_due < k - self._stall or step_due < self.core.first_step
            if was_away:
                packet = packet._replace(outcomes=outcome_to_bytes(-Fate.down), twice=b"", checksums=b"")
            try:
                self.core.inbox.take_in(packet, now)
            except Malformed:
                self.core.malformed += 1
        self._packets = not_yet_due

    def _drain(self) -> None:
        for _ in range(_MOST_FRAMES):
            try:
                self._keep(codec.decode(self._member.inbox.recv(zmq.NOBLOCK)))
            except zmq.Again:
                return
            except Malformed as error:
                self.core.malformed += 1
                self._member.say_why_it_drops(error)

    def _keep(self, message: messages.Message) -> None:
        if getattr(message, "token", None) != self._member.token:
            self.core.malformed += 1
        elif isinstance(message, messages.WirePacket):
            self._heard.add(message.sender)
            self._packets.append(message)
        elif isinstance(message, messages.Readings):
            self._heard.add(PLANT)
            self._readings[message.step] = codec.to_array(message.values, self._reading_shape).copy()
        elif isinstance(message, messages.Distances):
            self._distances[message.step] = codec.to_array(message.values, self._distances_shape)
