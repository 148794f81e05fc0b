"""The mathematics of the plant.

`step` and `linearise` define the dynamics, for both the simulation and the filters. Use `A` only in a formula that is
limited to linear plants, such as a paper's offline gain design.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import count
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array, apply, diagonal, outer, read_only, sandwich, symmetric, tabulated, wrapped
from filterbed.model.array_types import Estimate, Linearisation
from filterbed.model.continuous import Integrator, Transition
from filterbed.model.dynamics import build_dynamics
from filterbed.model.plan import PlantPlan
from filterbed.model.python_function import Programs
from filterbed.model.time_varying import Derived, Undefined, Varying
from filterbed.model.unscented import unscented_transform


class Nonlinearity(NamedTuple):
    """A stochastic nonlinearity: g += d Σ c_j |x_j| η_j, where each η_j has this variance."""

    direction: Varying  # d
    weights: Varying  # c
    variance: float


class Multiplicative(NamedTuple):
    """Multiplicative noise: g += ξ G x, where ξ has this variance."""

    G: Varying
    variance: float


class _CovarianceMaps(NamedTuple):
    """The two linear maps between symmetric matrices that a prediction needs."""

    propagate: Callable[[Array], Array]  # P -> A P A' + F(P)
    state_noise: Callable[[Array], Array]  # X -> F(X)


class Plant:
    """x(k+1) = step(k, x) + g + B w, where w has the covariance Q and g is state-dependent noise.

    States are [..., state] and covariances [..., state, state], with or without a leading trial axis.
    """

    def __init__(self, plan: PlantPlan, programs: Programs) -> None:
        self.states = list(plan.states)
        self.size = len(self.states)
        self.angles = list(plan.angles)
        self.x0 = Varying(plan.x0)(0)
        self.P0 = Varying(plan.P0)(0)
        self.nonlinearity = [
            Nonlinearity(Varying(term.direction), Varying(term.weights), float(term.variance))
            for term in plan.nonlinearity
        ]
        self.multiplicative = [Multiplicative(Varying(term.G), float(term.variance)) for term in plan.multiplicative]

        self.A, self.f, u, self.B, self.Q = build_dynamics(plan, programs)
        self.is_linear = self.f is None
        self.has_an_input = u is not None
        self.input = u or Varying([0.0] * self.size)
        self._constant_noise: Array | None = None
        if not (self.B.varies or self.Q.varies):
            self._constant_noise = read_only(sandwich(self.B(0), self.Q(0)))

        self.integrator: Integrator | None = None  # if set, the process noise depends on the state
        if self.f and plan.continuous:
            self.integrator = Integrator(self.f, plan.continuous, plan.substeps)
            B, Q = self.B, self.Q
            self.noise_density = Derived(lambda k: sandwich(B(k), Q(k)), B.varies or Q.varies)
            self._constant_noise = None
            self.B = Varying(np.eye(self.size).tolist())
            self.Q = Undefined(self.B.shape, "the noise of this plant depends on the state: call plant.noise(k, X, x)")

    @property
    def whole(self) -> "Plant":
        """The plant with all its states, even for a node that estimates only some."""
        return self

    def step(self, k: int, x: Array) -> Array:
        """The noise-free state at step k + 1, given the state x at step k."""
        if self.integrator:
            return self.integrator.step(k, np.asarray(x), self.input(k))
        if self.f:
            return self._add_input(k, self.f.value(k, x))
        return self._add_input(k, apply(self.A(k), x))

    def linearise(self, k: int, x: Array) -> Linearisation:
        """`step` and its Jacobian."""
        if self.integrator:
            return Linearisation(*self.transition(k, x)[:2])
        if self.f:
            value, jacobian = self.f.linearise(k, x)
            return Linearisation(self._add_input(k, value), jacobian)
        return Linearisation(self.step(k, x), self.A(k))

    def transition(self, k: int, x: Array) -> Transition:
        """`linearise` and `additive_noise` together, since in continuous time one integration gives both."""
        if self.integrator:
            return self.integrator.transition(k, np.asarray(x), self.input(k), self.noise_density(k))
        return Transition(*self.linearise(k, x), self.additive_noise(k))

    def difference(self, x: Array, other: Array) -> Array:
        """x - other, with angles wrapped to ±π."""
        return wrapped(x - other, self.angles)

    def additive_noise(self, k: int, x: Array | None = None) -> Array:
        """B Q B'. Only a nonlinear plant in continuous time needs x."""
        if self._constant_noise is not None:
            return self._constant_noise
        if self.integrator and x is not None:
            return self.transition(k, x).noise
        return sandwich(self.B(k), self.Q(k))

    def state_noise(self, k: int, second_moment: Array) -> Array:
        """F(X) = Σ variance d d' tr(diag(c²) X) + Σ variance G X G': the covariance of g, given X = E[x x']."""
        total = np.zeros(second_moment.shape)
        for d, c, variance in self.nonlinearity:
            power = diagonal(second_moment).dot(variance * c(k) ** 2)
            total += np.multiply.outer(power, outer(d(k)))
        for G, variance in self.multiplicative:
            total += variance * sandwich(G(k), second_moment)
        return total

    def noise(self, k: int, second_moment: Array, x: Array | None = None) -> Array:
        """W(X) = B Q B' + F(X). Only a nonlinear plant in continuous time needs x."""
        return self.additive_noise(k, x) + self.state_noise(k, second_moment)

    def predict(self, k: int, x: Array, P: Array, unscented: bool = False) -> Estimate:
        """Predict step k + 1 from an estimate of step k. The new covariance is A P A' + W(P + x x')."""
        if unscented and not self.is_linear:
            angles = [] if self.integrator else self.angles  # an integrator never wraps them
            next_x, A, residual_covariance = unscented_transform(partial(self.step, k), x, P, angles)
            noise = residual_covariance + self.additive_noise(k, x)
        else:
            next_x, A, noise = self.transition(k, x)
        maps = self._constant_maps or self._maps(k, A)
        next_P = maps.propagate(P) + noise
        if self.nonlinearity or self.multiplicative:
            next_P += maps.state_noise(outer(x))
        return Estimate(next_x, symmetric(next_P))

    def second_moments(self) -> Iterator[Array]:
        """Yield the open-loop E[x x'] at steps 0, 1, 2, ... Valid only for a linear plant with no input."""
        X = self.P0 + outer(self.x0)
        for k in count():
            yield X
            X = symmetric(sandwich(self.A(k), X) + self.noise(k, X))

    def _add_input(self, k: int, x: Array) -> Array:
        if self.has_an_input:
            x = x + self.input(k)
        return x

    def _maps(self, k: int, A: Array) -> _CovarianceMaps:
        def propagate(P: Array) -> Array:
            if not (self.nonlinearity or self.multiplicative):
                return sandwich(A, P)
            return sandwich(A, P) + self.state_noise(k, P)

        return _CovarianceMaps(propagate, partial(self.state_noise, k))

    @cached_property
    def _constant_maps(self) -> _CovarianceMaps | None:
        """The precomputed maps, or None if they depend on the step or the state."""
        parts = [self.A]
        parts += [term.direction for term in self.nonlinearity]
        parts += [term.weights for term in self.nonlinearity]
        parts += [term.G for term in self.multiplicative]
        if not self.is_linear or any(part.varies for part in parts):
            return None
        maps = self._maps(0, self.linearise(0, self.x0).jacobian)
        return _CovarianceMaps(tabulated(maps.propagate, self.size), tabulated(maps.state_noise, self.size))
