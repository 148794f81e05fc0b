"""From rates to steps. Within a step k is held, and with it the input: dx/dt = f(k, x) + u + noise of the density G."""

import math
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array, product, sandwich, symmetric
from filterbed.model.function import StateFunction


class Discretised(NamedTuple):
    A: Array  # exp(A T)
    input_gain: Array  # ∫ exp(A t) dt
    Q: Array  # ∫ exp(A t) G exp(A' t) dt


class Transition(NamedTuple):
    """A step of a plant, from one state or from one for each trial."""

    value: Array  # [..., state]
    jacobian: Array  # [..., state, state]
    noise: Array  # the covariance that the step adds: [..., state, state]


def discretise(A: Array, G: Array, period: float) -> Discretised:
    """Exactly, by Van Loan's block matrix.

    That holds exp(-A t), which a fast stable mode would overflow. So it is taken over a short time, and then doubled.
    """
    from scipy.linalg import expm

    n = len(A)
    doublings = math.ceil(math.log2(max(1, np.abs(A).sum(axis=1).max() * period)))
    size = np.abs(G).max() or 1  # so that G's units do not steer the exponential
    zero = np.zeros((n, n))
    blocks = np.block([[A, G / size, np.eye(n)], [zero, -A.T, zero], [zero, zero, zero]])
    Phi, Q_by_Phi, Gamma = np.hsplit(expm(blocks * (period / 2**doublings))[:n], 3)
    Q = size * Q_by_Phi @ Phi.T
    with np.errstate(all="ignore"):
        for _ in range(doublings):
            Phi, Gamma, Q = Phi @ Phi, Gamma + Phi @ Gamma, Q + sandwich(Phi, Q)
    return Discretised(Phi.copy(), Gamma.copy(), symmetric(Q))


class RungeKutta:
    """The classical method of order 4. Its substeps are fixed, so that no trial depends on those beside it."""

    def __init__(self, rate: StateFunction, period: float, substeps: int) -> None:
        """`substeps` is even, for Simpson's rule."""
        self._rate = rate
        self._substeps = substeps
        self._h = period / substeps

    def step(self, k: int, x: Array, u: Array) -> Array:
        f, h = self._rate.value, self._h
        for _ in range(self._substeps):
            a = f(k, x) + u
            b = f(k, x + h / 2 * a) + u
            c = f(k, x + h / 2 * b) + u
            d = f(k, x + h * c) + u
            x = x + h / 6 * (a + 2 * b + 2 * c + d)
        return x

    def transition(self, k: int, x: Array, u: Array, G: Array) -> Transition:
        """The noise is ∫ Φ G Φ' dt, where Φ carries each instant to the step's end. Simpson keeps it positive."""
        Phi = np.eye(len(G))
        Q = self._h / 3 * G
        for substep in range(1, self._substeps + 1):
            x, over_the_substep = self._substep(k, x, u)
            weight = 4 if substep % 2 else 2
            if substep == self._substeps:
                weight = 1
            Phi = product(over_the_substep, Phi)
            Q = sandwich(over_the_substep, Q) + weight * self._h / 3 * G
        return Transition(x, Phi, symmetric(Q))

    def _substep(self, k: int, x: Array, u: Array) -> tuple[Array, Array]:
        """As in `step`, with the Jacobian of each stage beside it."""
        linearise, h = self._rate.linearise, self._h
        a, A = linearise(k, x)
        b, B = linearise(k, x + h / 2 * (a + u))
        B = B + h / 2 * product(B, A)
        c, C = linearise(k, x + h / 2 * (b + u))
        C = C + h / 2 * product(C, B)
        d, D = linearise(k, x + h * (c + u))
        D = D + h * product(D, C)
        next_x = x + h * u + h / 6 * (a + 2 * b + 2 * c + d)
        jacobian = np.eye(x.shape[-1]) + h / 6 * (A + 2 * B + 2 * C + D)
        return next_x, jacobian
