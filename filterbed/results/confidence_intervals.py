"""Means and their confidence intervals."""

import math

import numpy as np

from filterbed.linalg import Array

_BATCHES = 10
_MIN_STEPS = 10
_MIN_EFFECTIVE_SAMPLES = 4
_SHORT_SERIES_CORRECTION = 8  # found by simulation; tests/results/test_fault_costs.py checks the false-positive rate


def nanmean(values: Array, axis: int) -> Array:
    """The mean along an axis, ignoring NaN. It is NaN where all values are."""
    known = ~np.isnan(values)
    count = known.sum(axis)
    result: Array = np.where(known, values, 0).sum(axis) / np.where(count > 0, count, np.nan)
    return result


def batch_means(steps: Array) -> Array:
    """The means of consecutive batches of one trial's values [step, ...]. Unlike steps, they are nearly independent."""
    return np.array([nanmean(batch.ravel(), 0) for batch in np.array_split(steps, _BATCHES)])


def margin(values: Array, confidence: float = 0.95) -> float:
    """The half-width of the Student's t confidence interval for the mean. It is NaN for fewer than two samples."""
    from scipy.special import stdtrit

    values = values[~np.isnan(values)]
    if len(values) < 2:
        return math.nan
    t = stdtrit(len(values) - 1, (1 + confidence) / 2)
    with np.errstate(over="ignore"):
        return float(t * values.std(ddof=1) / math.sqrt(len(values)))


def mean_ratio_interval(series: Array, steps: int, trials: int) -> tuple[float, float] | None:
    """The 95% prediction interval for the mean of `steps` further values, divided by the mean of the series.

    `series` holds squared errors, each a mean over the trials. Both means are modelled as χ², with degrees of freedom
    estimated from the variance and autocorrelation of the series, so their ratio has an F distribution. Returns None if
    the series is empty, or its mean is zero or not finite.
    """
    from scipy.special import fdtri, ndtr, stdtrit

    if not len(series) or not 0 < series.mean() < math.inf:
        return None
    deviations = series / series.mean() - 1
    correlation_time = _correlation_time(deviations)
    # A short series underestimates its correlation time.
    correlation_time *= 1 + _SHORT_SERIES_CORRECTION * correlation_time / len(series)
    effective_samples = len(series) / correlation_time
    if len(series) >= _MIN_STEPS and effective_samples >= _MIN_EFFECTIVE_SAMPLES:
        variance = max(float(deviations.var(ddof=1)), 1e-9)
        degrees_of_freedom = (2 * max(steps / correlation_time, 1) / variance, 2 * effective_samples / variance)
        tail = ndtr(stdtrit(effective_samples, 0.025))  # widened, since the variance is itself an estimate
    else:  # the worst case: in each trial, one error that never changes
        degrees_of_freedom = (trials, trials)
        tail = 0.025
    return float(fdtri(*degrees_of_freedom, tail)), float(fdtri(*degrees_of_freedom, 1 - tail))


def _correlation_time(deviations: Array) -> float:
    """The integrated autocorrelation time in steps, summed up to the first lag that is not positive."""
    spectrum = np.abs(np.fft.rfft(deviations, 2 * len(deviations))) ** 2
    covariances = np.fft.irfft(spectrum)[: len(deviations)]
    if not covariances[0] > 0:
        return 1.0
    positive = covariances[: int(np.argmax(covariances <= 0))]
    return max(float(2 * positive.sum() / covariances[0] - 1), 1.0)
