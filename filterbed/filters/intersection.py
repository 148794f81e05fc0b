"""Covariance intersection of predictions, then each of this step's readings once.

Each node j sends its prediction xⱼ, Pⱼ and its reading as information, uⱼ = H'R⁻¹y and Uⱼ = H'R⁻¹H. Summing over the
node itself and those that it has heard:

    wⱼ ∝ 1 / tr Pⱼ, adding up to 1
    P⁺ = (Σ wⱼ Pⱼ⁻¹ + Σ Uⱼ)⁻¹
    x⁺ = x + P⁺ (Σ wⱼ Pⱼ⁻¹ (xⱼ - x) + Σ uⱼ - Σ Uⱼ x)

Solving for the correction, not for the state, keeps a large state from costing accuracy. A late packet is updated with
its own reading and predicted to now. It then enters as a prediction alone, so that nothing counts twice.
"""

from typing import NamedTuple

import numpy as np

from filterbed.filters.base import Filter, Packet
from filterbed.filters.conditions import MISSING_READINGS, NETWORK, Condition
from filterbed.inputs import values
from filterbed.linalg import NEGLIGIBLE, Array, apply, inverse, stack, symmetric, trace, weighted_sum
from filterbed.model.pairs import Estimate

_FIELDS = ("prediction", "covariance", "information_vector", "information_matrix")  # x, P, u, U


class _Predictions(NamedTuple):
    x: Array  # [source, trial, state]
    P: Array  # [source, trial, state, state]
    present: Array  # [source, trial]


class Intersection(Filter):
    """Fuses neighbours' predictions without knowing their correlation; honest under any network fault."""

    class Options(values.Options):
        max_age: values.Count = 100
        """A packet that is more steps late than this is ignored."""

    batched = True
    sends = needs = _FIELDS
    _guaranteed_under = NETWORK | MISSING_READINGS | {Condition.FADING, Condition.RESOLUTION, Condition.MIXED}

    def setup(self) -> None:
        self._in_every_trial = np.ones(len(self.x), bool)

    def message(self, k: int, y: Array) -> dict[str, Array]:
        u, U = self.information(k, y)
        self._own = {"prediction": self.x, "covariance": self.P, "information_vector": u, "information_matrix": U}
        return self._own

    def update(self, k: int, y: Array, packets: list[Packet]) -> Estimate:
        fresh = [packet for packet in packets if packet.sent == k and not packet.repeat]
        sources = [self._own] + [packet.fields for packet in fresh]
        x, P, u, U = [stack([source[name] for source in sources]) for name in _FIELDS]  # each [source, trial, ...]
        present = np.array([self._in_every_trial] + [packet.arrived for packet in fresh], float)
        u_total = weighted_sum(present, u)
        U_total = weighted_sum(present, U)

        if len(fresh) < len(packets) and (late := self._late_predictions(k, packets)):
            x = np.concatenate([x, late.x])
            P = np.concatenate([P, late.P])
            present = np.concatenate([present, late.present])

        w = present / (trace(P) + NEGLIGIBLE)
        w /= w.sum(axis=0)
        Y = inverse(P)
        fused_P = symmetric(inverse(weighted_sum(w, Y) + U_total))
        pull = weighted_sum(w, apply(Y, x - self.x)) + u_total - apply(U_total, self.x)
        return Estimate(self.x + apply(fused_P, pull), fused_P)

    def _late_predictions(self, k: int, packets: list[Packet]) -> _Predictions | None:
        """From each sender with no fresh packet, its newest late one: with its reading, predicted to now."""
        usable = [packet for packet in packets if k - packet.sent <= self.options.max_age and not packet.repeat]
        senders = list(dict.fromkeys(packet.sender for packet in usable if packet.sent < k))
        if not senders:
            return None

        # Arrays are [sender, trial, ...]. Where no packet has come, the node's own message is a harmless filler.
        sent = np.full((len(senders), len(self.x)), k)
        newest = {name: np.repeat(self._own[name][None], len(senders), axis=0) for name in _FIELDS}
        for packet in usable:  # a sender's newer packets come later, and overwrite its older ones
            if packet.sender in senders:
                row = senders.index(packet.sender)
                sent[row, packet.arrived] = packet.sent
                for name, field in newest.items():
                    field[row, packet.arrived] = packet[name][packet.arrived]
        late = sent < k
        if not late.any():
            return None

        x, P, u, U = newest.values()
        P[late] = symmetric(inverse(inverse(P[late]) + U[late]))  # P⁺ = (P⁻¹ + U)⁻¹
        x[late] += apply(P[late], u[late] - apply(U[late], x[late]))  # x⁺ = x + P⁺ (u - U x)
        for step in range(sent.min(), k):
            behind = sent <= step
            x[behind], P[behind] = self.plant.predict(step, x[behind], P[behind])
        return _Predictions(x, P, late)
