"""Zhao, Liu and others: distributed recursive filtering for multi-rate systems under Round-Robin scheduling.
Equation numbers are the paper's.

The paper knows beforehand which component is new and how old the others are. Here each trial keeps track of
that as values arrive, which is the same on the paper's schedule and also covers any other.
"""

import itertools
from typing import Annotated

import numpy as np
from pydantic import AfterValidator

from filterbed.filters.base import Estimate, Packet, PublishedFilter
from filterbed.filters.conditions import MISSING_READINGS, NETWORK, Condition
from filterbed.filters.reading import NOISE_FLOOR, floored
from filterbed.inputs import values
from filterbed.linalg import Array, apply, block_diagonal, inverse, outer, sandwich, symmetric

_NEVER = -(10**6)  # in place of the step at which a component was sampled


def _four(epsilon: list[float]) -> list[float]:
    if len(epsilon) not in (1, 4) or min(epsilon) <= 0:
        raise ValueError("must be one number above 0, or four")
    return epsilon * (4 // len(epsilon))


class Multirate(PublishedFilter):
    """Zhao, Liu and others: slow sampling, with one component released at a time."""

    class Options(values.Options):
        epsilon: Annotated[values.Numbers, AfterValidator(_four)] = [1.0] * 4
        """The scalars ε of the bound: one for all, or four."""

    sends = needs = ("released",)
    _guaranteed_under = NETWORK | MISSING_READINGS | {Condition.FADING, Condition.MIXED}

    def setup(self) -> None:
        model, node, first = self._place
        self._sensors = [model.sensor(j) for j in sorted([node, *(link.sender for link in model.incoming[node])])]
        ends = np.cumsum([sensor.size for sensor in self._sensors])
        self._columns = {s.name: slice(end - s.size, end) for s, end in zip(self._sensors, ends, strict=True)}
        shape = (len(self.x), ends[-1])
        self._held, self._sampled = np.zeros(shape), np.full(shape, _NEVER)
        # Second moments of the held values' signal and noise, between components that were sampled together.
        self._signal, self._noise = np.zeros((2, *shape, ends[-1]))
        self._X = next(itertools.islice(self.plant.second_moments(), first, None))
        self._next_sample: Estimate | None = None

    def message(self, k: int, y: Array) -> dict[str, Array] | None:
        self._own = y - self.sensor.bias(k)
        return {"released": self._own} if k % self.sensor.every == 0 else None

    def update(self, k: int, y: Array, packets: list[Packet]) -> Estimate:
        new = np.full(self._held.shape, np.nan)
        new[:, self._columns[self.name]] = self._own
        for packet in packets:
            if packet.sent == k:
                np.copyto(new[:, self._columns[packet.sender]], packet["released"], where=packet.arrived[:, None])
        self._hold(k, new)
        return self.x, self.P  # a predictor: this step's sample serves the next one

    def predict(self, k: int) -> Estimate:
        plant, every = self.plant, self.sensor.every
        if k % every == 0 and k + every < self._place.model.steps:
            self._next_sample = self._lifted(k)
        A, W = plant.A(k), plant.noise(k, self._X)
        self._X = symmetric(sandwich(A, self._X) + W)  # (10)
        if (k + 1) % every == 0 and self._next_sample:
            return self._next_sample
        return apply(A, self.x), symmetric(sandwich(A, self.P) + W)

    def _C(self, k: int) -> Array:
        return np.vstack([sensor.mean_gain * sensor.H(k) for sensor in self._sensors])

    def _hold(self, k: int, new: Array) -> None:
        """The zero-order hold (5)."""
        arrived = ~np.isnan(new)
        if not arrived.any():
            return
        steps = np.full(new.shape[1], k)
        for sensor in self._sensors if k == 0 else []:  # of sample 0, only the last component counts as new
            if sensor.schedule == "round_robin":
                steps[self._columns[sensor.name]][:-1] = -1 - np.arange(sensor.size - 1)
        self._held, self._sampled = (np.where(arrived, new, self._held), np.where(arrived, steps, self._sampled))
        together, kept = outer(arrived) & (steps[:, None] == steps), outer(~arrived)
        noises = [s.R(k) + s.gain_variance * sandwich(s.H(k), self._X) for s in self._sensors]
        self._signal = together * sandwich(self._C(k), self._X) + kept * self._signal
        self._noise = together * block_diagonal(noises) + kept * self._noise

    def _lifted(self, k: int) -> Estimate:
        """The estimate and the bound at the next sample."""
        plant, X = self.plant, self._X
        e1, e2, e3, e4 = self.options.epsilon
        mu1, mu2, mu3, mu4 = 1 + 1 / e1 + e3 + e4, 1 + e1 + e2, 1 + 1 / e2 + 1 / e3, 1 + 1 / e4
        A, Q, later = np.eye(len(X)), np.zeros(X.shape), X
        for step in range(k, k + self.sensor.every):  # (6); the last step's noise enters as it is
            W = plant.noise(step, later)
            A, Q, later = plant.A(step) @ A, sandwich(plant.A(step), Q) + W, sandwich(plant.A(step), later) + W

        current = self._sampled == k
        older = np.sort(np.where(current, _NEVER, self._sampled), axis=1)
        lags = np.count_nonzero(np.diff(older, prepend=_NEVER), axis=1)[:, None, None]  # the paper's n_y - 1
        C = self._C(k) * current[..., None]
        N = mu3 * lags * self._signal * outer(~current) + mu4 * (lags + 1) * self._noise

        # (14) to (16), with Υ₁ and Υ₅ folded into Z = μ₂X - μ₂X Υ₁⁻¹ μ₂X, which is formed without subtracting.
        share = mu2 * X @ inverse(mu1 * self.P + mu2 * X)
        Z = symmetric(mu1 * share @ self.P)
        # With exact sensors the best G is not unique, and without the floor it may be an unstable one.
        N = floored(N, min(sensor.least_noise(k) for sensor in self._sensors), C, Z, NOISE_FLOOR)
        G = A @ Z @ C.mT @ inverse(sandwich(C, Z) + N)
        K = (A - G @ C) @ share
        bound = mu1 * sandwich(K, self.P) + mu2 * sandwich(A - K - G @ C, X) + sandwich(G, N) + Q  # (11)
        return apply(K, self.x) + apply(G, self._held), symmetric(bound)  # (8)
