"""How well each node's estimate foretells its next reading. This needs no truth, so it judges any recording."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from filterbed.filters.numerics.linearised_reading import NOISE_FLOOR, linear_reading
from filterbed.linalg import Array, apply, for_each_trial, inverse, sandwich
from filterbed.model.array_types import Estimate
from filterbed.model.model import Model
from filterbed.results.reported_steps import ReportedSteps


@dataclass
class _Sums:
    """Over the components of one node's innovations r, in all trials."""

    count: int = 0
    total: float = 0.0
    squares: float = 0.0
    normalised: float = 0.0  # r' S⁻¹ r, where S = H P H' + R


class Innovations:
    """The innovation is the reading minus what the node's previous estimate, carried one step on, predicts."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._sums = [_Sums() for _ in model.nodes]
        self._count_in_one_trial = [0] * len(model.nodes)
        self._predictions: dict[int, Estimate] = {}  # by node: [trial, ...] in its own states
        self._alike: dict[Model, list[int]] = {}  # the nodes that estimate the same states, by what they are told
        for node in model.nodes:
            self._alike.setdefault(model.seen_by(node), []).append(node)

    def add(self, reported: ReportedSteps) -> None:
        model, chunk = self._model, reported.chunk
        if chunk.starts_a_block:
            self._start_block(len(chunk.trials))
        # Every trial of a recording has the same readings, so the first tells how many components there are.
        components = [np.count_nonzero(~np.isnan(y[:, 0]), axis=1).tolist() for y in reported.readings]  # [node][step]
        for row, k in enumerate(chunk.steps):
            for node in model.nodes:
                was_live = not np.isnan(self._predictions[node].x[0, 0])
                if k >= model.burn_in and components[node][row] and was_live:
                    self._add_reading(node, k, reported.readings[node][row])
                    if chunk.block == 0:
                        self._count_in_one_trial[node] += components[node][row]
            self._predict(k, reported.estimates[:, row], reported.covariances[:, row])

    def of(self, node: int) -> dict[str, Any]:
        """Means for each component of a reading; `nis` is 1 for an honest filter."""
        sums = self._sums[node]
        if not sums.count:
            return {"count": 0, "mean": None, "rms": None, "nis": None}
        return {
            "count": self._count_in_one_trial[node],
            "mean": sums.total / sums.count,
            "rms": (sums.squares / sums.count) ** 0.5,
            "nis": sums.normalised / sums.count,
        }

    def _start_block(self, trials: int) -> None:
        for node in self._model.nodes:
            x, P = self._model.seen_by(node).start(node)
            self._predictions[node] = Estimate(for_each_trial(x, trials), for_each_trial(P, trials))

    def _predict(self, k: int, x: Array, P: Array) -> None:
        """From all nodes' estimates, which are [node, trial, ...]."""
        for told, nodes in self._alike.items():
            own = self._model.states_of(nodes[0])
            own_x = x[nodes][..., own]
            own_P = P[nodes][..., own, :][..., own]
            predicted = told.plant.predict(k, own_x, own_P)
            for row, node in enumerate(nodes):
                self._predictions[node] = Estimate(predicted.x[row], predicted.P[row])

    def _add_reading(self, node: int, k: int, y: Array) -> None:
        x, P = self._predictions[node]
        sensor = self._model.seen_by(node).sensor(node)
        r, H, R = linear_reading(sensor, k, x, P, y, NOISE_FLOOR)
        if self._model.plan.nodes[node].states:  # it cannot foretell what depends on other states
            y = sensor.expected(k, x, P, y).y
        sums = self._sums[node]
        sums.count += int(np.count_nonzero(~np.isnan(y)))
        sums.total += float(r.sum())
        sums.squares += float(np.vdot(r, r))
        sums.normalised += float(np.vdot(r, apply(inverse(sandwich(H, P) + R), r)))
