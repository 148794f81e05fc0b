"""Notices when a plant in continuous time goes where its substeps are too long.

The truth and the filters are integrated alike, so no metric would show it.
"""

import contextlib

import numpy as np

from filterbed.errors import ModelError
from filterbed.model.model import Model
from filterbed.model.substeps import integration_error
from filterbed.results.reported_steps import Stretch

_EVERY = 16  # steps
_TRIALS = 8
_NOTICEABLE = 100  # times the error for which the substeps were chosen


class IntegrationWatch:
    def __init__(self, model: Model) -> None:
        self._model = model
        self.warnings: list[str] = []

    def add(self, stretch: Stretch) -> None:
        model = self._model
        if self.warnings or not model.plant.integrator:
            return
        for k, truth in zip(stretch.chunk.steps, stretch.truth, strict=True):
            if k % _EVERY or np.isnan(truth).any():
                continue
            with contextlib.suppress(ModelError):  # between the points of the run's own integration
                if integration_error(model.plan.plant, model.plant, k, truth[:_TRIALS]) > _NOTICEABLE:
                    self.warnings.append(
                        f"plant.f is not integrated accurately at step {k}: {model.plan.plant.substeps} substeps of "
                        "Runge-Kutta are too few there. A shorter period helps; `every` keeps the sensors' rate"
                    )
                    return
