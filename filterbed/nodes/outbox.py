"""A node's sending end: it turns a filter's message into an offer, and the medium's decisions into packets.

In each step: `offer` and then `transmit` for each round, then `finish`. A message is tampered with first, and then
encoded.
"""

from typing import NamedTuple

import numpy as np

from filterbed.diagnostics import Code
from filterbed.errors import RunError
from filterbed.linalg import Array, largest
from filterbed.model.model import Model
from filterbed.model.plan import Link
from filterbed.network.fate_codes import count_transmitted
from filterbed.network.medium import Medium, Offer, RadioRequest
from filterbed.network.tampering import Tamperer, missing_field_warning
from filterbed.nodes.runners.return_checks import Fields, FilterMessage
from filterbed.nodes.telemetry import TelemetryBuffer
from filterbed.protocol import codec
from filterbed.protocol.messages import WirePacket
from filterbed.protocol.payload import Payload, checksums, pack_fields, packet_size, tick

_MIB = 2**20


class Outgoing(NamedTuple):
    """A packet or a tick, and the link that it is for."""

    link: Link
    packet: WirePacket


class Outbox:
    """Packs each message once for all receivers, and keeps it from `offer` until `transmit`."""

    def __init__(
        self,
        model: Model,
        node: int,
        block: int,
        trials: range,
        token: bytes,
        telemetry: TelemetryBuffer,
        medium: Medium,
    ) -> None:
        self._plan = model.plan
        self._token = token
        self._node = node
        self._block = block
        self._telemetry = telemetry
        self._medium = medium
        self._label = model.plan.nodes[node].filter.label
        self._trials = len(trials)
        self._links = model.outgoing[node]
        self._size_by_layout: dict[bytes, int] = {}
        self._pending: tuple[Offer, Payload] | None = None
        self.tamperer = Tamperer(model, node, trials)

    def offer(self, k: int, round: int, message: FilterMessage) -> Offer | None:
        """Pack the message and describe it. Returns None if there is no message, or no receiver."""
        if message.fields is None or not self._links:
            return None
        fields = self.tamperer.tampered(k, round, message.fields, message.offered)
        payload = pack_fields(self._encoded(fields), self._trials)
        offer = Offer(self._node, self._links, k, round, self._size(k, payload), message.offered)
        self._pending = offer, payload
        return offer

    def air_request(self) -> RadioRequest | None:
        return self._medium.air_request(self._pending[0]) if self._pending else None

    def transmit(self, k: int, round: int, radio_outcomes: Array | None = None) -> list[Outgoing]:
        """Have the medium decide on this round's offer. Returns a packet for each link; with no offer, a tick."""
        exchange = k * self._plan.rounds + round
        if self._pending is None:
            self._medium.skip(k, round)
            empty = tick(self._token, self._node, self._block, exchange)
            return [Outgoing(link, empty) for link in self._links]
        offer, (layout, numbers) = self._pending
        self._pending = None
        if radio_outcomes is not None:
            offer = offer._replace(radio_outcomes=radio_outcomes)

        decisions = self._medium.decide(offer)
        intact = numbers.tobytes()
        outgoing = []
        for link, (outcomes, corrupted, duplicated, _) in zip(self._links, decisions, strict=True):
            sums, values = b"", intact
            if largest(outcomes) < 0:  # it arrives in no trial
                values = b""
            elif corrupted is not None and corrupted.any():
                sums, values = _corrupt(exchange, numbers, corrupted)
            twice = b"" if duplicated is None else duplicated.tobytes()
            packet = WirePacket(  # by position, which is faster than by keyword
                self._token,
                self._node,
                self._block,
                exchange,
                offer.size,
                outcomes.tobytes(),
                twice,
                sums,
                layout,
                values,
            )
            outgoing.append(Outgoing(link, packet))
        if self._plan.counts_numbers:
            transmitted = 0
            for decision in decisions:
                transmitted += self._trials if decision.is_always_transmitted else count_transmitted(decision.outcomes)
            self._telemetry.add_traffic(transmitted * len(numbers))
        return outgoing

    def finish(self, k: int) -> None:
        """End step k, with a warning for each `tamper` fault that ends without its field ever having been sent."""
        for fault, fields in self.tamperer.unmatched_faults(k):
            self._telemetry.add_diagnostic(Code.UNUSED_TAMPER, missing_field_warning(fault, self._label, fields))

    def _encoded(self, fields: Fields) -> Fields:
        """Round the fields to the float width of `network.encoding`, with a warning if one overflows."""
        encoding = self._plan.encoding
        if encoding is None or encoding.bits == 64:
            return fields
        for name, value in fields.items():
            if _overflows(value, encoding.bits):
                self._telemetry.add_diagnostic(
                    Code.ENCODING_OVERFLOW,
                    f"the field '{name}' of {self._label} went beyond {_largest_float(encoding.bits):.5g}, "
                    f"the largest float of {encoding.bits} bits, and was sent as that",
                    "network.encoding",
                )
        return {name: _round_to_bits(value, encoding.bits) for name, value in fields.items()}

    def _size(self, k: int, payload: Payload) -> int:
        """Return the simulated size in bytes. Raises RunError if the real frame would be too large."""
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


def _corrupt(exchange: int, numbers: Array, corrupted: Array) -> tuple[bytes, bytes]:
    """Checksum each trial's numbers, then flip a bit in the corrupted trials, for the receiver to detect.

    Returns the packet's `checksums` and `values`.
    """
    sums = checksums(numbers)
    octets = numbers.T.copy().view(np.uint8)  # [trial, byte]
    if octets.size:
        byte = exchange * 7919 % octets.shape[1]  # a prime stride, to reach every byte over the steps
        octets[corrupted, byte] ^= 1 << (exchange % 8)
    else:
        sums[corrupted] ^= 1
    return sums.tobytes(), octets.view("<f8").T.tobytes()


def _largest_float(bits: int) -> float:
    return float(np.finfo(f"float{bits}").max)


def _overflows(values: Array, bits: int) -> bool:
    return bool((np.isfinite(values) & (np.abs(values) > _largest_float(bits))).any())


def _round_to_bits(values: Array, bits: int) -> Array:
    """Round to floats of this width, and return them as float64. Finite values saturate instead of overflowing."""
    largest = _largest_float(bits)
    within = np.where(np.isinf(values), values, values.clip(-largest, largest))
    return within.astype(f"float{bits}").astype(float)
