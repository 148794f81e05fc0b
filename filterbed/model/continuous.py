"""Discretises the continuous-time plant dx/dt = f(k, x) + u + white noise with the spectral density G.

The step number k, and with it the input u, is constant within a step (zero-order hold).
"""

import math
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array, product, sandwich, symmetric
from filterbed.model.state_function import StateFunction


class Discretised(NamedTuple):
    """The discrete-time matrices of a linear plant, for the period T."""

    A: Array  # exp(A T)
    input_gain: Array  # ∫ exp(A t) dt
    Q: Array  # ∫ exp(A t) G exp(A' t) dt


class Transition(NamedTuple):
    """One step of the plant, from one state or from one state per trial."""

    value: Array  # [..., state]
    jacobian: Array  # [..., state, state]
    noise: Array  # [..., state, state]: the process noise covariance of the step


def discretise(A: Array, G: Array, period: float) -> Discretised:
    """Discretise a linear plant exactly, by Van Loan's method.

    The block exponential contains exp(-A t), which overflows for a fast stable mode. So it is computed over a short
    interval, which is then doubled repeatedly.
    """
    from scipy.linalg import expm

    n = len(A)
    doublings = math.ceil(math.log2(max(1, np.abs(A).sum(axis=1).max() * period)))
    scale = np.abs(G).max() or 1  # normalises G, so that its units do not affect the accuracy of expm
    zero = np.zeros((n, n))
    blocks = np.block([[A, G / scale, np.eye(n)], [zero, -A.T, zero], [zero, zero, zero]])
    Phi, Q_by_Phi, Gamma = np.hsplit(expm(blocks * (period / 2**doublings))[:n], 3)
    Q = scale * Q_by_Phi @ Phi.T
    with np.errstate(all="ignore"):
        for _ in range(doublings):
            Phi, Gamma, Q = Phi @ Phi, Gamma + Phi @ Gamma, Q + sandwich(Phi, Q)
    return Discretised(Phi.copy(), Gamma.copy(), symmetric(Q))


class RungeKutta:
    """The classical fourth-order integrator. Its step size is fixed, so no trial depends on others in its batch."""

    def __init__(self, rate: StateFunction, period: float, substeps: int) -> None:
        """`substeps` must be even, for Simpson's rule."""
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
        """Integrate the state, its Jacobian and the process noise over one step.

        The noise is ∫ Φ G Φ' dt, where Φ is the transition matrix from t to the end of the step. Simpson's rule has
        positive weights, so the result is positive semidefinite.
        """
        Phi = np.eye(len(G))
        Q = self._h / 3 * G
        for substep in range(1, self._substeps + 1):
            x, substep_jacobian = self._substep(k, x, u)
            weight = 4 if substep % 2 else 2
            if substep == self._substeps:
                weight = 1
            Phi = product(substep_jacobian, Phi)
            Q = sandwich(substep_jacobian, Q) + weight * self._h / 3 * G
        return Transition(x, Phi, symmetric(Q))

    def _substep(self, k: int, x: Array, u: Array) -> tuple[Array, Array]:
        """One substep of `step`, and its Jacobian by the chain rule through the four stages."""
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
