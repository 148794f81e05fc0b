"""Runs a logged run again on the virtual clock: its readings, its arrivals, and its nodes' absences."""

import threading
from pathlib import Path
from typing import Any

import numpy as np

from filterbed.coordinator.watcher import Watcher
from filterbed.engines.execute import record
from filterbed.engines.inline import InlineEngine
from filterbed.errors import InputError
from filterbed.linalg import Array
from filterbed.model.model import Link
from filterbed.network.channel import Verdict
from filterbed.network.fates import ABSENT, Fate
from filterbed.nodes.core import NodeCore
from filterbed.protocol.messages import LIVE, MISSED_READING
from filterbed.protocol.pace import Chunk
from filterbed.results.folder import SCENARIO_FILE
from filterbed.results.recorder import Recorder
from filterbed.results.result import Result, positions
from filterbed.scenario.overrides import Overrides
from filterbed.scenario.prepare import RunOptions, open_scenario, prepare_document


def replay(folder: str | Path, filter: Any, out: str | Path | None, watcher: Watcher) -> Result:
    """The summary's `replay` gives the largest difference from the original's estimates."""
    original = Result(folder)
    trials, steps = original.truth.shape[:2]
    if not trials or not steps:
        raise InputError(f"{folder}: has nothing to replay: it recorded {trials} trials of {steps} steps")
    trials = int(np.count_nonzero(~np.isnan(original.estimates[:, -1]).all(axis=(1, 2)))) or trials
    _, document = open_scenario(original.folder / SCENARIO_FILE)
    overrides: Overrides = [("trials", trials), ("steps", steps)]
    overrides += [("burn_in", min(document.data.get("burn_in", 0), steps - 1))]
    overrides += [] if filter is None else every_node_runs(document.data, filter)
    options = RunOptions("inline", record=trials, central="central" in original.summary)
    prepared = prepare_document(original.summary["scenario"] + "-replay", document, overrides, options)

    def engine(recorder: Recorder, watcher: Watcher, interrupt: threading.Event) -> None:
        history = _Replay(recorder, original, same_filter=filter is None)
        history.run(watcher, interrupt)
        recorder.flush("running")
        difference = np.abs(Result(recorder.path).estimates - original.estimates[:trials])
        recorder.extras["replay"] = {
            "of": original.folder.name,
            "largest_difference": float(np.nan_to_num(difference).max()),
            "packets_not_in_the_log": history.unlogged,
        }
        if history.unlogged:
            prepared.warnings.append(
                f"the original filter did not send {history.unlogged:,} of these packets, "
                "so the scenario's link models decided their fates"
            )

    return record(prepared, out, watcher, engine)


def every_node_runs(data: dict[str, Any], filter: Any) -> Overrides:
    """The overrides that give all nodes one filter, whatever their own keys say."""
    overrides: Overrides = [("filter", filter)]
    if isinstance(data.get("sensor"), dict) and "filter" in data["sensor"]:
        overrides.append(("sensor.filter", None))
    for i, node in enumerate(data["nodes"] if isinstance(data.get("nodes"), list) else []):
        if isinstance(node, dict) and "filter" in node:
            overrides.append((f"nodes.{i}.filter", None))
    return overrides


class _Replay(InlineEngine):
    """A node that was down still runs here, unseen and unheard: a killed one may have sent its last packet."""

    def __init__(self, recorder: Recorder, original: Result, same_filter: bool) -> None:
        super().__init__(recorder)
        model, self._same_filter = self._model, same_filter
        self.unlogged = 0
        self._truth = original.truth.swapaxes(0, 1)
        self._readings = [y.swapaxes(0, 1).copy() for y in original.readings.values()]
        metrics = original.table("metrics")
        self._flags = np.zeros((model.steps, len(model.names)), int)
        self._flags[metrics["step"].to_numpy(), positions(metrics["node"], model.names)] = (
            metrics["live"].to_numpy() * LIVE
        )
        self._restarts = set()
        for event in original.table("events").to_pylist():
            if event["kind"] in ("restart", "missed_reading") and event["step"] < model.steps:
                k, node = event["step"], model.names.index(event["node"])
                if event["kind"] == "restart":
                    self._restarts.add((k, node))
                else:
                    self._flags[k, node] |= MISSED_READING
                    self._readings[node][k] = np.nan
        self._read_packets(original.packets)

    def _read_packets(self, packets: Any) -> None:
        model = self._model
        numbers = np.zeros((len(model.names),) * 2, int)
        for link in model.links:
            numbers[link.sender, link.receiver] = link.number
        links = numbers[positions(packets["sender"], model.names), positions(packets["receiver"], model.names)]
        steps, trials = packets["step"].to_numpy(), packets["trial"].to_numpy()
        fates = positions(packets["fate"], [fate.name for fate in Fate])
        outcomes = np.where(fates == Fate.delivered, packets["arrival_step"].fill_null(0).to_numpy() - steps, -fates)
        self._outcomes = np.full((len(model.links), model.steps, self._truth.shape[1]), ABSENT, "<i4")
        self._twice = np.zeros(self._outcomes.shape, bool)
        copy = fates == Fate.duplicate
        self._outcomes[links[~copy], steps[~copy], trials[~copy]] = outcomes[~copy]
        self._twice[links[copy], steps[copy], trials[copy]] = True

    def _core(self, node: int, chunk: Chunk) -> NodeCore:
        trials = slice(chunk.trials.start, chunk.trials.stop)

        def rewrite(link: Link, k: int, modelled: Verdict) -> Verdict:
            outcomes, twice = self._outcomes[link.number, k, trials], self._twice[link.number, k, trials]
            if not self._same_filter and self._flags[k, node] & LIVE:
                unlogged = (outcomes == ABSENT) & (modelled.outcomes != ABSENT)
                self.unlogged += int(unlogged.sum())
                fallback = (
                    modelled.outcomes
                    if modelled.damaged is None
                    else np.where(modelled.damaged, -Fate.corrupted, modelled.outcomes)
                )
                outcomes = np.where(unlogged, fallback, outcomes)
                twice = twice if modelled.twice is None else np.where(unlogged, modelled.twice, twice)
            return Verdict(np.where(modelled.outcomes == ABSENT, ABSENT, outcomes).astype("<i4"), None, twice)

        core = super()._core(node, chunk)
        core.outbox.rewrite = rewrite
        return core

    def _publish(self, chunk: Chunk) -> tuple[Array, list[Array]]:
        part = (slice(chunk.steps.start, chunk.steps.stop), slice(chunk.trials.start, chunk.trials.stop))
        return self._truth[part], [np.ascontiguousarray(y[part]) for y in self._readings]

    def _crashes(self, core: NodeCore, chunk: Chunk) -> list[bool]:
        return [False] * len(chunk.steps)

    def _before_step(self, core: NodeCore, node: int, k: int) -> int:
        if (k, node) in self._restarts:
            core.forget()
        return int(self._flags[k, node])
