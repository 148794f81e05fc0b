"""The Kalman-consensus filter of Olfati-Saber 2009. The notation is in `consensus_base`.

With U and u summed over the node and its neighbours:

    M  = (Y + U)⁻¹
    x⁺ = x + M (u - U x) + γ P Σ (xⱼ - x),    γ = ε / (1 + ‖P‖_F)

It reports M as its covariance.
"""

import numpy as np

from filterbed.filters.base import Information, Rounds
from filterbed.filters.consensus_base import StandardFilter, packets_in_round
from filterbed.filters.general_base import GeneralOptions
from filterbed.inputs import field_types
from filterbed.linalg import Array, apply, by_trial, inverse


class KalmanConsensus(StandardFilter):
    """Updates with its neighbours' readings, and pulls toward their predictions."""

    class Options(GeneralOptions):
        epsilon: field_types.NonNegative = 0.1
        """The consensus gain ε: how strongly a node is pulled toward its neighbours."""

    sends = needs = ("information_vector", "information_matrix", "prediction")

    def step(self, k: int, y: Array) -> Rounds:
        reading = Information(*self.information(k, y))
        packets = yield self._information_message(reading) | {"prediction": self.x}
        for _ in range(1, self.rounds):  # it sends nothing more, but a delayed packet may still arrive in this step
            packets = packets + (yield None)
        packets = packets_in_round(packets, k, 0)

        x, M = self._information_update(inverse(self.P), self._sum_information(reading, packets), reading)
        disagreement = np.zeros_like(x)
        for packet in packets:
            disagreement += by_trial(packet.arrived, x) * self.plant.difference(packet["prediction"], self.x)
        gamma = self.options.epsilon / (1 + np.linalg.norm(self.P, axis=(-2, -1)))
        return x + by_trial(gamma, x) * apply(self.P, disagreement), M
