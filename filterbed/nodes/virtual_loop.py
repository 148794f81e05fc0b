"""A node's loop on the virtual clock. It waits for its readings and its neighbours, and for nothing else."""

import time
from collections import defaultdict

import zmq

from filterbed.nodes.core import NodeCore
from filterbed.protocol import codec, messages
from filterbed.protocol.codec import Malformed
from filterbed.protocol.member import PATIENCE, Member
from filterbed.protocol.pace import Chunk, Pace


class VirtualLoop:
    def __init__(self, member: Member) -> None:
        assert member.inbox
        self._member, self._socket, self._pace = member, member.inbox, Pace(member.model)
        self._senders = {link.sender for link in member.model.incoming[member.position]}
        self._readings: dict[tuple[int, int], bytes] = {}
        self._packets: defaultdict[tuple[int, int], dict[int, messages.Packet]] = defaultdict(dict)
        self._next_look = 0.0
        self._new_block(self._pace[0])

    def run(self, early: list[messages.Message]) -> None:
        member = self._member
        member.last_words = lambda: member.send(self.core.report())
        for message in early:
            self._sort(message)
        for chunk in self._pace:
            if chunk.block and chunk.steps.start == 0:
                self._new_block(chunk)
            self._run_chunk(chunk)
            member.send(self.core.report())

    def _new_block(self, chunk: Chunk) -> None:
        self.core = NodeCore(self._member.model, self._member.position, chunk.block, chunk.trials, self._member.token)

    def _run_chunk(self, chunk: Chunk) -> None:
        member, core, peers = self._member, self.core, self._member.peers
        while (chunk.block, chunk.steps.start) not in self._readings:
            self._receive(None)
        data = self._readings.pop((chunk.block, chunk.steps.start))
        readings = codec.to_array(data, (len(chunk.steps), len(chunk.trials), -1)).copy()
        for k, reading, crashed in zip(chunk.steps, readings, core.crashes(chunk), strict=True):
            for link, packet in core.send(k, reading, crashed):
                peers[link.receiver].send(codec.encode(packet))
            missing, arrived = set(self._senders), self._packets[chunk.block, k]
            while True:
                while arrived:
                    self._take_in(arrived.popitem()[1], k, missing)
                if not missing:
                    break
                self._receive(missing)
            del self._packets[chunk.block, k]
            core.finish(k)
            if time.monotonic() > self._next_look:
                self._next_look = time.monotonic() + PATIENCE
                member.attend()

    def _take_in(self, packet: messages.Packet, k: int, missing: set[int]) -> None:
        try:
            if packet.sender not in missing:
                raise Malformed("a second packet in one step")
            self.core.inbox.take_in(packet, k)
            missing.remove(packet.sender)
        except Malformed:
            self.core.malformed += 1

    def _receive(self, missing: set[int] | None) -> None:
        try:
            self._sort(codec.decode(self._socket.recv()))
        except zmq.Again:
            names = self._member.model.names
            self._member.idle([names[sender] for sender in missing or ()])
        except Malformed:
            self.core.malformed += 1
            self._member.attend()

    def _sort(self, message: messages.Message) -> None:
        if type(message) is messages.Packet and message.token == self._member.token:
            self._packets[message.block, message.step].setdefault(message.sender, message)
        elif type(message) is messages.Readings and message.token == self._member.token:
            self._readings[message.block, message.step] = message.values
        else:
            self.core.malformed += 1
