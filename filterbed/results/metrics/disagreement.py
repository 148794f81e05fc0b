"""The mean squared distance of the live nodes' estimates from their average, over the scored states.

A state is averaged over the nodes that estimate it.
"""

import numpy as np

from filterbed.linalg import Array, wrapped
from filterbed.model.model import Model
from filterbed.results.metrics.scoring import node_scoring_groups, restricted_to
from filterbed.results.reported_steps import ReportedSteps


class Disagreement:
    """Accumulates the disagreement over the steps after the burn-in, and over all trials."""

    def __init__(self, model: Model) -> None:
        self._burn_in = model.burn_in
        self._scored = model.plan.scored
        self._angles = [place for place, state in enumerate(self._scored) if state in model.plan.plant.angles]
        self._nodes = [node for group in node_scoring_groups(model) for node in group.rows]
        self._sum = 0.0
        self._count = 0

    def add(self, reported: ReportedSteps) -> None:
        rows = slice(max(self._burn_in - reported.chunk.steps.start, 0), None)
        x = restricted_to(reported.estimates[:, rows], self._scored, -1)  # [node, step, trial, state]
        offsets = wrapped(x - _first_known_estimate(x), self._angles)  # so that angles average correctly
        unknown = np.isnan(offsets[:, :, :1])  # the same in all trials
        if unknown.any():
            offsets = np.where(unknown, 0, offsets)
        totals = offsets.sum(axis=0)
        nodes = np.maximum(np.count_nonzero(~unknown, axis=0), 1)
        self._sum += float((offsets**2).sum() - (totals**2 / nodes).sum())
        self._count += int(np.count_nonzero(reported.live[self._nodes, rows])) * len(reported.chunk.trials)

    def mean(self) -> float | None:
        if not self._count:
            return None
        return self._sum / self._count


def _first_known_estimate(x: Array) -> Array:
    """From x [node, step, trial, state], pick the first node's value that is not NaN: [1, step, trial, state]."""
    first = np.argmax(~np.isnan(x[:, :, :1]), axis=0)
    if not first.any():
        return x[:1]
    return np.take_along_axis(x, first[None], axis=0)
