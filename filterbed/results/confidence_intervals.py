"""Means and their confidence intervals."""

import math

import numpy as np

from filterbed.linalg import Array

_BATCHES = 10
_FEWEST_STEPS = 10
_FEWEST_INDEPENDENT_STEPS = 4
_SHORT_SERIES = 8  # found by simulation; tests/results/test_fault_costs.py holds the rate of false alarms


def mean_known(values: Array, axis: int) -> Array:
    """The mean of what is not NaN, or NaN."""
    known = ~np.isnan(values)
    count = known.sum(axis)
    result: Array = np.where(known, values, 0).sum(axis) / np.where(count > 0, count, np.nan)
    return result


def batch_means(steps: Array) -> Array:
    """Samples from a single trial [step, ...]. Consecutive steps are correlated, and long batches hardly are."""
    return np.array([mean_known(batch.ravel(), 0) for batch in np.array_split(steps, _BATCHES)])


def margin(values: Array, confidence: float = 0.95) -> float:
    """Half the width of Student's interval for the mean; NaN for fewer than two samples."""
    from scipy.special import stdtrit

    values = values[~np.isnan(values)]
    if len(values) < 2:
        return math.nan
    t = stdtrit(len(values) - 1, (1 + confidence) / 2)
    with np.errstate(over="ignore"):
        return float(t * values.std(ddof=1) / math.sqrt(len(values)))


def ratios_by_chance(series: Array, steps: int, trials: int) -> tuple[float, float] | None:
    """The 95% range of the mean of so many further steps over the mean of the series; None if that is zero.

    The series is of squared errors, each a mean over the trials. Both means are taken as χ², with the degrees of
    freedom that the series' spread and correlation give them, so their ratio has an F distribution.
    """
    from scipy.special import fdtri, ndtr, stdtrit

    if not len(series) or not 0 < series.mean() < math.inf:
        return None
    deviations = series / series.mean() - 1
    memory = _correlation_time(deviations)
    memory *= 1 + _SHORT_SERIES * memory / len(series)  # a short series hides its slow swings
    independent = len(series) / memory
    if len(series) >= _FEWEST_STEPS and independent >= _FEWEST_INDEPENDENT_STEPS:
        spread = max(float(deviations.var(ddof=1)), 1e-9)
        freedom = (2 * max(steps / memory, 1) / spread, 2 * independent / spread)
        tail = ndtr(stdtrit(independent, 0.025))  # wider, as Student's is, since the spread is itself an estimate
    else:  # the worst case: in each trial, one error that never changes
        freedom = (trials, trials)
        tail = 0.025
    return float(fdtri(*freedom, tail)), float(fdtri(*freedom, 1 - tail))


def _correlation_time(deviations: Array) -> float:
    """How many steps are worth one independent sample: the autocorrelations, summed while they are positive."""
    spectrum = np.abs(np.fft.rfft(deviations, 2 * len(deviations))) ** 2
    covariances = np.fft.irfft(spectrum)[: len(deviations)]
    if not covariances[0] > 0:
        return 1.0
    positive = covariances[: int(np.argmax(covariances <= 0))]
    return max(float(2 * positive.sum() / covariances[0] - 1), 1.0)
