"""Mean squared error, bound and NEES: for each step and node over the trials, and their means over the run."""

import numpy as np

from filterbed.linalg import Array, diagonal, with_trials_last_in_memory
from filterbed.model.array_types import Estimate
from filterbed.model.model import Model
from filterbed.protocol.chunks import Chunk
from filterbed.results.metrics.nees import NeesCheck
from filterbed.results.metrics.scoring import ScoringGroup, estimation_errors, restricted_to

MEASURES = ("mse", "bound", "nees")

_PHASES = 10  # equal parts of a run
_DIVERGENCE_FACTOR = 1e3  # an error that rises through the second half of a run, and by this factor, has diverged


class _RunningMean:
    """Sums and counts, from which means can be taken at any time."""

    def __init__(self, *shape: int) -> None:
        self.sums = np.zeros(shape)
        self.counts = np.zeros(shape)

    def means(self) -> Array:
        return _ratio(self.sums, self.counts)


def _ratio(total: Array, count: Array) -> Array:
    """NaN where the count is zero."""
    result: Array = total / np.where(count > 0, count, np.nan)
    return result


class Metrics:
    """Computes the `MEASURES` of each chunk, and accumulates their means by node, by trial and by step."""

    def __init__(self, model: Model, nodes: int, groups: list[ScoringGroup]) -> None:
        self._model = model
        self._groups = groups
        self._unscored = sorted(set(range(nodes)).difference(*(group.rows for group in groups)))
        self._scored = model.plan.scored
        states = [model.plan.plant.states[i] for i in self._scored]
        self.columns = [*MEASURES, *(f"mse_{state}" for state in states), *(f"bound_{state}" for state in states)]
        self.nees_check = NeesCheck(nodes)
        self._by_node = _RunningMean(nodes, len(MEASURES))  # these two leave out the burn-in
        self._by_trial = _RunningMean(model.trials, len(MEASURES))
        self._error_by_step = _RunningMean(model.steps)
        self._error_by_phase = _RunningMean(nodes, _PHASES)

    def add(self, chunk: Chunk, truth: Array, live: Array, estimates: Estimate) -> Array:
        """Add a chunk, and return its means over the trials as [step, node, column], in the order of `columns`.

        `truth` is [step, trial, state], `live` is [node, step], and the estimates are [node, step, trial, ...].
        """
        trials = len(chunk.trials)
        truth = with_trials_last_in_memory(truth)
        error = estimation_errors(self._model, estimates.x, truth)
        squares = error**2
        variances = diagonal(estimates.P)
        measures = np.zeros((len(MEASURES), *error.shape[:3]))  # [measure, node, step, trial]
        measures[:, self._unscored] = np.nan
        invalid = np.zeros(live.shape, bool)
        for group in self._groups:
            rows = group.rows if len(group.rows) < len(live) else slice(None)
            nees, invalid_in_group = self.nees_check.nees(chunk, group, truth, error[rows], estimates.P[rows])
            mse = restricted_to(squares[rows], group.scored, -1).sum(axis=3)
            bound = restricted_to(variances[rows], group.scored, -1).sum(axis=3)
            measures[:, rows] += group.share * np.stack([mse, bound, nees])
            invalid[rows] |= invalid_in_group
        known = live & ~np.isnan(measures[..., 0])
        # An invalid or missing covariance is still counted, so that every mean that includes it becomes NaN.
        known[MEASURES.index("bound") :] |= known[MEASURES.index("mse")]
        measures[MEASURES.index("nees"), invalid] = np.nan
        means = measures.mean(axis=3)
        self._accumulate(chunk, measures, means, known)

        error_by_state = np.einsum("nstc->snc", restricted_to(squares, self._scored, -1)) / trials
        bound_by_state = np.einsum("nstc->snc", restricted_to(variances, self._scored, -1)) / trials
        return np.concatenate([means.T, error_by_state, bound_by_state], axis=2)

    def _accumulate(self, chunk: Chunk, measures: Array, means: Array, known: Array) -> None:
        """`means` and `known` are [measure, node, step]."""
        trials = len(chunk.trials)
        steps = np.array(chunk.steps)
        counted = known & (steps >= self._model.burn_in)
        self._by_node.sums += np.where(counted, means, 0).sum(axis=2).T * trials
        self._by_node.counts += counted.sum(axis=2).T * trials
        block = slice(chunk.trials.start, chunk.trials.stop)
        self._by_trial.sums[block] += measures.sum(axis=(1, 2), where=counted[..., None]).T
        self._by_trial.counts[block] += counted.sum(axis=(1, 2))

        mse = MEASURES.index("mse")
        error_sums = np.where(known[mse], means[mse], 0) * trials  # [node, step]
        error_counts = known[mse] * trials
        self._error_by_step.sums[steps] += error_sums.sum(axis=0)
        self._error_by_step.counts[steps] += error_counts.sum(axis=0)
        phase = steps * _PHASES // self._model.steps
        is_in_phase = phase[:, None] == np.arange(_PHASES)  # [step, phase]
        self._error_by_phase.sums += error_sums @ is_in_phase
        self._error_by_phase.counts += error_counts @ is_in_phase

    def overall(self) -> Array:
        """[measure]"""
        return _ratio(self._by_node.sums.sum(axis=0), self._by_node.counts.sum(axis=0))

    def by_node(self) -> Array:
        """[node, measure]"""
        return self._by_node.means()

    def by_trial(self) -> Array:
        """[trial, measure]"""
        return self._by_trial.means()

    def error_by_step(self) -> Array:
        """The mean squared error [step], over the live nodes and all trials."""
        return self._error_by_step.means()

    def diverging(self) -> list[int]:
        """The nodes whose error rose throughout the second half of the run, by more than `_DIVERGENCE_FACTOR`."""
        from_the_middle = self._error_by_phase.means()[:, _PHASES // 2 - 1 :]
        always_rose = (from_the_middle[:, 1:] > from_the_middle[:, :-1]).all(axis=1)
        grew = from_the_middle[:, -1] > _DIVERGENCE_FACTOR * from_the_middle[:, 0]
        return np.flatnonzero(always_rose & grew).tolist()
