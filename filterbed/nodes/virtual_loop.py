"""A node's loop on the virtual clock. It waits for its readings and its neighbours, and for nothing else."""

import time
from collections import defaultdict
from collections.abc import Collection

import zmq

from filterbed.errors import RunError
from filterbed.filters.loading import NodeFilter
from filterbed.linalg import Array
from filterbed.nodes.core import NodeCore
from filterbed.protocol import codec, messages
from filterbed.protocol.codec import Malformed
from filterbed.protocol.member import PATIENCE, Member
from filterbed.protocol.pace import Chunk, Pace
from filterbed.protocol.roles import PLANT, MemberName


class VirtualLoop:
    def __init__(self, member: Member, filter: NodeFilter) -> None:
        self._member = member
        self._filter = filter
        self._pace = Pace(member.model.plan)
        self._senders = member.model.senders(member.position)
        # What has come ahead of its time, by block and step. Packets are then by sender.
        self._readings: dict[tuple[int, int], bytes] = {}
        self._packets: defaultdict[tuple[int, int], dict[int, messages.WirePacket]] = defaultdict(dict)
        self._sent_so_far: dict[int, tuple[int, int]] = {}  # by sender: the block and step, going by its word
        self._attend_at = 0.0
        self.core = self._new_core(self._pace[0])

    def run(self, early: list[messages.Message]) -> None:
        member = self._member
        member.last_words = self._report
        for message in early:
            self._keep(message)
        for chunk in self._pace:
            if chunk.starts_a_block and chunk.block > 0:
                self.core = self._new_core(chunk)
            self._run_chunk(chunk)
            self._report()

    def _new_core(self, chunk: Chunk) -> NodeCore:
        member = self._member
        return NodeCore(member.model, member.position, self._filter, chunk.block, chunk.trials, member.token)

    def _report(self) -> None:
        if gated := self.core.take_gated():
            self._member.send(gated)
        self._member.send(self.core.report())

    def _run_chunk(self, chunk: Chunk) -> None:
        member, core = self._member, self.core
        readings = self._await_readings(chunk)
        for k, reading, crashed in zip(chunk.steps, readings, core.crashes(chunk.steps), strict=True):
            for link, packet in core.send(k, reading, crashed):
                member.peers.send(link.receiver, packet)
            self._await_packets(chunk.block, k)
            core.finish(k)
            if time.monotonic() > self._attend_at:
                self._attend_at = time.monotonic() + PATIENCE
                member.attend()

    def _await_readings(self, chunk: Chunk) -> Array:
        """[step, trial, component]"""
        key = (chunk.block, chunk.steps.start)
        while key not in self._readings:
            self._receive([PLANT], *key)
        return codec.to_array(self._readings.pop(key), (len(chunk.steps), len(chunk.trials), -1)).copy()

    def _await_packets(self, block: int, k: int) -> None:
        """Take in one packet or tick from every neighbour."""
        missing = set(self._senders)
        arrived = self._packets[block, k]
        while arrived or missing:
            if not arrived:
                self._receive(missing, block, k)
                continue
            sender, packet = arrived.popitem()
            try:
                if sender not in missing:
                    raise Malformed("a second packet in one step")
                self.core.inbox.take_in(packet, k)
                missing.remove(sender)
            except Malformed:
                self.core.malformed += 1
        del self._packets[block, k]

    def _receive(self, senders: Collection[int], block: int, k: int) -> None:
        """One frame, while it waits for what these owe it of that step."""
        member = self._member
        try:
            self._keep(codec.decode(member.inbox.recv()))
        except zmq.Again:
            self._check_that_they_can_come(senders, block, k)
            member.say_waiting([member.model.names[sender] for sender in senders if sender != PLANT])
        except Malformed:
            self.core.malformed += 1
            member.attend()

    def _check_that_they_can_come(self, senders: Collection[int], block: int, k: int) -> None:
        for sender in senders:
            if self._sent_so_far.get(sender, (-1, -1)) >= (block, k):
                raise RunError(
                    f"{self._member.name.title} never got what {MemberName.at(sender, self._member.model.names).title} "
                    f"sent for step {k}: a frame was lost, as happens when the connection between them is reset"
                )

    def _keep(self, message: messages.Message) -> None:
        if isinstance(message, messages.WirePacket) and message.token == self._member.token:
            self._packets[message.block, message.step].setdefault(message.sender, message)
        elif isinstance(message, messages.Readings) and message.token == self._member.token:
            self._readings[message.block, message.step] = message.values
        elif isinstance(message, messages.SentSoFar) and message.token == self._member.token:
            self._sent_so_far[message.sender] = (message.block, message.step)
        else:
            self.core.malformed += 1
