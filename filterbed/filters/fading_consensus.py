"""Jin, Du and Ma: Distributed Filtering for Networked Stochastic Nonlinear Systems With Fading Measurements
and Random Packet Dropouts. Equation numbers are the paper's; its nested scalars θ are weights here.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from filterbed.filters.base import Estimate, Packet, PublishedFilter
from filterbed.filters.conditions import MISSING_READINGS, Condition
from filterbed.filters.reading import INFORMATION_FLOOR, floored, without_missing
from filterbed.inputs import values
from filterbed.linalg import (
    NEGLIGIBLE,
    Array,
    apply,
    inverse,
    outer,
    product,
    sandwich,
    stack,
    symmetric,
    trace,
    weighted_sum,
)
from filterbed.network.channel import delivery_rate

# A neighbour is left out once its silence is less likely than this under its link's loss rate. The paper
# would go on counting its prediction as zero, and so drag the estimate to zero during an outage.
_IMPLAUSIBLE = 1e-9


class FadingConsensus(PublishedFilter):
    """Jin, Du and Ma: consensus on predictions under fading sensors and packet loss."""

    class Options(values.Options):
        iterations: Annotated[values.Count, Field(le=1000)] = 10
        """Rounds in which the gains and the scalars are optimised in turn."""
        fixed: values.Positive | None = None
        """Use this value for every scalar θ, φ and π, and do not optimise."""

    sends = needs = ("prediction", "covariance")
    _guaranteed_under = MISSING_READINGS | {Condition.LOSS, Condition.FADING, Condition.MIXED}

    def setup(self) -> None:
        model, node, _ = self._place
        rates = {model.names[link.sender]: delivery_rate(model, link) for link in model.incoming[node]}
        self._rows = {name: row for row, name in enumerate(name for name in rates if rates[name] > 0)}
        self._rate = np.array([rates[name] for name in self._rows]).reshape(-1, 1)  # γ̄
        self._held = stack([self.P] * (len(self._rows) + 1))[1:]
        self._plausibility = np.ones((len(self._rows), len(self.x)))

    def message(self, k: int, y: Array) -> dict[str, Array]:
        return {"prediction": self.x, "covariance": self.P}

    def update(self, k: int, y: Array, packets: list[Packet]) -> Estimate:
        x, P, sensor, rate = self.x, self.P, self.sensor, self._rate
        heard = np.zeros_like(self._held[..., 0])  # γ x_l: a missing prediction counts as zero
        self._plausibility *= 1 - rate
        for packet in packets:
            if packet.sent == k and (row := self._rows.get(packet.sender)) is not None:
                np.copyto(heard[row], packet["prediction"], where=packet.arrived[:, None])
                np.copyto(self._held[row], packet["covariance"], where=packet.arrived[:, None, None])
                self._plausibility[row, packet.arrived] = 1

        self._X = X = self._mix(P, outer(x))  # (12), (31)
        scale = rate[..., None, None]
        chi = self._mix(scale * self._held, scale * (1 - scale) * X)  # (12), (32)
        H = sensor.mean_gain * sensor.H(k)
        theta = sensor.gain_variance * sandwich(sensor.H(k), X) + sensor.R(k)
        theta = floored(theta, sensor.least_noise(k), H, P, INFORMATION_FLOOR)
        residual, H, theta = without_missing(y - sensor.bias(k) - apply(H, x), H, theta)
        weighted = product(H.mT, inverse(theta))

        inverses = inverse(stack([P, *chi]))
        information = inverses * np.vstack([[1], rate**2])[..., None, None]
        weights, bound = self._optimise(information, product(weighted, H))
        pulls = apply(inverses[1:], heard - rate[..., None] * x) * (weights[1:] * rate)[..., None]
        return x + apply(bound, apply(weighted, residual) + pulls.sum(axis=0)), symmetric(bound)  # (6)

    def predict(self, k: int) -> Estimate:
        A = self.plant.A(k)
        return apply(A, self.x), symmetric(sandwich(A, self.P) + self.plant.noise(k, self._X))  # (25), (26)

    def _mix(self, U: Array, V: Array) -> Array:
        """(1 + φ) U + (1 + 1/φ) V, at the φ that minimises the trace. A term with no trace drops out."""
        if fixed := self.options.fixed:
            a, b = np.ones(()), np.array(fixed)  # φ = b / a
        else:
            a, b = (np.sqrt(trace(term).clip(min=0))[..., None, None] for term in (U, V))
        result: Array = (a + b) / np.where(a > 0, a, np.inf) * U + (a + b) / np.where(b > 0, b, np.inf) * V
        return result

    def _optimise(self, information: Array, reading: Array) -> Estimate:
        """The weights [self and neighbours, trial] of (29) and (30), and the bound (11) that they give."""
        weights = np.vstack([np.ones(len(self.x)), self._plausibility > _IMPLAUSIBLE])
        if fixed := self.options.fixed:
            weights[:-1] *= 1 / (1 + fixed)
            weights *= ((fixed / (1 + fixed)) ** np.arange(len(weights)))[:, None]
        for remaining in reversed(range(1 if fixed else self.options.iterations)):
            weights /= weights.sum(axis=0)
            bound = inverse(weighted_sum(weights, information) + reading)
            if remaining:  # tr(L P L') and each tr(C χ C') come to w² tr(P⁺ Y P⁺)
                spread = np.einsum("stij,tij->st", information, product(bound, bound))
                weights *= np.sqrt(spread.clip(min=NEGLIGIBLE))
        return weights, bound
