"""Means and their confidence intervals."""

import math

import numpy as np

from filterbed.linalg import Array

_BATCHES = 10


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
