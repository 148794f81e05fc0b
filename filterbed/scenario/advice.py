"""Warnings about a scenario that is valid but probably not what its author wants."""

import numpy as np

from filterbed.errors import brief
from filterbed.filters.conditions import conditions
from filterbed.filters.suitability import caveats
from filterbed.model.model import Model


def advice(model: Model) -> list[str]:
    notes = []
    n = len(model.plant.states)
    if (rank := _observable_rank(model)) < n:
        notes.append(f"the plant is unobservable: all sensors together see {rank} of its {n} dimensions")
    alone = [name for i, name in enumerate(model.names) if not model.incoming[i] and not model.outgoing[i]]
    deaf = [name for i, name in enumerate(model.names) if not model.incoming[i] and model.outgoing[i]]
    if alone and len(model.names) > 1:
        notes.append(f"isolated, with no link in or out: node {brief(alone)}")
    if deaf:
        notes.append(f"isolated on the receiving side, with no link in: node {brief(deaf)}")
    late = [fault["label"] for fault in model.faults if fault["start"] >= model.steps]
    if late:
        notes.append(f"the run ends before these faults start: {brief(late)}")
    return notes + caveats(model, conditions(model))


def _observable_rank(model: Model) -> int:
    """The rank of the readings of the first steps, as a function of x(0). Ranges are linearised near x0."""
    plant, n = model.plant, len(model.plant.states)
    horizon = min(model.steps, 2000, 20 + 2 * n * max(sensor.every * sensor.size for sensor in model.sensors))
    basis, transition = np.zeros((0, n)), np.eye(n)
    x = plant.x0 + np.sqrt(plant.P0.diagonal()) * np.sin(np.arange(1, n + 1))  # off any line of symmetry
    for k in range(horizon):
        rows = [sensor.mean_gain * sensor.linearise(k, x)[1][sensor.released(k)] for sensor in model.sensors]
        seen = np.vstack(rows) @ transition
        lengths = np.linalg.norm(seen, axis=1, keepdims=True)
        stack = np.vstack([basis, seen / np.where(lengths > 0, lengths, 1)])
        if len(stack):
            _, sizes, axes = np.linalg.svd(stack, full_matrices=False)
            basis = axes[sizes > 1e-9]
        if len(basis) == n:
            break
        transition = plant.A(k) @ transition
        transition /= np.abs(transition).max() or 1
    return len(basis)
