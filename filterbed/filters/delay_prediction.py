"""Hu, Wang, Liu, Zhang and Navaratne: prediction-based distributed filtering with communication delays and
missing measurements. Equation numbers are the paper's.
"""

import numpy as np

from filterbed.filters.base import Estimate, Packet, PublishedFilter
from filterbed.filters.conditions import MISSING_READINGS, NETWORK, Condition
from filterbed.filters.reading import NOISE_FLOOR, floored, settled, without_missing
from filterbed.inputs import values
from filterbed.linalg import Array, apply, inverse, outer, sandwich
from filterbed.model.model import Model


class DelayPrediction(PublishedFilter):
    """Hu, Wang, Liu, Zhang and Navaratne: late estimates, carried forward through the model."""

    class Options(values.Options):
        sigma1: values.Positive = 0.1
        sigma2: values.Positive = 0.3
        predict: bool = True
        """With false, a neighbour's estimate is used as stale as it came."""

    sends = needs = ("prediction",)
    _guaranteed_under = NETWORK | MISSING_READINGS | {Condition.FADING, Condition.MIXED}

    @classmethod
    def _refusal(cls, model: Model, node: int) -> str | None:
        if (total := sum(link.weight for link in model.incoming[node])) >= 1:
            return (
                "pushes estimates apart by the weights of their links, so a node's weights must add up to well "
                f"below 1, and those of node {model.names[node]} add up to {total:g} (set network.weight, say to 0.05)"
            )
        return super()._refusal(model, node)

    def setup(self) -> None:
        self._rows = {name: row for row, name in enumerate(self.neighbours)}
        self._weights = np.array(list(self.neighbours.values())).reshape(-1, 1)
        self._heard = np.zeros((len(self._rows), *self.x.shape))
        self._sent = np.full(self._heard.shape[:2], -1)

    def message(self, k: int, y: Array) -> dict[str, Array]:
        return {"prediction": self.x}

    def update(self, k: int, y: Array, packets: list[Packet]) -> Estimate:
        self._y = y
        for packet in packets:
            row = self._rows[packet.sender]
            newer = packet.arrived & (packet.sent > self._sent[row])
            estimate = packet["prediction"][newer]
            for step in range(packet.sent, k) if self.options.predict and len(estimate) else ():
                estimate = apply(self.plant.A(step), estimate)  # (6)
            self._heard[row, newer], self._sent[row, newer] = estimate, packet.sent
        return self.x, self.P  # a predictor: this step's reading serves the next one

    def predict(self, k: int) -> Estimate:
        x, P, sensor, A = self.x, self.P, self.sensor, self.plant.A(k)
        sigma1, sigma2 = self.options.sigma1, self.options.sigma2
        d = ((self._weights * (self._sent >= 0))[..., None] * (x - self._heard)).sum(axis=0)
        if self.options.predict:
            self._heard = apply(A, self._heard)

        X = (1 + sigma2) * P + (1 + 1 / sigma2) * outer(x)  # (13)
        H = sensor.mean_gain * sensor.H(k)
        V = sensor.gain_variance * sandwich(sensor.H(k), X) + sensor.R(k)
        V = floored(V, sensor.least_noise(k), H, P, NOISE_FLOOR)
        residual, H, V = without_missing(self._y - sensor.bias(k) - apply(H, x), H, V)
        G = (1 + sigma1) * A @ P @ H.mT @ inverse((1 + sigma1) * sandwich(H, P) + V)  # (15)
        bound = (1 + sigma1) * sandwich(A - G @ H, P) + self.plant.noise(k, X) + sandwich(G, V)  # (12)
        return apply(A, x) + apply(G, residual) + d, settled(sensor, k, bound + (1 + 1 / sigma1) * outer(d))  # (7)
