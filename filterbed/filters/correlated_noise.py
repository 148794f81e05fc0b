"""Wen, Wen, Roberts and Cai: Distributed filtering for a class of discrete-time systems over wireless sensor
networks. Equation numbers are the paper's.

Its (17) leaves the signal out of E[z z'], and (12) and (13) drop cross terms. Here the second moment of the
state and of all nodes' errors is carried exactly.
"""

from collections.abc import Iterator

import numpy as np

from filterbed.filters.base import Estimate, Packet
from filterbed.filters.conditions import Condition
from filterbed.filters.joint import JointFilter
from filterbed.linalg import Array, apply, block_diagonal, outer, sandwich, symmetric


class CorrelatedNoise(JointFilter):
    """Wen, Wen, Roberts and Cai: correlated noises and missed detections."""

    sends = needs = ("reading", "innovation")
    _guaranteed_under = frozenset({Condition.FADING, Condition.CORRELATION, Condition.SAMPLING})

    def message(self, k: int, y: Array) -> dict[str, Array]:
        z = y - self.sensor.bias(k)
        self._own = {"reading": z, "innovation": z - self.sensor.mean_gain * apply(self.sensor.H(k), self.x)}
        return self._own

    def update(self, k: int, y: Array, packets: list[Packet]) -> Estimate:
        gain, noise_gain, covariance = next(self._design)
        readings, innovations = (self._stacked(k, own, packets, name) for name, own in self._own.items())
        self._noise = apply(noise_gain, readings)  # B ŵ, (14)
        return self.x + apply(gain, innovations), self._for_each_trial(covariance)  # (5)

    def predict(self, k: int) -> Estimate:
        return apply(self.plant.A(k), self.x) + self._noise, self.P  # (4); the next P comes from the design

    def _first_moment(self) -> Array:
        """The second moment of [x; e_1; ...; e_N] at step 0."""
        network, plant = self._network, self.plant
        offsets = np.concatenate([plant.x0 - network.model.start(node)[0] for node in range(network.count)])
        cross = np.tile(plant.P0, network.count) + np.outer(plant.x0, offsets)
        return np.block([[plant.P0 + outer(plant.x0), cross], [cross.T, network.first_errors()]])

    def _designed(self) -> Iterator[tuple[Array, ...]]:
        network, plant, rows = self._network, self.plant, self._rows
        n, count = network.n, network.count
        M = self._first_moment()
        for k in range(network.model.steps):
            X, P = M[:n, :n], M[n:, n:]
            H_apart, H_stacked = block_diagonal(network.mean_H(k)), np.vstack(network.mean_H(k))
            noises = network.model.joint_effect(k, list(range(count)))  # of B w, and of z - ρ̄ H x
            noises[n:, n:] += network.fading_noise(k, X)
            S, R = noises[:n, n:], noises[n:, n:]
            K = network.regression(k, P @ H_apart.T, H_apart, P, R)  # (25)
            J = network.regression(k, np.tile(S, (count, 1)), H_stacked, X, R)  # (16), with all of E[z z']
            L = np.eye(len(P)) - K @ H_apart
            yield K[rows], J[rows], symmetric(sandwich(L[rows], P) + sandwich(K[rows], R))

            # x' = A x + f + B w, and e' = A (L e - K noise) + f + B w - J (H x + noise)
            A = block_diagonal([plant.A(k)] * count)
            from_moment = np.block([[plant.A(k), np.zeros((n, len(P)))], [-J @ H_stacked, A @ L]])
            from_noises = np.hstack([np.tile(np.eye(n), (count + 1, 1)), np.vstack([0 * S, -A @ K - J])])
            noises[:n, :n] += plant.state_noise(k, X)
            M = symmetric(sandwich(from_moment, M) + sandwich(from_noises, noises))
