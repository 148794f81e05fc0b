"""How well each node's estimate foretells its next reading. This needs no truth, so it judges any recording."""

from typing import Any

import numpy as np

from filterbed.filters.reading import NOISE_FLOOR, linear_reading
from filterbed.linalg import apply, inverse, sandwich
from filterbed.model.model import Model
from filterbed.results.virtual_assembler import Observed


class Innovations:
    """The innovation is the reading minus what the node's previous estimate, carried one step on, predicts."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._sums = np.zeros((len(model.names), 4))  # of 1, r, r² and r' S⁻¹ r
        self._readings = np.zeros(len(model.names), int)

    def add(self, observed: Observed) -> None:
        model, chunk = self._model, observed.chunk
        if chunk.steps.start == 0:
            starts = [model.start(node) for node in range(len(model.names))]
            self._x, self._P = (
                np.repeat(np.array(part)[:, None], len(chunk.trials), 1) for part in zip(*starts, strict=True)
            )
        present = np.array([(~np.isnan(y[:, 0])).sum(axis=1) for y in observed.readings]).T.tolist()
        for row, k in enumerate(chunk.steps):
            for node, components in enumerate(present[row] if k >= model.burn_in else []):
                x, P, y = self._x[node], self._P[node], observed.readings[node][row]
                if components and not np.isnan(x[0, 0]):
                    residual, H, R = linear_reading(model.sensor(node), k, x, P, y, NOISE_FLOOR)
                    normalised = np.vdot(residual, apply(inverse(sandwich(H, P) + R), residual))
                    self._sums[node] += (
                        np.count_nonzero(y == y),
                        residual.sum(),
                        np.vdot(residual, residual),
                        normalised,
                    )
                    self._readings[node] += components * (chunk.block == 0)
            self._x, self._P = model.plant.predict(k, observed.estimates[:, row], observed.covariances[:, row])

    def of(self, node: int) -> dict[str, Any]:
        """Means for each component of a reading; `nis` is 1 for an honest filter."""
        count, total, squares, normalised = self._sums[node].tolist()
        if not count:
            return {"count": 0, "mean": None, "rms": None, "nis": None}
        means = {"mean": total / count, "rms": (squares / count) ** 0.5, "nis": normalised / count}
        return {"count": int(self._readings[node]), **means}
