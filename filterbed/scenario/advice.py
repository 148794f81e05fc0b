"""Warnings about a scenario that is valid but probably not what its author wants."""

import numpy as np

from filterbed.errors import brief
from filterbed.filters.conditions import conditions
from filterbed.filters.suitability import caveats
from filterbed.linalg import Array
from filterbed.model.model import Model

_LONGEST_HORIZON = 2000  # steps over which observability is judged


def advice(model: Model) -> list[str]:
    notes = []
    rank = _observable_rank(model)
    if rank < model.plant.size:
        notes.append(f"the plant is unobservable: all sensors together see {rank} of its {model.plant.size} dimensions")

    hear_nobody = [node for node in model.nodes if not model.incoming[node]]
    alone = [model.names[node] for node in hear_nobody if not model.outgoing[node]]
    deaf = [model.names[node] for node in hear_nobody if model.outgoing[node]]
    if alone and len(model.nodes) > 1:
        notes.append(f"isolated, with no link in or out: node {brief(alone)}")
    if deaf:
        notes.append(f"isolated on the receiving side, with no link in: node {brief(deaf)}")

    too_late = [fault.label for fault in model.faults if fault.start >= model.steps]
    if too_late:
        notes.append(f"the run ends before these faults start: {brief(too_late)}")
    return notes + caveats(model, conditions(model))


def _observable_rank(model: Model) -> int:
    """The rank of the readings of the first steps, as a function of x(0), linearised near x0."""
    plant = model.plant
    n = plant.size
    longest_cycle = max(
        sensor.every * sensor.size for sensor in model.sensors
    )  # until every component has had its turn
    horizon = min(model.steps, _LONGEST_HORIZON, 20 + 2 * n * longest_cycle)
    x = plant.x0 + np.sqrt(plant.P0.diagonal()) * np.sin(np.arange(1, n + 1))  # off any line of symmetry
    seen = np.zeros((0, n))  # orthonormal directions of x(0), as rows
    transition = np.eye(n)  # from step 0 to step k
    for k in range(horizon):
        rows = [sensor.mean_gain * sensor.linearise(k, x).jacobian[sensor.released(k)] for sensor in model.sensors]
        seen = _widened(seen, np.vstack(rows) @ transition)
        if len(seen) == n:
            break
        transition = plant.linearise(k, x).jacobian @ transition
        transition /= np.abs(transition).max() or 1  # only its directions matter, and it must not overflow
    return len(seen)


def _widened(basis: Array, rows: Array) -> Array:
    """An orthonormal basis of what the two span together."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    directions = np.vstack([basis, rows / np.where(lengths > 0, lengths, 1)])
    if not len(directions):
        return basis
    _, sizes, axes = np.linalg.svd(directions, full_matrices=False)
    widened: Array = axes[sizes > 1e-9]
    return widened
