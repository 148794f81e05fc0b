"""The centralised baseline: one filter that receives every reading at once, with no network."""

import numpy as np

from filterbed.errors import ModelError
from filterbed.filters.general_base import GeneralOptions
from filterbed.filters.numerics.sequential_kalman import SequentialFilter, correlation_refusal
from filterbed.filters.outlier_gate import gate_for
from filterbed.linalg import Array
from filterbed.model.array_types import Estimate
from filterbed.model.model import Model


def central_refusal(model: Model) -> str | None:
    """Why the central filter cannot run on this model, in the form of `Filter._refusal`."""
    return correlation_refusal(model.believed, GeneralOptions(**model.plan.central_options).is_unscented)


def central_start(model: Model) -> Estimate:
    """The prior of step 0, from the nodes' starts.

    Each state comes from the best start among the nodes that estimate it. States from different nodes are taken as
    uncorrelated. The plant's prior stays where a node starts from it, and where no node estimates the state.
    """
    x, P = np.array(model.plant.x0), np.array(model.plant.P0)
    has_own_start = [node.x0 is not None or node.P0 is not None for node in model.plan.nodes]
    settled = {state for node in model.nodes if not has_own_start[node] for state in model.states_of(node)}
    for node in sorted(model.nodes, key=lambda node: _start_errors(model, node)):
        own = model.states_of(node)
        rows = [row for row, state in enumerate(own) if state not in settled]
        states = [own[row] for row in rows]
        start = model.start(node)
        x[states] = start.x[rows]
        P[states] = P[:, states] = 0
        P[np.ix_(states, states)] = start.P[np.ix_(rows, rows)]
        settled.update(own)
    return Estimate(x, P)


def _start_errors(model: Model, node: int) -> tuple[float, float]:
    """How far a node's x0 is from the plant's, and how far its variances are from those of its error, per state."""
    plant, start = model.seen_by(node).plant, model.start(node)
    squared_offset = plant.difference(start.x, plant.x0) ** 2
    variance_error = np.abs(np.diagonal(start.P - plant.P0) - squared_offset)
    return float(squared_offset.mean()), float(variance_error.mean())


class CentralFilter:
    """Estimates all states from all readings, with the same assumed model and start as the nodes."""

    def __init__(self, model: Model, trials: int) -> None:
        model = model.believed
        options = GeneralOptions(**model.plan.central_options)
        self._filter = SequentialFilter(model, list(model.nodes), options.is_unscented)
        self._gates = [gate_for(sensor, options) for sensor in model.sensors]
        x, P = central_start(model)
        self._prediction = Estimate(np.tile(x, (trials, 1)), np.tile(P, (trials, 1, 1)))

    def run(self, steps: range, readings: list[Array]) -> Estimate:
        """Filter the next steps. Takes each node's readings [step, trial, component]; returns [step, trial, ...]."""
        try:
            estimates = [self._step(k, y) for k, y in zip(steps, np.concatenate(readings, axis=2), strict=True)]
        except ModelError as error:
            raise type(error)(f"the central filter could not use the model: {error}") from None
        return Estimate(np.array([each.x for each in estimates]), np.array([each.P for each in estimates]))

    def _step(self, k: int, y: Array) -> Estimate:
        for gate, columns in zip(self._gates, self._filter.columns.values(), strict=True):
            if gate:
                y[:, columns] = gate.screen(k, *self._prediction, y[:, columns]).y
        estimate, self._prediction = self._filter.step(k, self._prediction, y)
        return estimate
