"""Confidence intervals. Samples are the trials; a single trial is cut into batches of steps instead."""

import math

import numpy as np

from filterbed.linalg import Array
from filterbed.results.result import Result

_BATCHES = 10


def by_step(result: Result, column: str, table: str = "metrics") -> Array:
    """A column of the metrics as [step, node]."""
    values: Array = result.table(table)[column].to_numpy()
    return values.reshape(result.summary["steps"], -1)


def mean_known(values: Array, axis: int) -> Array:
    """The mean of what is not NaN, or NaN."""
    known = ~np.isnan(values)
    count = known.sum(axis)
    result: Array = np.where(known, values, 0).sum(axis) / np.where(count > 0, count, np.nan)
    return result


def samples(result: Result, measure: str, central: bool = False) -> Array:
    """Of the nodes' measure, or of the central filter's."""
    if result.summary["trials"] > 1:
        column = f"central_{measure}" if central else measure
        values: Array = result.table("trials")[column].to_numpy()
        return values
    table = "central" if central else "metrics"
    steps = by_step(result, measure, table)[result.burn_in :]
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


def bound_held(result: Result, central: bool = False) -> bool | None:
    """False if the mean error is above the mean bound by more than chance explains; None without a truth."""
    means = result.summary["central"] if central else result.summary
    if means["mse"] is None:
        return None
    excess = samples(result, "mse", central) - samples(result, "bound", central)
    chance = margin(excess, confidence=0.998)
    if math.isnan(chance):
        chance = 0
    return bool(means["mse"] - means["bound"] <= chance)
