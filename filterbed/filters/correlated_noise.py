"""Wen, Wen, Roberts and Cai: Distributed filtering for a class of discrete-time systems over wireless sensor
networks. Equation numbers are the paper's.

Each node sends its reading z and its innovation ν = z - ρ̄ H x. With its own and those received stacked:

    x⁺ = x + K ν                K = E[e ν'] E[ν ν']⁻¹                           (5), (25)
    B ŵ = J z                   J = E[B w z'] E[z z']⁻¹                         (14), (16)
    x(k+1) = A x⁺ + B ŵ                                                         (4)

Its (17) leaves the signal out of E[z z'], and (12) and (13) drop cross terms. Here the second moment of the state and
of all nodes' errors e is propagated exactly. With the noises z - ρ̄ H x of all readings stacked in r, and L = I - K ρ̄H:

    x(k+1) = A x + f + B w
    e(k+1) = A (L e - K r) + f + B w - J (ρ̄ H x + r)
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from filterbed.filters.base import Packet
from filterbed.filters.guarantees.conditions import RANDOM_GAINS, Condition
from filterbed.filters.numerics.joint_gain_design import JointFilter
from filterbed.linalg import Array, apply, block_diagonal, outer, sandwich, symmetric
from filterbed.model.array_types import Estimate


class _CorrelatedDesign(NamedTuple):
    K: Array  # [state, all components]
    J: Array  # [state, all components]
    covariance: Array  # [state, state]


class CorrelatedNoise(JointFilter[_CorrelatedDesign]):
    """Wen, Wen, Roberts and Cai: correlated noises and missed detections."""

    sends = needs = ("reading", "innovation")
    _guaranteed_under = RANDOM_GAINS | {Condition.CORRELATION, Condition.SAMPLING}

    def message(self, k: int, y: Array) -> dict[str, Array]:
        self._z = y - self.sensor.bias(k)
        self._innovation = self._z - self.sensor.mean_gain * apply(self.sensor.H(k), self.x)
        return {"reading": self._z, "innovation": self._innovation}

    def update(self, k: int, y: Array, packets: list[Packet]) -> Estimate:
        K, J, covariance = next(self._designs)
        readings = self._stack_components(k, self._z, packets, "reading")
        innovations = self._stack_components(k, self._innovation, packets, "innovation")
        self._expected_noise = apply(J, readings)  # (14)
        return Estimate(self.x + apply(K, innovations), self._broadcast_to_trials(covariance))  # (5)

    def predict(self, k: int) -> Estimate:
        next_x = self.plant.step(k, self.x) + self._expected_noise  # (4)
        return Estimate(next_x, self.P)  # the next P comes from the design

    def _initial_second_moment(self) -> Array:
        """The second moment of [x; e] at step 0."""
        joint, plant = self._joint, self.plant
        cross = np.tile(plant.P0, joint.nodes) + np.outer(plant.x0, joint.initial_error_mean())  # E[x e']
        return np.block([[plant.P0 + outer(plant.x0), cross], [cross.T, joint.initial_error_moment()]])

    def _design(self) -> Iterator[_CorrelatedDesign]:
        joint, plant, own = self._joint, self.plant, self._own_rows
        n = plant.size
        moment = self._initial_second_moment()
        for k in range(joint.model.steps):
            X = moment[:n, :n]
            P = moment[n:, n:]
            error_H = block_diagonal(joint.mean_H(k))
            state_H = np.vstack(joint.mean_H(k))
            noises = joint.model.joint_effect(k, joint.model.nodes)  # the covariance of [B w; r]
            noises[n:, n:] += joint.fading_noise(k, X)
            S = noises[:n, n:]
            R = noises[n:, n:]

            K = joint.regression(k, P @ error_H.T, error_H, P, R, X)  # (25)
            J = joint.regression(k, np.tile(S, (joint.nodes, 1)), state_H, X, R, X)  # (16), with all of E[z z']
            L = np.eye(len(P)) - K @ error_H
            yield _CorrelatedDesign(K[own], J[own], symmetric(sandwich(L[own], P) + sandwich(K[own], R)))

            # The next [x; e] is linear in this one, in f + B w and in r.
            A = joint.transition(k)
            from_moment = np.block([[plant.A(k), np.zeros((n, len(P)))], [-J @ state_H, A @ L]])
            from_plant_noise = np.tile(np.eye(n), (joint.nodes + 1, 1))
            from_reading_noise = np.vstack([np.zeros(S.shape), -A @ K - J])
            from_noises = np.hstack([from_plant_noise, from_reading_noise])
            noises[:n, :n] += plant.state_noise(k, X)
            moment = symmetric(sandwich(from_moment, moment) + sandwich(from_noises, noises))
