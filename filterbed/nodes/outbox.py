"""A node's sending end: one filter message becomes a packet on each outgoing link."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from filterbed.errors import RunError
from filterbed.linalg import Array, largest
from filterbed.model.model import Model
from filterbed.model.plan import Link
from filterbed.network.channel import Channel, Verdict
from filterbed.network.draws import draws_for
from filterbed.network.fates import ABSENT
from filterbed.network.registry import build
from filterbed.network.schedules import SCHEDULES
from filterbed.network.schedules.base import Gate
from filterbed.nodes.runner import FilterMessage
from filterbed.protocol import codec
from filterbed.protocol.messages import WirePacket
from filterbed.protocol.payload import Payload, checksums, pack_fields

# Stands between the link and the wire in a replay: (link, step, the link's own verdict) -> the verdict to use.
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
    def __init__(self, model: Model, node: int, block: int, trials: range, token: bytes) -> None:
        self._token = token
        self._node = node
        self._block = block
        self._name = model.names[node]
        self._trials = len(trials)
        self._channels = {link: Channel(model, link, trials) for link in model.outgoing[node]}
        self._size_by_layout: dict[bytes, int] = {}
        self.rewrite: Rewrite | None = None
        self._gate: Gate | None = None
        if model.plan.schedule:
            draws = draws_for(model.plan, trials, 0, "schedule")
            self._gate = build(SCHEDULES, model.plan.schedule).gate(node, len(model.nodes), draws)

    def send(self, k: int, reading: Array, message: FilterMessage) -> list[Outgoing]:
        """A packet or a tick for every listener. The message is packed once for all of them."""
        gate = None
        if self._gate:  # even with nothing to send, since a trigger remembers
            gate = self._gate(k, reading)
        if message.fields is None or not self._channels:
            return self._ticks(k)
        if message.offered is not None:
            gate = np.where(message.offered, 0 if gate is None else gate, ABSENT)

        payload = pack_fields(message.fields, self._trials)
        size = self._size(k, payload)
        intact = _Contents(b"", payload.numbers.tobytes())
        outgoing = []
        for link, channel in self._channels.items():
            verdict = channel.send(k, size, gate)
            if self.rewrite:
                verdict = self.rewrite(link, k, verdict)
            contents = intact
            if largest(verdict.outcomes) < 0:  # it arrives in no trial
                contents = _NO_CONTENTS
            elif verdict.damaged is not None and verdict.damaged.any():
                contents = _damage(k, payload.numbers, verdict.damaged)
            packet = WirePacket(
                token=self._token,
                sender=self._node,
                block=self._block,
                step=k,
                size=size,
                outcomes=verdict.outcomes.tobytes(),
                twice=b"" if verdict.twice is None else verdict.twice.tobytes(),
                checksums=contents.checksums,
                layout=payload.layout,
                values=contents.values,
            )
            outgoing.append(Outgoing(link, packet))
        return outgoing

    def _ticks(self, k: int) -> list[Outgoing]:
        for channel in self._channels.values():
            channel.skip(k)
        tick = _tick(self._token, self._node, self._block, k)
        return [Outgoing(link, tick) for link in self._channels]

    def _size(self, k: int, payload: Payload) -> int:
        """The length of the frame that carries such a message for one trial."""
        layout, numbers = payload
        if layout not in self._size_by_layout:
            if numbers.nbytes > codec.MAX_FRAME - _MIB:
                raise RunError(
                    f"node {self._name}: the packet of step {k} takes {numbers.nbytes // _MIB} MiB for {self._trials} "
                    f"trials, and the limit is {codec.MAX_FRAME // _MIB} MiB; run fewer trials or send less"
                )
            # With zeros for the numbers of its head, whose length on the wire would otherwise grow with the step.
            empty = _tick(self._token, sender=0, block=0, step=0)
            one_trial = empty._replace(outcomes=bytes(4), layout=layout, values=numbers[:, 0].tobytes())
            self._size_by_layout[layout] = len(codec.encode(one_trial))
        return self._size_by_layout[layout]


def _tick(token: bytes, sender: int, block: int, step: int) -> WirePacket:
    return WirePacket(
        token, sender, block, step, size=0, outcomes=b"", twice=b"", checksums=b"", layout=b"", values=b""
    )


def _damage(k: int, numbers: Array, damaged: Array) -> _Contents:
    """Checksum each trial's numbers, then flip a bit in the damaged ones. The receiver has to notice."""
    sums = checksums(numbers)
    octets = numbers.T.copy().view(np.uint8)  # [trial, byte]
    if octets.size:
        byte = k * 7919 % octets.shape[1]  # a prime stride, to reach every byte over the steps
        octets[damaged, byte] ^= 1 << (k % 8)
    else:
        sums[damaged] ^= 1
    return _Contents(sums.tobytes(), octets.view("<f8").T.tobytes())
