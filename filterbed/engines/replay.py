"""Runs a logged run again on the virtual clock: its readings, its arrivals, and its nodes' absences."""

import threading
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from filterbed.coordinator.monitor import Monitor
from filterbed.diagnostics import Code
from filterbed.engines.inline import InlineEngine, tell_progress
from filterbed.engines.inline_filters import filters_of_a_run
from filterbed.engines.replay_log import ReplayLog, ReplayMedium
from filterbed.engines.run_lifecycle import run_into_folder
from filterbed.errors import InputError, brief
from filterbed.filters.loading import NodeFilter, changed_files
from filterbed.linalg import Array
from filterbed.model.array_types import PlantOutput
from filterbed.model.code import CodePlan
from filterbed.model.model import Model
from filterbed.network.medium import Medium
from filterbed.nodes.core import NodeCore
from filterbed.protocol.chunks import Chunk
from filterbed.results.confidence_intervals import batch_means, margin
from filterbed.results.metrics.estimation_error import MEASURES
from filterbed.results.metrics.scoring import squared_errors
from filterbed.results.recorder import Recorder
from filterbed.results.result import SAME_ESTIMATES, Result, digests_of_code, is_from_this_version
from filterbed.results.storage.folder import SCENARIO_FILE
from filterbed.scenario.overrides import Override, every_node_runs
from filterbed.scenario.prepare import Prepared, RunOptions, open_scenario, prepare_document


def replay(folder: str | Path, filter: Any, out: str | Path | None, monitor: Monitor) -> Result:
    """The summary's `replay` compares it with the original, on the trials that were replayed."""
    original = Result(folder)
    trials, steps = original.truth.shape[:2]
    if not trials or not steps:
        raise InputError(f"{folder}: has nothing to replay: it recorded {trials} trials of {steps} steps")
    prepared = _prepare(original, filter)
    prepared.measures_fault_costs = False  # they would not have the logged history
    is_the_same_filter = filter is None
    code_changes = _code_changes(original, prepared.plan.code() if is_the_same_filter else prepared.plan.functions())
    for text in code_changes:
        prepared.diagnostics.add(Code.CODE_CHANGED, text)

    def play(recorder: Recorder, monitor: Monitor, interrupt: threading.Event) -> None:
        log = ReplayLog(original, recorder.model)
        with filters_of_a_run(recorder) as filters:
            engine = _ReplayEngine(recorder, filters, log, is_the_same_filter)
            engine.run(interrupt, partial(tell_progress, recorder, monitor))
        recorder.flush("running")  # so that its tables can be read back
        comparison = _comparison(recorder.model, original, Result(recorder.path))
        recorder.summary_extras["replay"] = comparison | {"packets_not_in_the_log": log.unlogged_packets}
        if log.unlogged_packets:
            recorder.diagnostics.add(
                Code.UNLOGGED_PACKETS,
                f"the original filter did not send {log.unlogged_packets:,} of these packets, "
                "so the scenario's link models decided their fates",
            )
        if is_the_same_filter and not code_changes and comparison["largest_difference"] > SAME_ESTIMATES:
            recorder.diagnostics.add(
                Code.REPLAY_DIFFERS, f"the estimates differ from the original's: {_likely_cause(original)}"
            )

    return run_into_folder(prepared, out, monitor, play)


def _code_changes(original: Result, code: Sequence[CodePlan]) -> list[str]:
    notes = []
    for plan in code:
        if changed := changed_files(plan, digests_of_code(original, plan.kind)):
            notes.append(f"the code of {plan.label} has changed since the original run: {brief(changed)}")
    return notes


def _likely_cause(original: Result) -> str:
    if not is_from_this_version(original):
        return "another version of filterbed made those"
    return "the filter depends on more than its code and the log, or this machine rounds differently"


def _comparison(model: Model, original: Result, replayed: Result) -> dict[str, Any]:
    """The original's own summary covers all its trials, and most of those were not recorded."""
    trials = replayed.summary["trials"]
    theirs, ours = original.table("trials")[:trials], replayed.table("trials")
    excess = ours["mse"].to_numpy() - theirs["mse"].to_numpy()
    means = {measure: float(theirs[measure].to_numpy().mean()) for measure in MEASURES}
    return {
        "of": original.folder.name,
        "largest_difference": float(np.nan_to_num(np.abs(replayed.estimates - original.estimates[:trials])).max()),
        "original": {"filter": original.summary["filter"], **means},
        "mse_difference": float(excess.mean()),
        "mse_difference_margin": margin(excess if trials > 1 else _differences_in_batches(model, original, replayed)),
    }


def _differences_in_batches(model: Model, original: Result, replayed: Result) -> Array:
    """Of the squared errors in a single trial."""
    ours, theirs = (
        squared_errors(model, result.estimates[0].swapaxes(0, 1), result.truth[0]) for result in (replayed, original)
    )
    return batch_means((ours - theirs).T[replayed.burn_in :])


def _prepare(original: Result, filter: Any) -> Prepared:
    """The original's scenario, cut to the trials and steps that it logged."""
    recorded, steps = original.truth.shape[:2]
    reached_the_end = ~np.isnan(original.estimates[:, -1]).all(axis=(1, 2))  # [trial]; a later block may not have
    trials = int(np.count_nonzero(reached_the_end)) or recorded
    document = open_scenario(original.folder / SCENARIO_FILE).document
    burn_in = min(document.data.get("burn_in", 0), steps - 1)
    overrides = [Override("trials", trials), Override("steps", steps), Override("burn_in", burn_in)]
    if filter is not None:
        overrides += every_node_runs(document.data, filter)
    options = RunOptions("inline", record=trials, central="central" in original.summary)
    return prepare_document(original.summary["scenario"] + "-replay", document, overrides, options)


class _ReplayEngine(InlineEngine):
    """A node that was down still runs here, unseen and unheard: a killed one may have sent its last packet."""

    def __init__(self, recorder: Recorder, filters: list[NodeFilter], log: ReplayLog, same_filter: bool) -> None:
        super().__init__(recorder.model.plan, filters, recorder)
        self._replay_log = log
        self._same_filter = same_filter

    def _new_medium(self, node: int, trials: range) -> Medium:
        fallback = None if self._same_filter else super()._new_medium(node, trials)
        return ReplayMedium(self._replay_log, trials, fallback)

    def _publish(self, chunk: Chunk) -> PlantOutput:
        part = (_as_a_slice(chunk.steps), _as_a_slice(chunk.trials))
        return PlantOutput(
            self._replay_log.truth[part], [np.ascontiguousarray(y[part]) for y in self._replay_log.readings]
        )

    def _crashes(self, core: NodeCore, chunk: Chunk) -> list[bool]:
        return [False] * len(chunk.steps)

    def _before_step(self, node: int, k: int) -> int:
        if self._replay_log.restarted[k, node]:
            self._cores[node].forget()
        return int(self._replay_log.flags[k, node])


def _as_a_slice(numbers: range) -> slice:
    return slice(numbers.start, numbers.stop)
