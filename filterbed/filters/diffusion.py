"""The diffusion Kalman filter of Cattivelli and Sayed 2010. The notation is in `consensus_base`.

    Round 0, with U and u summed over the node and its neighbours:    P⁺ = (Y + U)⁻¹      ψ = x + P⁺ (u - U x)
    Round 1:                                                          x⁺ = ψ, mixed

P is not mixed, so it is not the covariance of the error.
"""

from filterbed.filters.base import Information, Rounds
from filterbed.filters.consensus_base import StandardFilter, packets_in_round
from filterbed.linalg import Array, by_trial, inverse
from filterbed.model.model import Model


class Diffusion(StandardFilter):
    """Updates with its neighbours' readings, and then averages their estimates; needs two rounds."""

    sends = needs = ("information_vector", "information_matrix", "estimate")

    def step(self, k: int, y: Array) -> Rounds:
        reading = Information(*self.information(k, y))
        packets = yield self._information_message(reading)
        total = self._sum_information(reading, packets_in_round(packets, k, 0))
        psi, P = self._information_update(inverse(self.P), total, reading)

        packets = yield self._with_degree({"estimate": psi})
        packets = packets_in_round(packets, k, 1)
        x = psi
        for packet, w in zip(packets, self._metropolis_weights(packets), strict=True):
            x = x + by_trial(w, x) * self.plant.difference(packet["estimate"], psi)
        return x, P

    @classmethod
    def _refusal(cls, model: Model, node: int) -> str | None:
        if model.rounds < 2:
            return "needs two rounds in a step: set network.rounds to 2"
        return super()._refusal(model, node)
