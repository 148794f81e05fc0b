"""Discretises the continuous-time plant dx/dt = f(k, x) + u + white noise with the spectral density G.

The step number k, and with it the input u, is constant within a step (zero-order hold).
"""

import math
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array, product, sandwich, symmetric
from filterbed.model.state_function import StateFunction

_TAYLOR_TERMS = 30  # at most, after the 2n that may be needed to reach every entry of Q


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
    """Discretise a linear plant exactly: by Taylor series over a short interval h, which is then doubled repeatedly.

        Φ = Σ (A h)ʲ / j!        Γ = h Σ (A h)ʲ / (j + 1)!        Q = h Σ Lʲ(G) / (j + 1)!,  L(X) = (A X + X A') h

    The result does not depend on the units of the states. A library's matrix exponential does, because it measures its
    error by a norm. Here h comes from eigenvalues, and each entry has to converge by itself.
    """
    n = len(A)
    fastest_rate = np.abs(np.linalg.eigvals(np.abs(A))).max()  # the least norm that A has in any units
    doublings = math.ceil(math.log2(max(1, 2 * fastest_rate * period)))
    h = period / 2**doublings
    terms = sums = np.array([np.eye(n), h * np.eye(n), h * G])
    for j in range(1, 2 * n + _TAYLOR_TERMS):
        terms = A * h @ terms
        terms[2] += terms[2].T
        terms /= np.array([j, j + 1, j + 1])[:, None, None]
        if (sums + terms == sums).all():
            break
        sums = sums + terms
    Phi, Gamma, Q = sums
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
