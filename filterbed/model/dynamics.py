"""Converts each way of writing the plant's dynamics (matrix, expressions, Python, continuous time) to one form."""

import functools
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array, sandwich
from filterbed.model.code_plan import FunctionPlan
from filterbed.model.continuous import Discretised, discretise
from filterbed.model.finite_differences import StateScales
from filterbed.model.formula import Formula
from filterbed.model.plan import PlantPlan
from filterbed.model.python_function import Programs, PythonFunction, Signature
from filterbed.model.state_function import StateFunction
from filterbed.model.time_varying import Derived, Undefined, Varying, varying_or_none

_RANDOM_WALK_STEPS = 1e4  # a state's scale is at most the deviation of its random walk after this many steps


class Dynamics(NamedTuple):
    """x(k+1) = (A x or f(k, x)) + input + B w. For a nonlinear plant in continuous time, these are still rates."""

    A: Varying
    f: StateFunction | None  # None if the plant is linear, however it was written
    input: Varying | None
    B: Varying
    Q: Varying


def build_dynamics(plan: PlantPlan, programs: Programs) -> Dynamics:
    """Expressions that are linear become a matrix, and a linear plant in continuous time is discretised."""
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
        dynamics = _with_linear_formula(formula, dynamics)
    if plan.continuous:
        return _discretised(dynamics, plan.continuous)
    return dynamics


def scales_of(plan: PlantPlan) -> StateScales:
    """The scales that x0, P0 and the process noise imply. `smooth` is at most 1, even if P0 is huge."""
    noise = sandwich(Varying(plan.B)(0), Varying(plan.Q)(0)).diagonal() * (plan.continuous or 1)
    initial = Varying(plan.P0)(0).diagonal()
    variances = np.array([initial, _RANDOM_WALK_STEPS * noise])
    deviation = np.sqrt(np.where(variances > 0, variances, np.inf).min(axis=0))
    x0 = Varying(plan.x0)(0)
    has_only_x0 = np.isinf(deviation) & (x0 != 0)  # neither an initial variance nor process noise
    smooth = np.minimum(np.where(has_only_x0, np.abs(x0), deviation), 1)
    test_point = x0 + 0.1 * smooth * np.sin(np.arange(1, len(x0) + 1))
    return StateScales(test_point, smooth, spread=np.maximum(smooth, np.sqrt(initial + noise)))


def near_initial_state(plant: PlantPlan) -> Array:
    return scales_of(plant).test_point


def _with_linear_formula(formula: Formula, dynamics: Dynamics) -> Dynamics:
    """Take A from the Jacobian of an affine formula, and add the formula's constant term to the input."""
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
