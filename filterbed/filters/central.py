"""The yardstick: one filter that sees every reading at once, with no network between."""

import numpy as np

from filterbed.filters.sequential import SequentialFilter
from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.model.pairs import Estimate


class CentralFilter:
    def __init__(self, model: Model, trials: int) -> None:
        self._filter = SequentialFilter(model, list(model.nodes))
        self._prediction = Estimate(np.tile(model.plant.x0, (trials, 1)), np.tile(model.plant.P0, (trials, 1, 1)))

    def run(self, steps: range, readings: list[Array]) -> Estimate:
        """Estimates [step, trial, ...], from each node's readings [step, trial, component]."""
        estimates = []
        for k, y in zip(steps, np.concatenate(readings, axis=2), strict=True):
            estimate, self._prediction = self._filter.step(k, self._prediction, y)
            estimates.append(estimate)
        return Estimate(np.array([each.x for each in estimates]), np.array([each.P for each in estimates]))
