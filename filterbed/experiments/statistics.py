"""Samples for confidence intervals: the trials of a run, or batches of steps if it has a single one."""

import math

from filterbed.linalg import Array
from filterbed.results.confidence_intervals import batch_means, margin
from filterbed.results.result import Result

_FAR_ABOVE = 2  # times the bound: a few wild trials widen the interval so much that it rules out nothing


def by_step(result: Result, column: str, table: str = "metrics") -> Array:
    """A column of the metrics as [step, node]."""
    values: Array = result.table(table)[column].to_numpy()
    return values.reshape(result.summary["steps"], -1)


def samples(result: Result, measure: str, central: bool = False) -> Array:
    """Of the nodes' measure, or of the central filter's."""
    if result.summary["trials"] > 1:
        column = f"central_{measure}" if central else measure
        values: Array = result.table("trials")[column].to_numpy()
        return values
    table = "central" if central else "metrics"
    return batch_means(by_step(result, measure, table)[result.burn_in :])


def bound_held(result: Result, central: bool = False) -> bool | None:
    """False if the mean error is above the mean bound by more than chance explains.

    None without either, and where the error is far above the bound, though chance could explain that.
    """
    means = result.summary["central"] if central else result.summary
    if means["mse"] is None or means["bound"] is None:
        return None
    if means["nees"] is None:  # a reported matrix was no covariance, so it bounds nothing
        return False
    excess = samples(result, "mse", central) - samples(result, "bound", central)
    chance = margin(excess, confidence=0.998)
    if math.isnan(chance):
        chance = 0
    if means["mse"] - means["bound"] > chance:
        return False
    if means["mse"] > _FAR_ABOVE * means["bound"]:
        return None
    return True
