"""A node's receiving end: checks packets, holds each until its round, and logs its fate. Time is in exchanges."""

from collections import defaultdict
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from filterbed.filters.base import Packet
from filterbed.linalg import Array, read_only
from filterbed.model.model import Model
from filterbed.network.fates import LONGEST_DELAY, NO_ARRIVAL, Fate
from filterbed.protocol.codec import Malformed, first_outcome, to_array
from filterbed.protocol.messages import WirePacket
from filterbed.protocol.payload import checksums, read_numbers, unpack_fields

_BY_SENDER_AND_AGE = attrgetter("sender", "sent")


class HeldPacket(NamedTuple):
    """A packet, in the trials in which it is due at one and the same exchange."""

    sender: int
    sent: int  # the exchange
    layout: bytes
    numbers: Array  # [entry, trial]; of all trials, or of those in which it arrives alone
    arrived: Array  # [trial]
    twice: Array | None  # [trial]


class Inbox:
    def __init__(self, model: Model, node: int, trials: int) -> None:
        self._model = model
        self._trials = trials
        self._exchanges = model.steps * model.rounds
        self._link_from = {link.sender: link.number for link in model.incoming[node]}
        self._held: defaultdict[int, list[HeldPacket]] = defaultdict(list)  # by when they are due
        self._in_every_trial = read_only(np.ones(trials, bool))
        self.log = FateLog(trials)

    def take_in(self, packet: WirePacket, now: int) -> None:
        """Hold a packet until it is due, or until `now` if that has passed. Raises Malformed."""
        is_of_this_run = 0 <= packet.exchange < self._exchanges and 0 <= packet.size < 2**31
        if packet.sender not in self._link_from or not is_of_this_run:
            raise Malformed("a packet from no neighbour, or from no step")
        if not packet.outcomes:  # a tick
            return
        if len(packet.outcomes) != 4 * self._trials or len(packet.twice) not in (0, self._trials):
            raise Malformed(f"`outcomes` or `twice` is not for {self._trials} trials")

        outcome = first_outcome(packet.outcomes)
        is_alike = packet.outcomes == packet.outcomes[:4] * self._trials  # as it always is for one trial
        is_overdue = outcome >= 0 and packet.exchange + outcome < now
        if is_alike and not (packet.twice or packet.checksums or is_overdue):
            self._take_in_all_trials(packet, outcome)
            outcomes = packet.outcomes
        else:
            outcomes = self._take_in_each_trial(packet, now)
        self.log.add(self._link_from[packet.sender], packet.exchange, packet.size, outcomes, packet.twice)

    def due(self, exchange: int) -> list[Packet]:
        """The packets of that exchange, as a filter gets them."""
        packets = []
        for held in sorted(self._held.pop(exchange, ()), key=_BY_SENDER_AND_AGE):
            sender = self._model.names[held.sender]
            fields = unpack_fields(held.layout, self._numbers_for_all_trials(held))
            step, round = divmod(held.sent, self._model.rounds)
            packets.append(Packet(sender, step, fields, held.arrived, round=round))
            if held.twice is not None:
                copies = held.arrived & held.twice
                if copies.any():
                    packets.append(Packet(sender, step, fields, copies, repeat=True, round=round))
        return packets

    def _take_in_all_trials(self, packet: WirePacket, outcome: int) -> None:
        """The usual case, which needs no arithmetic on arrays."""
        if not (0 <= outcome <= LONGEST_DELAY or outcome in NO_ARRIVAL):
            raise Malformed("an outcome that is no delay and no fate")
        if outcome >= 0:
            numbers = read_numbers(packet.layout, packet.values, self._trials)
            self._hold(packet, outcome, numbers, self._in_every_trial, None)

    def _take_in_each_trial(self, packet: WirePacket, now: int) -> bytes:
        """Returns the outcomes as they turned out here."""
        outcomes = to_array(packet.outcomes, (self._trials,), "<i4")
        longest = int(outcomes.max())
        rare = set(outcomes[outcomes < -Fate.in_flight].tolist())  # all from there to 0 are fates
        if longest > LONGEST_DELAY or not rare.issubset(NO_ARRIVAL):
            raise Malformed("an outcome that is no delay and no fate")
        if longest < 0:
            return packet.outcomes

        numbers = read_numbers(packet.layout, packet.values, self._trials)
        age = now - packet.exchange
        if age > 0:  # the real wire was slower than the simulated link
            outcomes = np.where(outcomes >= 0, np.maximum(outcomes, age), outcomes)
        if packet.checksums:
            broken = checksums(numbers) != to_array(packet.checksums, (self._trials,), "<u4")
            outcomes = np.where(broken & (outcomes >= 0), -Fate.corrupted, outcomes)
            numbers = np.where(broken, numbers[:, broken.argmin(), None], numbers)  # filled from a sound trial
        twice = None
        if packet.twice:
            twice = to_array(packet.twice, (self._trials,), "u1") > 0

        delays = {0}
        if longest > 0 or age > 0:
            delays = set(outcomes[outcomes >= 0].tolist())
        for delay in delays:
            arrived = outcomes == delay
            if delay > 0:  # a long wait should not keep the other trials' numbers alive
                self._hold(packet, delay, numbers[:, arrived], arrived, twice)
            elif arrived.any():
                self._hold(packet, delay, numbers, arrived, twice)
        return outcomes.astype("<i4").tobytes()

    def _hold(self, packet: WirePacket, delay: int, numbers: Array, arrived: Array, twice: Array | None) -> None:
        due = packet.exchange + delay
        if due < self._exchanges:
            self._held[due].append(HeldPacket(packet.sender, packet.exchange, packet.layout, numbers, arrived, twice))

    def _numbers_for_all_trials(self, held: HeldPacket) -> Array:
        """Trials that were not kept are filled from one that was."""
        if held.numbers.shape[1] == self._trials:
            return held.numbers
        numbers = np.repeat(held.numbers[:, :1], self._trials, axis=1)
        numbers[:, held.arrived] = held.numbers
        return numbers


class LoggedPackets(NamedTuple):
    """As the fields of these names in `messages.Report`."""

    packets: bytes
    outcomes: bytes
    twice: bytes


class FateLog:
    def __init__(self, trials: int) -> None:
        self._never_twice = bytes(trials)
        self._packets: list[int] = []  # link, exchange and size of one packet after another
        self._outcomes: list[bytes] = []
        self._twice: list[bytes] = []

    def __len__(self) -> int:
        return len(self._outcomes)

    def add(self, link: int, exchange: int, size: int, outcomes: bytes, twice: bytes = b"") -> None:
        self._packets += (link, exchange, size)
        self._outcomes.append(outcomes)
        self._twice.append(twice or self._never_twice)

    def take(self) -> LoggedPackets:
        """All since the last call."""
        taken = LoggedPackets(np.array(self._packets, "<i4").tobytes(), b"".join(self._outcomes), b"".join(self._twice))
        self._packets.clear()
        self._outcomes.clear()
        self._twice.clear()
        return taken
