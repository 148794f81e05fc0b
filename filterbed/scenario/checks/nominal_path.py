"""Checks the model along the nominal path, which is the plant's trajectory from x0 without noise.

The plant and the sensors must be defined all along it, and the sensors together should observe the whole state.
"""

from collections.abc import Iterator

import numpy as np

from filterbed.diagnostics import Code, Diagnostic
from filterbed.errors import ModelError
from filterbed.linalg import HUGE, Array
from filterbed.model.model import Model
from filterbed.model.sensor import Sensor
from filterbed.protocol.codec import to_array

_MAX_HORIZON = 2000  # steps
_MAX_READINGS = 40_000  # along one path
# Singular values below these count as zero, with exact Jacobians and with numerical ones.
_EXACT_RANK_TOLERANCE = 1e-9
_NUMERICAL_RANK_TOLERANCE = 1e-6


def check_nominal_path(model: Model) -> list[Diagnostic]:
    with np.errstate(all="ignore"):
        try:
            _evaluate_sensors(model)
            return _check_observability(model)
        except ModelError as error:
            return [Diagnostic(Code.MODEL_UNDEFINED, f"on the plant's path without noise, {error}")]


def _is_state_dependent(model: Model) -> bool:
    return not model.is_linear or any(sensor.view or sensor.R_at_a_state for sensor in model.sensors)


def _horizon(model: Model) -> int:
    longest_cycle = max(sensor.every * sensor.size for sensor in model.sensors)  # to send each component once
    steps = 20 + 2 * model.plant.size * longest_cycle
    if _is_state_dependent(model):
        steps = max(steps, _MAX_READINGS // len(model.nodes))
    return min(model.steps, _MAX_HORIZON, steps)


def _path(model: Model, x: Array) -> Iterator[tuple[int, Array]]:
    """Yield each step and its nominal state. Values from a truth table replace what the model predicts."""
    table = model.plan.truth_table
    rows = to_array(table.truth, (table.rows, -1)) if table else None
    must_propagate = _is_state_dependent(model)
    for k in range(_horizon(model)):
        if rows is not None:
            x = np.where(np.isnan(rows[k]), x, rows[k])
        if not (np.abs(x) < HUGE).all():
            return
        yield k, x
        if must_propagate:
            x = model.plant.step(k, x)


def _sensors_in_view(model: Model, k: int, x: Array) -> Iterator[Sensor]:
    return (sensor for sensor in model.sensors if sensor.view is None or sensor.view.value(k, x)[0])


def _evaluate_sensors(model: Model) -> None:
    if _is_state_dependent(model):
        for k, x in _path(model, model.plant.x0):
            for sensor in _sensors_in_view(model, k, x):
                sensor.signal(k, x)
                sensor.R(k, x)


def _check_observability(model: Model) -> list[Diagnostic]:
    plant = model.plant
    n = plant.size
    rank = _observable_rank(model, plant.x0)
    if rank == n:
        return []
    seen = f"all sensors together see {rank} of its {n} dimensions"
    if not _is_state_dependent(model):
        return [Diagnostic(Code.UNOBSERVABLE, f"the plant is unobservable: {seen}", "plant")]
    perturbed = plant.x0 + np.sqrt(plant.P0.diagonal()) * np.sin(np.arange(1, n + 1))  # breaks any symmetry
    try:
        is_observable_nearby = _observable_rank(model, perturbed) == n
    except ModelError:
        is_observable_nearby = False
    ending = "; it is observable near that path, so another x0 may help" if is_observable_nearby else ""
    return [
        Diagnostic(
            Code.UNOBSERVABLE,
            f"the plant is unobservable along its path from x0 without noise: {seen}{ending}",
            "plant",
        )
    ]


def _observable_rank(model: Model, start: Array) -> int:
    """Return the rank of the observability matrix along the path from `start`.

    States in very different units can hide a direction below the tolerance. So a deficient rank is computed again, with
    each state in units of its initial standard deviation, or else that of its process noise.
    """
    plant = model.plant
    rank = _rank_in_units(model, start, np.ones(plant.size))
    if rank == plant.size:
        return rank
    initial = plant.P0.diagonal()
    deviations = np.sqrt(np.where(initial > 0, initial, plant.additive_noise(0, start).diagonal()))
    if np.ptp(deviations) == 0:
        return rank
    return max(rank, _rank_in_units(model, start, np.where(deviations > 0, deviations, 1)))


def _rank_in_units(model: Model, start: Array, units: Array) -> int:
    plant = model.plant
    is_approximate = model.plan.functions() or plant.integrator
    tolerance = _NUMERICAL_RANK_TOLERANCE if is_approximate else _EXACT_RANK_TOLERANCE
    basis = np.zeros((0, plant.size))  # [direction, state]: an orthonormal basis of the observable subspace
    transition = np.diag(units)  # from step 0, in those units, to step k
    for k, x in _path(model, start):
        rows = [
            each.mean_gain * each.linearise(k, x).jacobian[each.released(k)] for each in _sensors_in_view(model, k, x)
        ]
        if rows:
            basis = _extended_basis(basis, np.vstack(rows) @ transition, tolerance)
        if len(basis) == plant.size:
            break
        transition = plant.linearise(k, x).jacobian @ transition
        transition /= np.abs(transition).max() or 1  # only its directions matter, and it must not overflow
    return len(basis)


def _extended_basis(basis: Array, rows: Array, tolerance: float) -> Array:
    """Return an orthonormal basis, as [direction, state], of the space that `basis` and `rows` span together."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    directions = np.vstack([basis, rows / np.where(lengths > 0, lengths, 1)])
    if not len(directions):
        return basis
    _, singular_values, axes = np.linalg.svd(directions, full_matrices=False)
    extended: Array = axes[singular_values > tolerance]
    return extended
