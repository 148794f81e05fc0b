"""A node's receiving end: checks packets, holds each until its step, and logs its fate."""

from collections import defaultdict

import numpy as np

from filterbed.filters.base import Packet
from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.network.fates import ABSENT, LONGEST_DELAY, Fate
from filterbed.protocol import codec, messages
from filterbed.protocol.codec import Malformed

# (sender, step sent, layout, numbers of the trials that it reaches, those trials or None for all, second copies)
_Held = tuple[int, int, bytes, Array, Array | None, Array | None]

_LAST_FATE = -Fate.in_flight


class FateLog:
    """Packets in the form in which a report carries them."""

    def __init__(self, trials: int) -> None:
        self._no_copies = bytes(trials)
        self._packets: list[tuple[int, int, int]] = []
        self._outcomes: list[bytes] = []
        self._twice: list[bytes] = []

    def add(self, link: int, step: int, size: int, outcomes: bytes, twice: bytes = b"") -> None:
        self._packets.append((link, step, size))
        self._outcomes.append(outcomes)
        self._twice.append(twice or self._no_copies)

    def take(self) -> tuple[bytes, bytes, bytes]:
        taken = np.array(self._packets, "<i4").tobytes(), b"".join(self._outcomes), b"".join(self._twice)
        self._packets, self._outcomes, self._twice = [], [], []
        return taken


def outcome_bytes(outcome: int) -> bytes:
    return outcome.to_bytes(4, "little", signed=True)


class Inbox:
    def __init__(self, model: Model, node: int, trials: int) -> None:
        self._model, self._trials = model, trials
        self._links = {link.sender: link.number for link in model.incoming[node]}
        self._held: defaultdict[int, list[_Held]] = defaultdict(list)
        self._everywhere = np.ones(trials, bool)
        self._everywhere.flags.writeable = False
        self.log = FateLog(trials)

    def take_in(self, packet: messages.Packet, now: int) -> None:
        """Hold a packet until its step, or until `now` if that has passed. Raises Malformed."""
        _, sender, _, sent, size, outcomes, twice, checksums, layout, values = packet
        if sender not in self._links or not 0 <= sent < self._model.steps or not 0 <= size < 2**31:
            raise Malformed("a packet from no neighbour, or from no step")
        if not outcomes:
            return
        if len(outcomes) != 4 * self._trials or len(twice) not in (0, self._trials):
            raise Malformed("a packet for another number of trials")
        first = int.from_bytes(outcomes[:4], "little", signed=True)
        alike = outcomes == outcomes[:4] * self._trials  # as it always is for one trial
        if alike and not twice and not checksums and (first < 0 or sent + first >= now):
            if not (_LAST_FATE <= first <= LONGEST_DELAY or first == ABSENT):
                raise Malformed("an outcome that is no delay and no fate")
            if first >= 0:
                self._hold(sent + first, (sender, sent, layout, self._numbers(layout, values), None, None))
        else:
            outcomes = self._take_in_each_trial(packet, now)
        self.log.add(self._links[sender], sent, size, outcomes, twice)

    def _take_in_each_trial(self, packet: messages.Packet, now: int) -> bytes:
        outcomes = codec.to_array(packet.outcomes, (self._trials,), "<i4")
        longest = int(outcomes.max())
        if longest > LONGEST_DELAY or (outcomes[outcomes < _LAST_FATE] != ABSENT).any():
            raise Malformed("an outcome that is no delay and no fate")
        if longest < 0:
            return packet.outcomes
        numbers = self._numbers(packet.layout, packet.values)
        if now > packet.step:
            outcomes = np.where(outcomes >= 0, np.maximum(outcomes, now - packet.step), outcomes)
        if packet.checksums:
            broken = codec.checksums(numbers) != codec.to_array(packet.checksums, (self._trials,), "<u4")
            outcomes = np.where(broken & (outcomes >= 0), -Fate.corrupted, outcomes)
            numbers = np.where(broken, 0, numbers)
        twice = codec.to_array(packet.twice, (self._trials,), "u1") > 0 if packet.twice else None
        for delay in set(outcomes[outcomes >= 0].tolist()) if longest or now > packet.step else [0]:
            if not (arrived := outcomes == delay).any():
                continue
            kept = (
                numbers[:, arrived] if delay else numbers
            )  # a long wait should not keep the other trials' numbers alive
            self._hold(packet.step + delay, (packet.sender, packet.step, packet.layout, kept, arrived, twice))
        return outcomes.astype("<i4").tobytes()

    def _numbers(self, layout: bytes, values: bytes) -> Array:
        return codec.to_array(values, (codec.read_layout(layout)[1], self._trials))

    def _hold(self, step: int, held: _Held) -> None:
        if step < self._model.steps:
            self._held[step].append(held)

    def due(self, k: int) -> list[Packet]:
        packets = []
        for sender, sent, layout, numbers, arrived, twice in sorted(self._held.pop(k, ()), key=lambda held: held[:2]):
            if numbers.shape[1] < self._trials:
                numbers, kept = np.repeat(numbers[:, :1], self._trials, axis=1), numbers
                numbers[:, arrived] = kept
            name, fields = self._model.names[sender], codec.unpack_fields(layout, numbers)
            arrived = self._everywhere if arrived is None else arrived
            packets.append(Packet(name, sent, fields, arrived))
            if twice is not None and (copies := arrived & twice).any():
                packets.append(Packet(name, sent, fields, copies, repeat=True))
        return packets
