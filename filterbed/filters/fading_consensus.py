"""Jin, Du and Ma: Distributed Filtering for Networked Stochastic Nonlinear Systems With Fading Measurements
and Random Packet Dropouts. Equation numbers are the paper's.

Each node sends its prediction x and its bound P. ρ̄ and σ² are the mean and variance of the fading gain. For the link
from a neighbour l, γ̄ is the long-run delivery rate, and γ is 1 if this step's packet came. A missing prediction counts
as zero, and a missing bound as the last one heard. The paper's nested scalars θ amount to weights w that add up to 1.

    mix(U, V) = (1 + φ) U + (1 + 1/φ) V, at the φ that minimises its trace
    X  = mix(P, x x')                                                           (12), (31)
    χ  = mix(γ̄ P_l, γ̄ (1 - γ̄) X)                                                (12), (32)
    Θ  = σ² H X H' + R
    P⁺ = (w₀ P⁻¹ + ρ̄² H'Θ⁻¹H + Σ w γ̄² χ⁻¹)⁻¹                                    (11)
    x⁺ = x + P⁺ (ρ̄ H'Θ⁻¹ (y - ρ̄ H x) + Σ w γ̄ χ⁻¹ (γ x_l - γ̄ x))                  (6)
    w₀ ∝ √tr(L P L') with L = w₀ P⁺P⁻¹;  w ∝ √tr(C χ C') with C = w γ̄ P⁺χ⁻¹     (29), (30)
    x(k+1) = A x⁺;  P(k+1) = A P⁺A' + W(X)                                      (25), (26)
"""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from filterbed.filters.base import Packet, PublishedFilter
from filterbed.filters.guarantees.conditions import MISSING_READINGS, Condition
from filterbed.filters.numerics.linearised_reading import INFORMATION_FLOOR, faded_reading
from filterbed.filters.received_covariances import packets_may_be_altered, with_a_sound_covariance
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
from filterbed.model.array_types import Estimate
from filterbed.network.link_statistics import delivery_rate

# A neighbour is left out once its silence is less likely than this under its link's loss rate. The paper
# would go on counting its prediction as zero, and so drag the estimate to zero during an outage.
_IMPLAUSIBLE = 1e-9


class _Fusion(NamedTuple):
    weights: Array  # [self and then each neighbour, trial]
    bound: Array  # P⁺, as [trial, state, state]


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
        model, node, *_ = self._place
        rates = {model.names[link.sender]: delivery_rate(model.plan, link) for link in model.incoming[node]}
        audible = [name for name, rate in rates.items() if rate > 0]
        self._rows = {name: row for row, name in enumerate(audible)}
        self._rate = np.array([rates[name] for name in audible]).reshape(-1, 1)  # γ̄, as [neighbour, 1]
        # P_l, as [neighbour, trial, state, state]. The row that is dropped lets there be no neighbour at all.
        self._held = stack([self.P] * (len(audible) + 1))[1:]
        self._chance_of_silence = np.ones((len(audible), len(self.x)))  # since the last packet: [neighbour, trial]

    def message(self, k: int, y: Array) -> dict[str, Array]:
        return {"prediction": self.x, "covariance": self.P}

    def update(self, k: int, y: Array, packets: list[Packet]) -> Estimate:
        x, P, rate = self.x, self.P, self._rate
        if packets_may_be_altered(self._place.model):
            packets = [with_a_sound_covariance(packet, "covariance", P) for packet in packets]
        heard = self._hear(k, packets)

        self._X = X = self._mix(P, outer(x))  # (12), (31)
        matrix_rate = rate[..., None, None]
        chi = self._mix(matrix_rate * self._held, matrix_rate * (1 - matrix_rate) * X)  # (12), (32)
        residual, H, theta = faded_reading(self.sensor, k, x, P, X, y, INFORMATION_FLOOR)
        weighted = product(H.mT, inverse(theta))  # ρ̄ H'Θ⁻¹

        inverses = inverse(stack([P, *chi]))  # P⁻¹, and then each χ⁻¹
        information = inverses * np.vstack([[1], rate**2])[..., None, None]
        w, bound = self._optimise(information, product(weighted, H))

        disagreements = heard - rate[..., None] * x  # γ x_l - γ̄ x
        pulls = apply(inverses[1:], disagreements) * (w[1:] * rate)[..., None]
        correction = apply(bound, apply(weighted, residual) + pulls.sum(axis=0))  # (6)
        return Estimate(x + correction, symmetric(bound))

    def predict(self, k: int) -> Estimate:
        next_x, A = self.plant.linearise(k, self.x)  # (25)
        return Estimate(next_x, symmetric(sandwich(A, self.P) + self.plant.noise(k, self._X)))  # (26)

    def _hear(self, k: int, packets: list[Packet]) -> Array:
        """Keep the bounds that have come, and return γ x_l as [neighbour, trial, state]."""
        heard = np.zeros_like(self._held[..., 0])
        self._chance_of_silence *= 1 - self._rate
        for packet in packets:
            if packet.sent == k and packet.sender in self._rows:
                row = self._rows[packet.sender]
                np.copyto(heard[row], packet["prediction"], where=packet.arrived[:, None])
                np.copyto(self._held[row], packet["covariance"], where=packet.arrived[:, None, None])
                self._chance_of_silence[row, packet.arrived] = 1
        return heard

    def _mix(self, U: Array, V: Array) -> Array:
        """(a + b) (U / a + V / b), where φ = b / a. A term with no trace drops out."""
        if self.options.fixed:
            a = np.ones(())
            b = np.array(self.options.fixed)
        else:
            a = np.sqrt(trace(U).clip(min=0))[..., None, None]
            b = np.sqrt(trace(V).clip(min=0))[..., None, None]
        weight_of_U = (a + b) / np.where(a > 0, a, np.inf)
        weight_of_V = (a + b) / np.where(b > 0, b, np.inf)
        result: Array = weight_of_U * U + weight_of_V * V
        return result

    def _optimise(self, information: Array, from_reading: Array) -> _Fusion:
        """`information` holds P⁻¹ and each γ̄² χ⁻¹, as [self and then each neighbour, trial, state, state]."""
        w = np.vstack([np.ones(len(self.x)), self._chance_of_silence > _IMPLAUSIBLE])
        iterations = self.options.iterations
        if theta := self.options.fixed:  # each nesting keeps 1 / (1 + θ), and hands on the rest
            iterations = 1
            w[:-1] *= 1 / (1 + theta)
            w *= ((theta / (1 + theta)) ** np.arange(len(w)))[:, None]
        for remaining in reversed(range(iterations)):
            w /= w.sum(axis=0)
            bound = inverse(weighted_sum(w, information) + from_reading)  # (11)
            if remaining:
                # tr(L P L') and each tr(C χ C') come to w² tr(P⁺ Y P⁺), where Y is that row of `information`.
                spread = np.einsum("stij,tij->st", information, product(bound, bound))
                w *= np.sqrt(spread.clip(min=NEGLIGIBLE))  # (29), (30)
        return _Fusion(w, bound)
