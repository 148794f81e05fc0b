"""Error, bound and NEES: for each step and node over the trials, and their means over the run."""

import numpy as np

from filterbed.linalg import Array, mahalanobis
from filterbed.model.model import Model
from filterbed.protocol.pace import Chunk

MEASURES = ("mse", "bound", "nees")

_PHASES = 10
_GROWTH = 1e3  # an error that rises through the second half of a run, and by this factor, has diverged


def ratio(total: Array, count: Array) -> Array:
    """NaN where the count is zero."""
    result: Array = total / np.where(count > 0, count, np.nan)
    return result


class Metrics:
    def __init__(self, model: Model, nodes: int) -> None:
        self._model = model
        recording = model.plan["recording"]
        self._scored: list[int] = (recording and recording["scored"]) or list(range(len(model.plant.states)))
        states = [model.plant.states[i] for i in self._scored]
        self.columns = [*MEASURES, *(f"{measure}_{state}" for measure in ("mse", "bound") for state in states)]
        # Each pair is sums and counts.
        self._by_node = np.zeros((2, nodes, 3))
        self._by_trial = np.zeros((2, model.trials, 3))
        self._by_step = np.zeros((2, model.steps))
        self._by_phase = np.zeros((2, nodes, _PHASES))

    def add(self, chunk: Chunk, truth: Array, live: Array, x: Array, P: Array) -> Array:
        """Takes arrays [node, step, trial, ...], and returns the columns as [step, node, column]."""
        scored, trials = self._scored, len(chunk.trials)
        error = x - np.ascontiguousarray(truth.mT).mT  # with the trial axis last in memory, as in x
        if len(scored) < truth.shape[-1]:
            error, P = error[..., scored], P[..., scored, :][..., scored]
        squares, variances = error**2, P.diagonal(0, -2, -1)
        nees = (
            np.array([mahalanobis(*pair) for pair in zip(P, error, strict=True)])
            if trials > 64
            else mahalanobis(P, error)
        )
        each = np.stack(
            [squares.sum(axis=3), variances.sum(axis=3), nees / len(scored)]
        )  # [measure, node, step, trial]
        means = each.mean(axis=3)

        steps = np.array(chunk.steps)
        known = live & ~np.isnan(means)
        counted = known & (steps >= self._model.burn_in)
        self._by_node += np.array([np.where(counted, means, 0).sum(axis=2).T, counted.sum(axis=2).T]) * trials
        own = slice(chunk.trials.start, chunk.trials.stop)
        self._by_trial[0, own] += each.sum(axis=(1, 2), where=counted[..., None]).T
        self._by_trial[1, own] += counted.sum(axis=(1, 2))
        errors = np.array([np.where(known[0], means[0], 0), known[0]]) * trials
        self._by_step[:, steps] += errors.sum(axis=1)
        self._by_phase += errors @ (steps[:, None] * _PHASES // self._model.steps == np.arange(_PHASES))
        per_state = [np.einsum("nstc->snc", part) / trials for part in (squares, variances)]
        return np.concatenate([means.T, *per_state], axis=2)

    def overall(self) -> Array:
        return ratio(*self._by_node.sum(axis=1))

    def by_node(self) -> Array:
        return ratio(*self._by_node)

    def by_trial(self) -> Array:
        return ratio(*self._by_trial)

    def error_by_step(self) -> Array:
        """The mean over live nodes and trials."""
        return ratio(*self._by_step)

    def diverging(self) -> list[int]:
        later = ratio(*self._by_phase)[:, _PHASES // 2 - 1 :]
        rising = (later[:, 1:] > later[:, :-1]).all(axis=1) & (later[:, -1] > _GROWTH * later[:, 0])
        return np.flatnonzero(rising).tolist()
