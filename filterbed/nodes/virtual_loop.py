"""A node's loop on the virtual clock. It waits for its readings and its neighbours, and for nothing else."""

import time
from collections import defaultdict
from collections.abc import Collection

import zmq

from filterbed.errors import RunError
from filterbed.filters.loading import NodeFilter
from filterbed.linalg import Array
from filterbed.nodes.core import NodeCore
from filterbed.nodes.cpu_affinity import CorePlacement
from filterbed.protocol import codec, messages
from filterbed.protocol.chunks import Chunk, Chunking
from filterbed.protocol.codec import Malformed
from filterbed.protocol.member import Member
from filterbed.protocol.roles import PLANT, MemberName

_MANY_TRIALS = 256  # from here on, a frame is better read where it lies than copied


class VirtualLoop:
    def __init__(self, member: Member, filter: NodeFilter) -> None:
        self._member = member
        self._filter = filter
        self._chunking = Chunking(member.model.plan)
        self._frames_are_large = self._chunking.block_size >= _MANY_TRIALS
        self._senders = member.model.senders(member.position)
        # What has come ahead of its time, by block and step. Packets are by block and exchange, and then by sender.
        self._distances: dict[tuple[int, int], bytes] = {}
        self._readings: dict[tuple[int, int], bytes] = {}
        self._packets: defaultdict[tuple[int, int], dict[int, messages.WirePacket]] = defaultdict(dict)
        self._sent_so_far: dict[int, tuple[int, int]] = {}  # by sender: the latest block and point
        self._awaited = (0, 0)  # the block and the exchange
        self._attend_at = 0.0
        self.core = self._new_core(self._chunking[0])

    def run(self, early: list[messages.Message]) -> None:
        member = self._member
        member.last_words = self._report
        for message in early:
            self._keep(message)
        placement = CorePlacement(member.model.plan, member.position, member.contact.launched)
        for chunk in self._chunking:
            if chunk.starts_a_block and chunk.block > 0:
                self.core = self._new_core(chunk)
            self._run_chunk(chunk)
            self._report()
            placement.review()

    def _new_core(self, chunk: Chunk) -> NodeCore:
        member = self._member
        return NodeCore(member.model, member.position, self._filter, chunk.block, chunk.trials, member.token)

    def _report(self) -> None:
        for item in self.core.telemetry.take():
            self._member.send(item)
        self._member.send(self.core.report())

    def _run_chunk(self, chunk: Chunk) -> None:
        member, core = self._member, self.core
        rounds = member.model.rounds
        readings = self._await_from_the_plant(self._readings, chunk)
        distances = None
        if member.model.plan.tracks_distances:
            distances = self._await_from_the_plant(self._distances, chunk)
        for row, (k, crashed) in enumerate(zip(chunk.steps, core.crashes(chunk.steps), strict=True)):
            core.begin(k, readings[row], crashed, None if distances is None else distances[row])
            for round in range(rounds):
                for link, packet in core.send(k, round):
                    member.peers.send(link.receiver, packet)
                self._await_packets(chunk.block, k * rounds + round)
            core.finish(k)
            if time.monotonic() > self._attend_at:
                self._attend_at = time.monotonic() + member.patience
                member.attend()

    def _await_from_the_plant(self, kept: dict[tuple[int, int], bytes], chunk: Chunk) -> Array:
        """[step, trial, component or link]"""
        key = (chunk.block, chunk.steps.start)
        while key not in kept:
            self._receive([PLANT], *key)
        return codec.to_array(kept.pop(key), (len(chunk.steps), len(chunk.trials), -1)).copy()

    def _await_packets(self, block: int, exchange: int) -> None:
        """Take in one packet or tick from every neighbour."""
        self._awaited = (block, exchange)
        missing = set(self._senders)
        arrived = self._packets[block, exchange]
        while arrived or missing:
            if not arrived:
                self._receive(missing, block, exchange)
                continue
            sender, packet = arrived.popitem()
            if sender not in missing:
                self.core.malformed += 1
                continue
            try:
                self.core.inbox.take_in(packet, exchange)
            except Malformed as error:  # no other will come in its place
                raise self._misfit(packet, str(error)) from None
            missing.remove(sender)
        del self._packets[block, exchange]

    def _receive(self, senders: Collection[int], block: int, point: int) -> None:
        """One frame, while it waits for what these owe it: the plant of that step, or nodes of that exchange."""
        member = self._member
        try:
            frame = member.inbox.recv(copy=False).buffer if self._frames_are_large else member.inbox.recv()
            self._keep(codec.decode(frame))
        except zmq.Again:
            self._check_that_they_can_come(senders, block, point)
            member.say_waiting([member.model.names[sender] for sender in senders if sender != PLANT])
        except Malformed as error:
            self.core.malformed += 1
            member.say_why_it_drops(error)
            member.attend()

    def _check_that_they_can_come(self, senders: Collection[int], block: int, point: int) -> None:
        for sender in senders:
            if self._sent_so_far.get(sender, (-1, -1)) >= (block, point):
                k = point if sender == PLANT else point // self._member.model.rounds
                raise RunError(
                    f"{self._member.name.title} never got what {MemberName.at(sender, self._member.model.names).title} "
                    f"sent for step {k}: a frame was lost, as happens when the connection between them is reset"
                    "; or, if that member is your own, it has left out a tick or an exchange"
                )

    def _misfit(self, packet: messages.WirePacket, cause: str) -> RunError:
        member = self._member
        sender = (
            MemberName.at(packet.sender, member.model.names).title if packet.sender in self._senders else "a member"
        )
        return RunError(
            f"{sender} sent {member.name.title} a `packet` for exchange {packet.exchange} that does not fit: {cause}"
        )

    def _keep(self, message: messages.Message) -> None:
        if isinstance(message, messages.WirePacket) and message.token == self._member.token:
            point = (message.block, message.exchange)
            if point < self._awaited or message.sender in self._packets[point]:
                raise self._misfit(message, "it has sent one for that exchange already")
            self._sent_so_far[message.sender] = point
            self._packets[point][message.sender] = message
        elif isinstance(message, messages.Readings) and message.token == self._member.token:
            self._readings[message.block, message.step] = message.values
        elif isinstance(message, messages.Distances) and message.token == self._member.token:
            self._distances[message.block, message.step] = message.values
        elif isinstance(message, messages.SentSoFar) and message.token == self._member.token:
            self._sent_so_far[message.sender] = (message.block, message.point)
        else:
            self.core.malformed += 1
