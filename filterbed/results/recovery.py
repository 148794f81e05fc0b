"""What each fault of the timeline did to the error, and how long the network took to recover."""

import math
from typing import Any

import numpy as np

from filterbed.linalg import Array
from filterbed.model.model import Model

_RECOVERED = 1.25  # times the error before the fault
_SAMPLES = 30  # with fewer trials than this, the error is averaged over several steps


def fault_costs(model: Model, errors: Array) -> list[dict[str, Any]]:
    """The summary's `faults`. `errors` is the mean squared error at each step, NaN where it is unknown."""
    undisturbed = errors.copy()
    undisturbed[: model.burn_in] = np.nan
    for fault in model.faults:
        undisturbed[fault.start : fault.end] = np.nan

    costs = []
    for fault in model.faults:
        if fault.start >= min(fault.end, model.steps):
            continue
        usual = _usual_error(undisturbed[: fault.start], model.trials)
        recovery = None
        if usual is not None:
            recovery = _steps_to_recover(errors[fault.end :], usual, model.trials)
        costs.append(
            {
                "fault": fault.label,
                "kind": fault.kind,
                "start": fault.start,
                "end": fault.end if fault.end < model.steps else None,
                "mse_before": usual,
                "mse_during": _mean(errors[fault.start : fault.end]),
                "steps_to_recover": recovery,
            }
        )
    return costs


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
