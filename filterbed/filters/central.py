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


class CentralFilter:
    """Estimates all states from all readings, with the same assumed model as the nodes."""

    def __init__(self, model: Model, trials: int) -> None:
        model = model.believed
        options = GeneralOptions(**model.plan.central_options)
        self._filter = SequentialFilter(model, list(model.nodes), options.is_unscented)
        self._gates = [gate_for(sensor, options) for sensor in model.sensors]
        self._prediction = Estimate(np.tile(model.plant.x0, (trials, 1)), np.tile(model.plant.P0, (trials, 1, 1)))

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
