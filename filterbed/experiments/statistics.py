"""Samples for confidence intervals: the trials of a run, or batches of steps if it has a single one."""

import math

from filterbed.linalg import Array
from filterbed.results.confidence_intervals import batch_means, margin
from filterbed.results.result import Result

_FAR_ABOVE = 2  # times the bound; outlier trials can widen the interval until the test has no power


def by_step(result: Result, column: str, table: str = "metrics") -> Array:
    """Return a column of the metrics as [step, node]."""
    values: Array = result.table(table)[column].to_numpy()
    return values.reshape(result.summary["steps"], -1)


def samples(result: Result, measure: str, central: bool = False) -> Array:
    """Return samples of the nodes' measure, or of the central filter's, as [trial] or [batch]."""
    if result.summary["trials"] > 1:
        column = f"central_{measure}" if central else measure
        values: Array = result.table("trials")[column].to_numpy()
        return values
    table = "central" if central else "metrics"
    return batch_means(by_step(result, measure, table)[result.burn_in :])


def bound_held(result: Result, central: bool = False) -> bool | None:
    """Return whether the reported bound held: False if the mean error is significantly above the mean bound.

    Returns None if either is unknown, or if the error is far above the bound but not significantly so.
    """
    means = result.summary["central"] if central else result.summary
    if means["mse"] is None or means["bound"] is None:
        return None
    if means["nees"] is None:  # a reported matrix was no covariance, so it bounds nothing
        return False
    excess = samples(result, "mse", central) - samples(result, "bound", central)
    tolerance = margin(excess, confidence=0.998)
    if math.isnan(tolerance):
        tolerance = 0
    if means["mse"] - means["bound"] > tolerance:
        return False
    if means["mse"] > _FAR_ABOVE * means["bound"]:
        return None
    return True
