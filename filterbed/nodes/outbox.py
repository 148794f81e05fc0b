"""A node's sending end: one filter message becomes a packet on each outgoing link.

In each step: `begin`, then `send` for each round, then `end`. A message is tampered with first, and then encoded.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from filterbed.errors import RunError
from filterbed.linalg import Array, largest
from filterbed.model.model import Model
from filterbed.model.plan import Link
from filterbed.network.channel import Channel, Verdict
from filterbed.network.draws import draws_for
from filterbed.network.encoding import largest_float, overflows, rounded_to
from filterbed.network.fates import ABSENT, count_transmitted
from filterbed.network.registry import build
from filterbed.network.schedules import SCHEDULES
from filterbed.network.schedules.base import TransmitRule
from filterbed.network.tampering import Tamperer, note_on_a_missing_field
from filterbed.nodes.runners.return_checks import Fields, FilterMessage
from filterbed.nodes.telemetry import TelemetryBuffer
from filterbed.protocol import codec
from filterbed.protocol.messages import WirePacket
from filterbed.protocol.payload import Payload, checksums, pack_fields, packet_size, tick

# Stands between the link and the wire in a replay: (link, exchange, the link's own verdict) -> the verdict to use.
Rewrite = Callable[[Link, int, Verdict], Verdict]

_MIB = 2**20


class Outgoing(NamedTuple):
    link: Link
    packet: WirePacket


class _Contents(NamedTuple):
    """As the fields of these names in `WirePacket`."""

    checksums: bytes
    values: bytes


_NO_CONTENTS = _Contents(b"", b"")


class Outbox:
    def __init__(
        self, model: Model, node: int, block: int, trials: range, token: bytes, telemetry: TelemetryBuffer
    ) -> None:
        self._plan = model.plan
        self._token = token
        self._node = node
        self._block = block
        self._telemetry = telemetry
        self._label = model.plan.nodes[node].filter.label
        self._trials = len(trials)
        self._channels = {link: Channel(model, link, trials) for link in model.outgoing[node]}
        self._size_by_layout: dict[bytes, int] = {}
        self.tamperer = Tamperer(model, node, trials)
        self.rewrite: Rewrite | None = None
        self._gate: TransmitRule | None = None
        self._turn: Array | None = None  # the gate's verdict on this step
        if model.plan.schedule:
            draws = draws_for(model.plan, trials, 0, "schedule")
            self._gate = build(SCHEDULES, model.plan.schedule).rule_for(node, len(model.nodes), draws)

    def begin(self, k: int, reading: Array, distances: Array | None) -> None:
        """`distances` is [trial, outgoing link]. Without it, the links stay as long as they were."""
        if self._gate:  # even with nothing to send, since a trigger remembers
            self._turn = self._gate(k, reading)
        if distances is not None:
            for channel, distance in zip(self._channels.values(), distances.T, strict=True):
                channel.move_to(distance)

    def send(self, k: int, round: int, message: FilterMessage) -> list[Outgoing]:
        """A packet or a tick for every listener. The message is packed once for all of them."""
        exchange = k * self._plan.rounds + round
        if message.fields is None or not self._channels:
            for channel in self._channels.values():
                channel.skip(k, round)
            empty = tick(self._token, self._node, self._block, exchange)
            return [Outgoing(link, empty) for link in self._channels]
        gate = self._turn
        if message.offered is not None:
            gate = np.where(message.offered, 0 if gate is None else gate, ABSENT)

        told = self.tamperer.tampered(k, round, message.fields, message.offered)
        payload = pack_fields(self._encoded(told), self._trials)
        size = self._size(k, payload)
        intact = _Contents(b"", payload.numbers.tobytes())
        may_withhold = gate is not None or self._plan.reach is not None or self.rewrite
        transmitted = 0
        outgoing = []
        for link, channel in self._channels.items():
            verdict = channel.send(k, round, size, gate)
            if self.rewrite:
                verdict = self.rewrite(link, exchange, verdict)
            transmitted += count_transmitted(verdict.outcomes) if may_withhold else self._trials
            contents = intact
            if largest(verdict.outcomes) < 0:  # it arrives in no trial
                contents = _NO_CONTENTS
            elif verdict.damaged is not None and verdict.damaged.any():
                contents = _damage(exchange, payload.numbers, verdict.damaged)
            packet = WirePacket(
                token=self._token,
                sender=self._node,
                block=self._block,
                exchange=exchange,
                size=size,
                outcomes=verdict.outcomes.tobytes(),
                twice=b"" if verdict.twice is None else verdict.twice.tobytes(),
                checksums=contents.checksums,
                layout=payload.layout,
                values=contents.values,
            )
            outgoing.append(Outgoing(link, packet))
        if self._plan.counts_numbers:
            self._telemetry.add_numbers(transmitted * len(payload.numbers))
        return outgoing

    def end(self, k: int) -> None:
        for fault, fields in self.tamperer.faults_that_found_nothing(k):
            self._telemetry.notice(note_on_a_missing_field(fault, self._label, fields))

    def _encoded(self, fields: Fields) -> Fields:
        encoding = self._plan.encoding
        if encoding is None or encoding.bits == 64:
            return fields
        for name, value in fields.items():
            if overflows(value, encoding.bits):
                self._telemetry.notice(
                    f"the field '{name}' of {self._label} went beyond {largest_float(encoding.bits):.5g}, "
                    f"the largest float of {encoding.bits} bits, and was sent as that"
                )
        return {name: rounded_to(value, encoding.bits) for name, value in fields.items()}

    def _size(self, k: int, payload: Payload) -> int:
        layout, numbers = payload
        if layout not in self._size_by_layout:
            if numbers.nbytes > codec.MAX_FRAME - _MIB:
                raise RunError(
                    f"node {self._plan.nodes[self._node].name}: the packet of step {k} takes {numbers.nbytes // _MIB} "
                    f"MiB for {self._trials} trials, and the limit is {codec.MAX_FRAME // _MIB} MiB; "
                    "run fewer trials or send less"
                )
            self._size_by_layout[layout] = packet_size(payload, self._plan.encoding)
        return self._size_by_layout[layout]


def _damage(exchange: int, numbers: Array, damaged: Array) -> _Contents:
    """Checksum each trial's numbers, then flip a bit in the damaged ones. The receiver has to notice."""
    sums = checksums(numbers)
    octets = numbers.T.copy().view(np.uint8)  # [trial, byte]
    if octets.size:
        byte = exchange * 7919 % octets.shape[1]  # a prime stride, to reach every byte over the steps
        octets[damaged, byte] ^= 1 << (exchange % 8)
    else:
        sums[damaged] ^= 1
    return _Contents(sums.tobytes(), octets.view("<f8").T.tobytes())
