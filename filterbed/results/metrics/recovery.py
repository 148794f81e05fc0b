"""What each fault and outage did to the error, and how long the network took to recover."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from filterbed.linalg import Array, count_known
from filterbed.model.model import Model
from filterbed.results.confidence_intervals import ratios_by_chance
from filterbed.results.outages import Outage

_RECOVERED = 1.25  # times the error before the fault
_SAMPLES = 30  # with fewer trials than this, the error is averaged over several steps


class Cost(NamedTuple):
    """What a fault adds to the mean squared error while it lasts, with a 95% interval."""

    value: float | None
    low: float | None
    high: float | None
    against: Literal["before", "same draws"]
    trials: int


class _Disturbance(NamedTuple):
    start: int
    end: int
    keys: dict[str, Any]  # what names it in the summary
    cost: Cost | None  # if it has been measured already


def fault_costs(
    model: Model, errors: Array, outages: list[Outage], measured: Mapping[int, Cost], with_intervals: bool
) -> list[dict[str, Any]]:
    """The summary's `faults`. `errors` is the mean squared error at each step, NaN where it is unknown."""
    disturbances = [
        _Disturbance(fault.start, fault.end, {"fault": fault.label, "kind": fault.kind}, measured.get(i))
        for i, fault in enumerate(model.faults)
        if fault.start < min(fault.end, model.steps)
    ]
    disturbances += [
        _Disturbance(start, end, {"fault": label, "kind": "outage", "nodes": nodes}, None)
        for start, end, label, nodes in outages
    ]
    undisturbed = errors.copy()
    undisturbed[: model.burn_in] = np.nan
    for each in disturbances:
        undisturbed[each.start : each.end] = np.nan

    entries = []
    for start, end, keys, cost in disturbances:
        usual = _usual_error(undisturbed[:start], model.trials)
        recovery = None
        if usual is not None:
            recovery = _steps_to_recover(errors[end:], usual, model.trials)
        cost = cost or _against_before(undisturbed[:start], errors[start:end], model.trials, with_intervals)
        entry = keys | {"start": start, "end": end if end < model.steps else None}
        entry |= {
            "mse_before": usual,
            "mse_during": _mean(errors[start:end]),
            "mse_after": _mean(errors[end : end + 1]),
        }
        entry["steps_to_recover"] = recovery
        entries.append(
            entry | dict(zip(("cost", "cost_low", "cost_high", "cost_against", "cost_trials"), cost, strict=True))
        )
    return entries


def _against_before(before: Array, during: Array, trials: int, with_interval: bool) -> Cost:
    """The interval takes the error to vary as much during the fault, for its size, as it did before."""
    usual, mean = _usual_error(before, trials), _mean(during)
    if usual is None or mean is None:
        return Cost(None, None, None, "before", trials)
    before = before[~np.isnan(before)]
    if trials >= _SAMPLES:  # the median has left out the start, and so must the spread
        before = before[len(before) // 2 :]
    chance = ratios_by_chance(before, int(count_known(during, 0)), trials) if with_interval else None
    if chance is None:
        return Cost(mean - usual, None, None, "before", trials)
    lowest, highest = chance
    return Cost(mean - usual, mean / highest - usual, mean / lowest - usual, "before", trials)


def _mean(errors: Array) -> float | None:
    known = errors[~np.isnan(errors)]
    if not len(known):
        return None
    return float(known.mean())


def _usual_error(before: Array, trials: int) -> float | None:
    """The median is not raised by the recovery from an earlier fault, but it needs many trials."""
    known = before[~np.isnan(before)]
    if len(known) and trials >= _SAMPLES:
        return float(np.median(known))
    return _mean(known)


def _steps_to_recover(after: Array, usual: float, trials: int) -> int | None:
    window = min(math.ceil(_SAMPLES / trials), len(after))
    if not window:
        return None
    smoothed = np.convolve(after, np.ones(window) / window, mode="valid")
    recovered = smoothed <= _RECOVERED * usual
    if not recovered.any():
        return None
    return int(np.argmax(recovered))
