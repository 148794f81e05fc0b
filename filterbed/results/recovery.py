"""What each fault of the timeline did to the error, and how long the network took to recover."""

from typing import Any

import numpy as np

from filterbed.linalg import Array
from filterbed.model.model import Model

_RECOVERED = 1.25  # times the error before the fault
_SAMPLES = 30  # with fewer trials than this, the error is averaged over several steps


def _mean(errors: Array) -> float | None:
    known = errors[~np.isnan(errors)]
    return float(known.mean()) if len(known) else None


def fault_reports(model: Model, errors: Array) -> list[dict[str, Any]]:
    """`errors` is the mean squared error at each step, NaN where it is unknown."""
    quiet = errors.copy()
    quiet[: model.burn_in] = np.nan
    for fault in model.faults:
        quiet[fault["start"] : fault["end"]] = np.nan
    reports = []
    for fault in model.faults:
        start, end = fault["start"], fault["end"]
        if start >= model.steps or start >= end:
            continue
        before = quiet[:start][~np.isnan(quiet[:start])]
        # The median is not raised by the recovery from an earlier fault, but it needs many trials.
        usual = float(np.median(before)) if len(before) and model.trials >= _SAMPLES else _mean(before)
        reports.append({
            "fault": fault["label"],
            "kind": fault["kind"],
            "start": start,
            "end": end if end < model.steps else None,
            "mse_before": usual,
            "mse_during": _mean(errors[start:end]),
            "steps_to_recover": None if usual is None else _recovery(errors[end:], usual, model.trials),
        })  # fmt: skip
    return reports


def _recovery(after: Array, usual: float, trials: int) -> int | None:
    window = min(-(-_SAMPLES // trials), len(after))
    if not window:
        return None
    recovered = np.convolve(after, np.ones(window) / window, mode="valid") <= _RECOVERED * usual
    return int(np.argmax(recovered)) if recovered.any() else None
