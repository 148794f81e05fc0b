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
    result: Array = np.where(known, values, 0).sum(axis) / np.where(known.any(axis), known.sum(axis), np.nan)
    return result


def samples(result: Result, measure: str, central: bool = False) -> Array:
    if result.summary["trials"] > 1:
        values: Array = result.table("trials")[f"central_{measure}" if central else measure].to_numpy()
        return values
    steps = by_step(result, measure, "central" if central else "metrics")[result.burn_in :]
    return np.array([mean_known(batch.ravel(), 0) for batch in np.array_split(steps, _BATCHES)])


def margin(values: Array, confidence: float = 0.95) -> float:
    """Half the width of Student's interval for the mean; NaN for fewer than two samples."""
    from scipy.special import stdtrit

    values = values[~np.isnan(values)]
    if len(values) < 2:
        return math.nan
    with np.errstate(over="ignore"):
        return float(stdtrit(len(values) - 1, (1 + confidence) / 2) * values.std(ddof=1) / math.sqrt(len(values)))


def bound_held(result: Result, central: bool = False) -> bool | None:
    """False if the mean error is above the mean bound by more than chance explains; None without a truth."""
    means = result.summary["central"] if central else result.summary
    if means["mse"] is None:
        return None
    chance = margin(samples(result, "mse", central) - samples(result, "bound", central), confidence=0.998)
    return bool(means["mse"] - means["bound"] <= (0 if math.isnan(chance) else chance))
