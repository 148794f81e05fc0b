"""A node's loop on the real-time clock. It never waits past a deadline.

Step k lasts from k to k + 1 on the member's clock. The node sends at its start, takes in packets until the
deadline, and has the rest of the step to filter.
"""

import math

import numpy as np
import zmq

from filterbed.linalg import Array
from filterbed.network.fates import Fate
from filterbed.nodes.core import NodeCore
from filterbed.nodes.inbox import outcome_bytes
from filterbed.protocol import codec, messages
from filterbed.protocol.codec import Malformed
from filterbed.protocol.member import Member
from filterbed.protocol.messages import LIVE, MISSED_READING, OVERRUN, RESTARTED

_READING_DEADLINE = 0.2  # shares of a step
_PACKET_DEADLINE = 0.4
_STALL = 0.25  # seconds; steps that are further behind than this, and than three periods, are skipped
_MOST_FRAMES = 10_000  # in one look at the socket, so that a flood cannot hold the node


class Crash(Exception):
    """The timeline has reached a crash of this node."""


class RealtimeLoop:
    def __init__(self, member: Member) -> None:
        assert member.inbox and member.model.period
        self._member, self._socket = member, member.inbox
        self._stall = max(3.0, _STALL / member.model.period)
        self._size = member.model.sensor(member.position).size
        self._readings: dict[int, Array] = {}
        self._packets: list[messages.Packet] = []
        self.core = NodeCore(member.model, member.position, 0, range(1), member.token)

    def run(self, early: list[messages.Message]) -> None:
        member, model = self._member, self._member.model
        first, flags = 0, 0
        if member.rejoined:
            first, flags = self._await_restart(), RESTARTED
            if first >= model.steps:
                return
            self.core = NodeCore(model, member.position, 0, range(1), member.token, first)
        for message in early:
            self._sort(message)
        for k in range(first, model.steps):
            member.attend()
            member.sleep_until(k)
            if self._is_crashed(k):
                raise Crash
            self._step(k, flags)
            flags = 0

    def _is_crashed(self, k: int) -> bool:
        return bool(self._member.model.is_crashed(self._member.position, np.array(k)))

    def _await_restart(self) -> int:
        member = self._member
        k = max(0, math.ceil(member.now()))
        while k < member.model.steps and self._is_crashed(k):
            member.sleep_until(k + 0.5)
            k += 1
        return k

    def _step(self, k: int, flags: int) -> None:
        member, core = self._member, self.core
        stalled = member.now() > k + self._stall
        self._drain()
        if k not in self._readings and not stalled:
            member.sleep_until(k + _READING_DEADLINE)
            self._drain()
        reading = self._readings.pop(k, None)
        self._readings = {step: value for step, value in self._readings.items() if step > k}
        if reading is None or stalled:
            reading, flags = np.full((1, self._size), np.nan), flags | MISSED_READING

        outgoing = core.send(k, reading)
        for link, packet in [] if stalled else outgoing:
            if not packet.outcomes:
                continue
            on_the_wire = int.from_bytes(packet.outcomes, "little", signed=True) >= 0
            if on_the_wire:
                member.offer(link.receiver, packet)
            # The receiver's word on a packet overrules the sender's "in flight".
            core.inbox.log.add(
                link.number, k, packet.size, outcome_bytes(-Fate.in_flight) if on_the_wire else packet.outcomes
            )

        member.sleep_until(k + _PACKET_DEADLINE)
        self._drain()
        self._deliver(k, stalled)
        core.finish(k, flags if stalled else flags | LIVE)
        if stalled or member.now() > k + 1:
            core.flag(OVERRUN)
        member.send(core.report())

    def _deliver(self, k: int, stalled: bool) -> None:
        """Hand over the packets whose time has come. Those that were due while the node was away are dropped."""
        waiting = []
        for packet in self._packets:
            due = packet.step + int.from_bytes(packet.outcomes[:4], "little", signed=True)
            if due > k:
                waiting.append(packet)
                continue
            if stalled or due < k - self._stall or due < self.core.first_step:
                packet = packet._replace(outcomes=outcome_bytes(-Fate.down), twice=b"", checksums=b"")
            try:
                self.core.inbox.take_in(packet, k)
            except Malformed:
                self.core.malformed += 1
        self._packets = waiting

    def _drain(self) -> None:
        for _ in range(_MOST_FRAMES):
            try:
                self._sort(codec.decode(self._socket.recv(zmq.NOBLOCK)))
            except zmq.Again:
                return
            except Malformed:
                self.core.malformed += 1

    def _sort(self, message: messages.Message) -> None:
        if getattr(message, "token", None) != self._member.token:
            self.core.malformed += 1
        elif isinstance(message, messages.Packet):
            self._packets.append(message)
        elif isinstance(message, messages.Readings):
            self._readings[message.step] = codec.to_array(message.values, (1, self._size)).copy()
