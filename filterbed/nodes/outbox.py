"""A node's sending end: one filter message becomes a packet on each outgoing link."""

from collections.abc import Callable

import numpy as np

from filterbed.errors import RunError
from filterbed.linalg import Array
from filterbed.model.model import Link, Model
from filterbed.network import registry as kinds
from filterbed.network.channel import Channel, Verdict, draws_for
from filterbed.network.fates import ABSENT
from filterbed.network.schedules.base import Gate
from filterbed.protocol import codec
from filterbed.protocol.messages import Packet

# Stands between the link and the wire in a replay: (link, step, the link's own verdict) -> the verdict to use.
Rewrite = Callable[[Link, int, Verdict], Verdict]


class Outbox:
    def __init__(self, model: Model, node: int, block: int, trials: range, token: bytes) -> None:
        self._head = (token, node, block)
        self._name, self._trials = model.names[node], len(trials)
        self._channels = [(link, Channel(model, link, trials)) for link in model.outgoing[node]]
        self._sizes: dict[bytes, int] = {}
        self._gate: Gate | None = None
        self.rewrite: Rewrite | None = None
        if schedule := kinds.build("schedule", model.plan["schedule"]):
            self._gate = schedule.gate(node, len(model.names), draws_for(model, trials, 0, "schedule"))

    def send(
        self, k: int, reading: Array, fields: dict[str, Array] | None, offered: Array | None
    ) -> list[tuple[Link, Packet]]:
        """A packet or a tick for every listener. The message is packed once for all of them."""
        gate = self._gate(k, reading) if self._gate else None
        if fields is None or not self._channels:
            tick = Packet(*self._head, k, 0, b"", b"", b"", b"", b"")
            for _, channel in self._channels:
                channel.idle(k)
            return [(link, tick) for link, _ in self._channels]
        if offered is not None:
            gate = np.where(offered, 0 if gate is None else gate, ABSENT)
        layout, numbers = codec.pack_fields(fields, self._trials)
        values, size = numbers.tobytes(), self._size(k, layout, numbers)
        packets = []
        for link, channel in self._channels:
            verdict = channel.send(k, size, gate)
            outcomes, damaged, twice = self.rewrite(link, k, verdict) if self.rewrite else verdict
            sums, carried = b"", values
            if max(outcomes.tolist()) < 0 if self._trials < 32 else outcomes.max() < 0:
                carried = b""
            elif damaged is not None and damaged.any():
                sums, carried = _damage(k, numbers, damaged)
            copies = twice.tobytes() if twice is not None else b""
            packets.append((link, Packet(*self._head, k, size, outcomes.tobytes(), copies, sums, layout, carried)))
        return packets

    def _size(self, k: int, layout: bytes, numbers: Array) -> int:
        """The length of the frame that carries such a message for one trial."""
        if layout not in self._sizes:
            if numbers.nbytes > codec.MAX_FRAME - 2**20:
                raise RunError(
                    f"node {self._name}: the packet of step {k} takes {numbers.nbytes // 2**20} MiB for {self._trials} "
                    f"trials, and the limit is {codec.MAX_FRAME // 2**20} MiB; run fewer trials or send less"
                )
            one_trial = Packet(self._head[0], 0, 0, 0, 0, bytes(4), b"", b"", layout, numbers[:, 0].tobytes())
            self._sizes[layout] = len(codec.encode(one_trial))
        return self._sizes[layout]


def _damage(k: int, numbers: Array, damaged: Array) -> tuple[bytes, bytes]:
    """Checksum each trial's numbers, then flip a bit in the damaged ones. The receiver has to notice."""
    sums = codec.checksums(numbers)
    octets = numbers.T.copy().view(np.uint8)
    if octets.size:
        octets[damaged, k * 7919 % octets.shape[1]] ^= 1 << k % 8
    else:
        sums[damaged] ^= 1
    return sums.tobytes(), octets.view("<f8").T.tobytes()
