"""Covariance intersection of predictions, then each of this step's readings once."""

import numpy as np

from filterbed.filters.base import Estimate, Filter, Packet
from filterbed.filters.conditions import MISSING_READINGS, NETWORK, Condition
from filterbed.inputs import values
from filterbed.linalg import NEGLIGIBLE, Array, apply, inverse, stack, symmetric, trace, weighted_sum

_FIELDS = ("prediction", "covariance", "information_vector", "information_matrix")


class Intersection(Filter):
    """Fuses neighbours' predictions without knowing their correlation; honest under any network fault."""

    class Options(values.Options):
        max_age: values.Count = 100
        """A packet that is more steps late than this is ignored."""

    batched = True
    sends = needs = _FIELDS
    _guaranteed_under = NETWORK | MISSING_READINGS | {Condition.FADING, Condition.RESOLUTION, Condition.MIXED}

    def setup(self) -> None:
        self._everywhere = np.ones(len(self.x), bool)

    def message(self, k: int, y: Array) -> dict[str, Array]:
        self._own = dict(zip(_FIELDS, (self.x, self.P, *self.information(k, y)), strict=True))
        return self._own

    def update(self, k: int, y: Array, packets: list[Packet]) -> Estimate:
        fresh = [packet for packet in packets if packet.sent == k and not packet.repeat]
        sources = [self._own, *[packet.fields for packet in fresh]]
        x, P, u, U = [stack([source[name] for source in sources]) for name in _FIELDS]
        present = np.array([self._everywhere, *[packet.arrived for packet in fresh]], float)
        u, U = weighted_sum(present, u), weighted_sum(present, U)
        if len(fresh) < len(packets) and (late := self._carried_forward(k, packets)):
            x, P, present = (np.concatenate(pair) for pair in zip((x, P, present), late, strict=True))

        weights = present / (trace(P) + NEGLIGIBLE)
        weights /= np.add.reduce(weights)
        Y = inverse(P)
        # Solving for the correction, not for the state, keeps a large state from costing accuracy.
        pull = weighted_sum(weights, apply(Y, x - self.x)) + u - apply(U, self.x)
        fused = symmetric(inverse(weighted_sum(weights, Y) + U))
        return self.x + apply(fused, pull), fused

    def _carried_forward(self, k: int, packets: list[Packet]) -> tuple[Array, Array, Array] | None:
        """From each sender with no fresh packet, its newest late one: with its reading, predicted to now."""
        usable = [packet for packet in packets if k - packet.sent <= self.options.max_age and not packet.repeat]
        senders = list(dict.fromkeys(packet.sender for packet in usable if packet.sent < k))
        if not senders:
            return None
        sent = np.full((len(senders), len(self.x)), k)
        x, P, u, U = newest = [np.repeat(self._own[name][None], len(senders), axis=0) for name in _FIELDS]
        for packet in usable:
            if packet.sender in senders:
                row = senders.index(packet.sender)
                sent[row, packet.arrived] = packet.sent
                for field, name in zip(newest, _FIELDS, strict=True):
                    field[row, packet.arrived] = packet[name][packet.arrived]
        if not (late := sent < k).any():
            return None
        P[late] = symmetric(inverse(inverse(P[late]) + U[late]))
        x[late] += apply(P[late], u[late] - apply(U[late], x[late]))
        for step in range(sent.min(), k):
            behind = sent <= step
            x[behind], P[behind] = self.plant.predict(step, x[behind], P[behind])
        return x, P, late
