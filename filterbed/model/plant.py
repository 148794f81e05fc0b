"""The mathematics of the plant.

`step` and `linearise` are the dynamics, for the simulation and the filters alike. Read `A` only in a formula that
holds for linear plants alone, such as a paper's design of gains that needs no data.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import count
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array, apply, diagonal, outer, read_only, sandwich, symmetric, tabulated
from filterbed.model.pairs import Estimate, Linearisation
from filterbed.model.plan import PlantPlan
from filterbed.model.varying import Varying


class Nonlinearity(NamedTuple):
    """f += d Σ c_j |x_j| η_j, where each η_j has this variance."""

    direction: Varying  # d
    weights: Varying  # c
    variance: float


class Multiplicative(NamedTuple):
    """f += ξ G x, where ξ has this variance."""

    G: Varying
    variance: float


class _CovarianceMaps(NamedTuple):
    """The two linear maps between symmetric matrices that a prediction needs."""

    carried: Callable[[Array], Array]  # P -> A P A' + F(P)
    state_noise: Callable[[Array], Array]  # X -> F(X)


class Plant:
    """x(k+1) = A x + f + B w, where w has the covariance Q and f is noise that grows with the state.

    States are [..., state] and covariances [..., state, state], with or without a leading trial axis.
    """

    def __init__(self, plan: PlantPlan) -> None:
        self.states = list(plan.states)
        self.size = len(self.states)
        self.A = Varying(plan.A)
        self.B = Varying(plan.B)
        self.Q = Varying(plan.Q)
        self.x0 = Varying(plan.x0)(0)
        self.P0 = Varying(plan.P0)(0)
        self.nonlinearity = [
            Nonlinearity(Varying(term.direction), Varying(term.weights), float(term.variance))
            for term in plan.nonlinearity
        ]
        self.multiplicative = [Multiplicative(Varying(term.G), float(term.variance)) for term in plan.multiplicative]
        self._constant_noise: Array | None = None
        if not (self.B.varies or self.Q.varies):
            self._constant_noise = read_only(sandwich(self.B(0), self.Q(0)))

    def step(self, k: int, x: Array) -> Array:
        """Where the state x of step k goes without noise."""
        return apply(self.A(k), x)

    def linearise(self, k: int, x: Array) -> Linearisation:
        """`step` and its Jacobian."""
        return Linearisation(self.step(k, x), self.A(k))

    def additive_noise(self, k: int) -> Array:
        """B Q B'."""
        if self._constant_noise is not None:
            return self._constant_noise
        return sandwich(self.B(k), self.Q(k))

    def state_noise(self, k: int, second_moment: Array) -> Array:
        """F(X) = Σ variance d d' tr(diag(c²) X) + Σ variance G X G': the covariance of f, given X = E[x x']."""
        total = np.zeros(second_moment.shape)
        for d, c, variance in self.nonlinearity:
            power = diagonal(second_moment).dot(variance * c(k) ** 2)
            total += np.multiply.outer(power, outer(d(k)))
        for G, variance in self.multiplicative:
            total += variance * sandwich(G(k), second_moment)
        return total

    def noise(self, k: int, second_moment: Array) -> Array:
        """W(X) = B Q B' + F(X)."""
        return self.additive_noise(k) + self.state_noise(k, second_moment)

    def predict(self, k: int, x: Array, P: Array) -> Estimate:
        """An estimate of step k, carried to step k + 1. Its covariance is A P A' + W(P + x x')."""
        next_x, A = self.linearise(k, x)
        maps = self._constant_maps or self._maps(k, A)
        next_P = maps.carried(P) + self.additive_noise(k)
        if self.nonlinearity or self.multiplicative:
            next_P += maps.state_noise(outer(x))
        return Estimate(next_x, symmetric(next_P))

    def second_moments(self) -> Iterator[Array]:
        """E[x x'] at steps 0, 1, 2, ..., given no readings."""
        X = self.P0 + outer(self.x0)
        for k in count():
            yield X
            X = symmetric(sandwich(self.A(k), X) + self.noise(k, X))

    def _maps(self, k: int, A: Array) -> _CovarianceMaps:
        def carried(P: Array) -> Array:
            return sandwich(A, P) + self.state_noise(k, P)

        return _CovarianceMaps(carried, partial(self.state_noise, k))

    @cached_property
    def _constant_maps(self) -> _CovarianceMaps | None:
        """The maps worked out once, if they are the same at every step and state."""
        parts = [self.A]
        parts += [term.direction for term in self.nonlinearity]
        parts += [term.weights for term in self.nonlinearity]
        parts += [term.G for term in self.multiplicative]
        if any(part.varies for part in parts):
            return None
        maps = self._maps(0, self.linearise(0, self.x0).jacobian)
        return _CovarianceMaps(tabulated(maps.carried, self.size), tabulated(maps.state_noise, self.size))
