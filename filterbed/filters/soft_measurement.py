"""Chen, Wang, Shen and Liang: Distributed Recursive Filtering over Sensor Networks with Non-Logarithmic Sensor
Resolution. Equation numbers are the paper's.
"""

from collections.abc import Iterator

import numpy as np

from filterbed.filters.base import Estimate, Packet
from filterbed.filters.conditions import Condition
from filterbed.filters.joint import JointFilter
from filterbed.filters.truncated_normal import truncated_normal
from filterbed.inputs import values
from filterbed.linalg import ZERO_FLOOR, Array, apply, block_diagonal, sandwich, symmetric
from filterbed.model.model import Sensor


class SoftMeasurement(JointFilter):
    """Chen, Wang, Shen and Liang: sensors of coarse resolution."""

    class Options(values.Options):
        gamma: values.Positive = 1
        """The scalar γ of the bound."""
        soft: bool = True
        """With false, the raw reading stands in for the soft measurement."""

    sends = needs = ("soft_innovation",)
    _guaranteed_under = frozenset({Condition.RESOLUTION, Condition.SAMPLING})

    def message(self, k: int, y: Array) -> dict[str, Array]:
        sensor = self.sensor
        expected = sensor.mean_gain * apply(sensor.H(k), self.x) + sensor.bias(k)
        self._innovation = y - expected
        low, high = sensor.interval(y)
        if self.options.soft and low is not high:
            deviation = np.sqrt(sensor.R(k).diagonal() + ZERO_FLOOR)
            mean = truncated_normal((low - expected) / deviation, (high - expected) / deviation)[0]
            self._innovation = np.where(high > low, deviation * mean, self._innovation)  # (22)
        return {"soft_innovation": self._innovation}

    def update(self, k: int, y: Array, packets: list[Packet]) -> Estimate:
        gain, bound = next(self._design)
        innovations = self._stacked(k, self._innovation, packets, "soft_innovation")
        return self.x + apply(gain, innovations), self._for_each_trial(bound)  # (8b)

    def predict(self, k: int) -> Estimate:
        return apply(self.plant.A(k), self.x), self.P  # (8a); the next bound comes from the design

    def _designed(self) -> Iterator[tuple[Array, ...]]:
        network, plant, rows = self._network, self.plant, self._rows
        P = network.first_errors()
        for k, X in enumerate(plant.second_moments()):
            H = block_diagonal(network.mean_H(k))
            noise = block_diagonal([self._upsilon(sensor, k) for sensor in network.model.sensors])
            noise += network.fading_noise(k, X)
            K = network.regression(k, P @ H.T, H, P, noise)  # (35)
            P = symmetric(sandwich(np.eye(len(P)) - K @ H, P) + sandwich(K, noise))  # (29)
            yield K[rows], P[rows, rows]
            P = sandwich(block_diagonal([plant.A(k)] * network.count), P) + network.everyone(plant.noise(k, X))  # (28)

    def _upsilon(self, sensor: Sensor, k: int) -> Array:
        """(31), with Σ at its ceiling: the paper's Σ depends on every node's data, which no node has."""
        R, gamma = sensor.R(k), self.options.gamma
        if sensor.resolution is None:
            return R
        result: Array = (1 + gamma) * R + (1 + 1 / gamma) * np.diag(np.minimum(R.diagonal(), sensor.resolution**2 / 3))
        return result
