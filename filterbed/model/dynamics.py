"""The forms in which a scenario can give a plant's motion, each brought to the same one: a step."""

import functools
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array, sandwich
from filterbed.model.code import FunctionPlan
from filterbed.model.continuous import Discretised, discretise
from filterbed.model.formula import Formula
from filterbed.model.function import StateFunction
from filterbed.model.plan import PlantPlan
from filterbed.model.python_function import Programs, PythonFunction, Signature
from filterbed.model.time_varying import Derived, Undefined, Varying, varying_or_none

_STEPS_OF_NOISE = 1e4  # a state's scale is at most as far as its noise takes it in so many steps


class Dynamics(NamedTuple):
    """x(k+1) = (A x or f(k, x)) + input + B w. For a nonlinear plant in continuous time, these are still rates."""

    A: Varying
    f: StateFunction | None  # None if the plant is linear, however it was written
    input: Varying | None
    B: Varying
    Q: Varying


def dynamics_of(plan: PlantPlan, programs: Programs) -> Dynamics:
    n = len(plan.states)
    dynamics = Dynamics(Varying(plan.A), None, varying_or_none(plan.input), Varying(plan.B), Varying(plan.Q))
    no_A = Undefined((n, n), "a nonlinear plant has no matrix A; plant.linearise(k, x) gives its Jacobian")
    if isinstance(plan.f, FunctionPlan):
        signature = Signature(plan.states, scales_of(plan), n, () if plan.continuous else plan.angles)
        return dynamics._replace(A=no_A, f=PythonFunction("plant.f", plan.f, programs, signature))
    if plan.f is not None:
        formula = Formula("plant.f", plan.f, plan.states)
        if not formula.is_linear:
            return dynamics._replace(A=no_A, f=formula)
        dynamics = _with_the_matrices_of(formula, dynamics)
    if plan.continuous:
        return _discretised(dynamics, plan.continuous)
    return dynamics


def scales_of(plan: PlantPlan) -> Array:
    """[state]: a size over which a smooth model hardly bends. A vague P0 must not make it huge."""
    noise = sandwich(Varying(plan.B)(0), Varying(plan.Q)(0)).diagonal() * (plan.continuous or 1)
    variances = np.array([Varying(plan.P0)(0).diagonal(), _STEPS_OF_NOISE * noise])
    least = np.sqrt(np.where(variances > 0, variances, np.inf).min(axis=0))
    start = np.abs(Varying(plan.x0)(0))
    has_only_a_start = np.isinf(least) & (start > 0)  # and no variance of either kind
    result: Array = np.minimum(np.where(has_only_a_start, start, least), 1)
    return result


def near_the_start(plant: PlantPlan) -> Array:
    """A little off x0, which often lies on a node or on a line of symmetry."""
    n = len(plant.states)
    result: Array = Varying(plant.x0)(0) + 0.1 * scales_of(plant) * np.sin(np.arange(1, n + 1))
    return result


def _with_the_matrices_of(formula: Formula, dynamics: Dynamics) -> Dynamics:
    origin = np.zeros(dynamics.A.shape[0])
    given = dynamics.input or Varying(origin.tolist())
    A = Derived(lambda k: formula.linearise(k, origin).jacobian, formula.varies)
    offset = Derived(lambda k: formula.value(k, origin) + given(k), formula.varies or given.varies)
    has_an_offset = offset.varies or offset(0).any()
    return dynamics._replace(A=A, input=offset if has_an_offset else None)


def _discretised(rates: Dynamics, period: float) -> Dynamics:
    A, _, u, B, Q = rates
    varies = A.varies or B.varies or Q.varies

    @functools.lru_cache(maxsize=128)
    def at(k: int) -> Discretised:
        return discretise(A(k), sandwich(B(k), Q(k)), period)

    step_input = None
    if u is not None:
        input_gain = Derived(lambda k: at(k).input_gain, A.varies)
        step_input = Derived(lambda k: input_gain(k) @ u(k), A.varies or u.varies)
    identity = Varying(np.eye(A.shape[0]).tolist())
    return Dynamics(
        Derived(lambda k: at(k).A, A.varies), None, step_input, identity, Derived(lambda k: at(k).Q, varies)
    )
