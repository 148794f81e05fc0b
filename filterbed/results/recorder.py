"""Measures a run and writes its folder as it goes.

run.json is written last, so it never promises more than is there.
"""

import contextlib
import hashlib
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from filterbed.diagnostics import Code, Diagnostic, summary_entries
from filterbed.errors import Status, brief
from filterbed.filters.central import CentralFilter
from filterbed.filters.guarantees.conditions import Condition, conditions
from filterbed.filters.guarantees.suitability import check_guarantees
from filterbed.installation import source_digest
from filterbed.linalg import Array
from filterbed.model.array_types import Estimate
from filterbed.model.model import Model
from filterbed.protocol import messages
from filterbed.results.confidence_intervals import mean_known
from filterbed.results.events import Event, EventLog
from filterbed.results.expectations import entries_of_the_summary
from filterbed.results.metrics.disagreement import Disagreement
from filterbed.results.metrics.estimation_error import MEASURES
from filterbed.results.metrics.innovations import Innovations
from filterbed.results.metrics.precision import IntegrationCheck, PrecisionCheck
from filterbed.results.metrics.recovery import Cost, fault_costs
from filterbed.results.metrics.scoring import scoring_of_nodes, scoring_of_the_central_filter
from filterbed.results.metrics.step_table import MetricsLog
from filterbed.results.outages import OutageLog
from filterbed.results.packet_counts import PacketCounts
from filterbed.results.positions import Positions
from filterbed.results.recent_history import RecentHistory
from filterbed.results.reported_steps import ReportedSteps, SentPackets
from filterbed.results.storage import folder, tables
from filterbed.results.storage.table_writer import TableWriter
from filterbed.scenario.prepare import Prepared

_FLUSH_SECONDS = 1.0
_FLUSH_BYTES = 4_000_000
_PAUSE_AFTER_A_FLUSH = 20  # times as long as it took, so that a slow disk does not slow the run
_LATEST_STEPS = 10

_MOST_OF_ALL = 0.5  # a gate that rejects more than this share has more likely lost the plant than found outliers


class Recorder:
    def __init__(self, prepared: Prepared, path: Path) -> None:
        self.prepared = prepared
        self.diagnostics = prepared.diagnostics
        self.path = path
        self.model = model = Model(prepared.plan)
        self.latest = np.full((len(model.nodes), len(MEASURES)), np.nan)  # [node, measure], over the latest steps
        self.latest_step = 0
        self.latest_live = np.ones(len(model.nodes), bool)
        self.live: RecentHistory | None = None  # whoever shows it sets it, before the first step

        # What an engine adds.
        self.index_extras: dict[str, Any] = {}
        self.summary_extras: dict[str, Any] = {}
        self.malformed = 0
        self.outages = OutageLog(model)
        self.measured_costs: dict[int, Cost] = {}  # by position in the timeline
        self.code = {each.kind: dict(each.code) for each in model.plan.code() if each.code}

        self._writer = TableWriter(path)
        self._of_nodes = MetricsLog("metrics", model, model.names, scoring_of_nodes(model), self._writer)
        self._of_central = None
        if model.plan.central:
            scoring = scoring_of_the_central_filter(model)
            self._of_central = MetricsLog("central", model, ["central"], scoring, self._writer)
        self._innovations = Innovations(model) if model.plan.recording else None
        self._precision = PrecisionCheck(model)
        self._integration = IntegrationCheck(model)
        self._geography = Positions(model)
        self._disagreement = Disagreement(model)
        self._gates = GateLog(model.names)
        self._packet_counts = PacketCounts(model)
        self._events = EventLog(model.names)
        self._injections: list[dict[str, Any]] = []
        self._fingerprint = hashlib.sha256()
        self._latest_steps: deque[Array] = deque(maxlen=_LATEST_STEPS)  # each [node, measure]
        self._steps = 0  # logged, of the first block
        self._trial_steps = 0  # logged, of all blocks
        self._started_at = 0.0
        self._last_report_at = 0.0
        self._versions = folder.library_versions()

        self._write_scenario()
        self.flush("running")
        self._flush_at = 0.0  # the first stretch is written at once

    # Taking in

    def start_clock(self, in_seconds: float = 0.0) -> None:
        self._started_at = time.perf_counter() + in_seconds

    def add_flags(self, node: int, report: messages.Report) -> None:
        """For every report as it comes, even one too late to be part of a stretch."""
        self._last_report_at = time.perf_counter()
        self.malformed += report.malformed
        self._events.add_flags(node, report)

    def add_telemetry(self, node: int, item: messages.Telemetry) -> None:
        match item:
            case messages.Gated():
                self._gates.add(node, item)
            case messages.Logged():
                self._of_nodes.own_columns.add(node, item)
            case messages.Traffic(numbers):
                self._packet_counts.add_numbers(node, numbers)
            case messages.Notice(text):
                self.diagnostics.extend([Diagnostic.from_tagged(text)])

    def add_injection(self, step: int, label: str) -> None:
        """The caller has already changed the model's timeline and the scenario."""
        self._injections.append({"step": step, "action": label})
        self._events.add(Event(step, "injection", detail=label))
        self._write_scenario()

    def add_packets(self, packets: SentPackets) -> None:
        self._writer.append("packets", tables.packets_table(self.model, self._packet_counts.add(packets)))

    def add_steps(self, reported: ReportedSteps) -> None:
        model, chunk = self.model, reported.chunk
        with np.errstate(all="ignore"):
            self._measure(reported)
        self._fingerprint.update(np.ascontiguousarray(reported.estimates.swapaxes(0, 1)).data)
        self._events.add_ups_and_downs(reported)
        self.outages.add_steps(reported)
        self._trial_steps += len(chunk.steps) * len(chunk.trials)
        if chunk.block == 0:
            self._steps = chunk.steps.stop
        if chunk.block == 0 or model.recorded_trials(chunk.trials):  # the tables exist even with no recorded trial
            self._writer.append("truth", tables.truth_table(model, reported))
            self._writer.append("readings", tables.readings_table(model, reported))
            self._writer.append("estimates", tables.estimates_table(model, reported))
            if self._geography.moving:
                self._writer.append("positions", tables.positions_table(model, reported, self._geography))
        if time.monotonic() > self._flush_at or self._writer.unwritten_bytes > _FLUSH_BYTES:
            with contextlib.suppress(folder.FileInUse):  # the next flush writes that file anew
                self.flush("running")

    def progress(self) -> float:
        return self._trial_steps / (self.model.steps * self.model.trials)

    def _measure(self, reported: ReportedSteps) -> None:
        chunk, live = reported.chunk, reported.live
        values = self._of_nodes.add(chunk, reported.truth, live, Estimate(reported.estimates, reported.covariances))
        self._latest_steps.extend(values[-_LATEST_STEPS:, :, : len(MEASURES)])
        self.latest = np.where(live[:, -1:], mean_known(np.array(self._latest_steps), 0), np.nan)
        self.latest_step, self.latest_live = chunk.steps[-1], live[:, -1]
        if self.live:
            self.live.add(reported, values[..., : MEASURES.index("nees")], self._packet_counts.counts)
        self._disagreement.add(reported)
        self._precision.add(reported)
        self._integration.add(reported)
        if self._of_central:
            if chunk.starts_a_block:
                self._central_filter = CentralFilter(self.model, len(chunk.trials))
            x, P = self._central_filter.run(chunk.steps, reported.readings)
            always_live = np.ones((1, len(x)), bool)
            self._of_central.add(chunk, reported.truth, always_live, Estimate(x[None], P[None]))  # as a single node
        if self._innovations:
            self._innovations.add(reported)

    # Writing out

    def flush(self, status: Status, error: str | None = None) -> None:
        began = time.monotonic()
        try:
            self._write_everything(status, error)
        finally:
            took = time.monotonic() - began
            self._flush_at = time.monotonic() + max(_FLUSH_SECONDS, _PAUSE_AFTER_A_FLUSH * took)

    def _write_everything(self, status: Status, error: str | None) -> None:
        self._writer.append("events", tables.events_table(self._events.take()))
        self._writer.flush()
        self._of_nodes.flush()
        if self._of_central:
            self._of_central.flush()
        self._writer.write_single("trials", self._trials_table())
        self._writer.write_single("links", tables.links_table(self.model, self._packet_counts))
        self._index = self._run_index(status, error)
        folder.write_json(self.path / folder.RUN_FILE, self._index)

    def give_up(self, error: str) -> None:
        """After a failed write: mark what is already there as failed, if even that can be written."""
        self._index["status"] = "failed"
        self._index["summary"] |= {"status": "failed", "error": error}
        folder.write_json(self.path / folder.RUN_FILE, self._index)

    def _write_scenario(self) -> None:
        for place, source in self.prepared.inputs.items():
            if not (self.path / place).exists():
                folder.write_copy(source, self.path / place)
        folder.write_yaml(self.path / folder.SCENARIO_FILE, self.prepared.scenario)

    def _trials_table(self) -> Any:
        columns = list(MEASURES)
        values = self._of_nodes.metrics.by_trial()
        if self._of_central:
            columns += [f"central_{measure}" for measure in MEASURES]
            values = np.hstack([values, self._of_central.metrics.by_trial()])
        return tables.trials_table(columns, values)

    def _run_index(self, status: Status, error: str | None) -> dict[str, Any]:
        plan = self.model.plan
        return {
            "format": folder.FORMAT,
            "status": status,
            "versions": self._versions,
            "source": source_digest(),
            "code": self.code,
            "engine": self.prepared.options.engine,
            "clock": plan.clock,
            "states": self.model.plant.states,
            "scored": [plan.plant.states[i] for i in plan.scored],
            "angles": [plan.plant.states[i] for i in plan.plant.angles],
            "places": self._geography.index(),
            "components": {node.name: node.size for node in plan.nodes},
            "burn_in": plan.burn_in,
            "period": plan.period,
            "recorded_trials": plan.record,
            **self.index_extras,
            "summary": self.summary(status, error),
        }

    def summary(self, status: Status, error: str | None = None) -> dict[str, Any]:
        model, metrics = self.model, self._of_nodes.metrics
        summary = {
            "status": status,
            **_named(metrics.overall()),
            "disagreement": self._disagreement.mean(),
            "fingerprint": self._fingerprint.hexdigest()[:16],
            "steps_per_second": self._steps_per_second(),
            "scenario": self.prepared.name,
            "filter": ", ".join(dict.fromkeys(filter.label for filter in model.plan.filters())),
            "seed": model.seed,
            "steps": self._steps,
            "trials": model.trials,
            "nodes": self._summary_of_each_node(),
            "packets": self._packet_counts.totals(),
            "bytes_sent": int(self._packet_counts.bytes.sum()),
            "numbers_sent": self._packet_counts.numbers() if status == "completed" else None,
            **self._gates.of_all(),
            "faults": self._faults(status),
            "diverged": self._diverged_nodes(),
            "malformed_frames": self.malformed,
            **summary_entries([*self.diagnostics, *self._diagnostics_of_the_results(status)]),
            "error": error,
        }
        if self.prepared.taken:
            summary["inputs"] = self.prepared.taken
        if self._of_central:
            summary["central"] = _named(self._of_central.metrics.overall())
        if model.plan.is_realtime:
            summary["overruns"] = self._events.overruns
            summary["injections"] = self._injections
        if self.prepared.expectations:
            summary["expect"] = entries_of_the_summary(self.prepared.expectations, summary)
        return summary | self.summary_extras

    def _faults(self, status: Status) -> list[dict[str, Any]]:
        outages = self.outages.outages()
        if not (self.model.faults or outages):
            return []
        errors = self._of_nodes.metrics.error_by_step()
        return fault_costs(self.model, errors, outages, self.measured_costs, with_intervals=status != "running")

    def _summary_of_each_node(self) -> dict[str, Any]:
        nodes = {}
        for node, measures in enumerate(self._of_nodes.metrics.by_node()):
            entry = nodes[self.model.names[node]] = _named(measures)
            entry["steps_down"] = int(self.outages.steps_down[node])
            entry["missed_readings"] = int(self.outages.missed_readings[node])
            entry |= self._gates.of(node)
            if own := self.model.plan.nodes[node].states:
                entry["states"] = [self.model.plant.states[i] for i in own]
            if self._innovations:
                entry["innovations"] = self._innovations.of(node)
        return nodes

    def _steps_per_second(self) -> float | None:
        elapsed = self._last_report_at - self._started_at
        if not self._steps or elapsed <= 0:
            return None
        return self._trial_steps / self.model.trials / elapsed

    def _diverged_nodes(self) -> list[str]:
        return [self.model.names[node] for node in self._of_nodes.metrics.diverging()]

    def _diagnostics_of_the_results(self, status: Status) -> list[Diagnostic]:
        """What the steps so far show. Their texts change as the run goes on, so they are not in `self.diagnostics`."""
        return list(dict.fromkeys(filter(self.diagnostics.is_new, self._check_results(status))))

    def _check_results(self, status: Status) -> Iterator[Diagnostic]:
        if status != "running":
            present = conditions(self.model) | self._events.conditions
            if self._packet_counts.late:
                present.add(Condition.DELAY)
            yield from self._packet_counts.diagnostics()
            yield from check_guarantees(self.model, present)
        yield from self._precision.diagnostics()
        yield from self._integration.diagnostics
        yield from self._gates.diagnostics()
        yield from self._of_nodes.metrics.nees_check.diagnostics([f"node {name}" for name in self.model.names])
        if self._of_central:
            yield from self._of_central.metrics.nees_check.diagnostics(["the central filter"])
        if diverged := self._diverged_nodes():
            text = f"diverged: the error grew more than a thousandfold in the second half on node {brief(diverged)}"
            yield Diagnostic(Code.DIVERGED, text)


def _named(measures: Array) -> dict[str, Any]:
    return dict(zip(MEASURES, measures.tolist(), strict=True))


class GateLog:
    """How many readings each node's outlier gate has tested and rejected."""

    def __init__(self, names: list[str]) -> None:
        self._names = names
        self._counts = np.zeros((len(names), len(messages.Gated._fields)), np.int64)

    def add(self, node: int, gated: messages.Gated) -> None:
        self._counts[node] += gated

    def of(self, node: int) -> dict[str, Any]:
        """For the node's entry in the summary."""
        return _entry(*self._counts[node].tolist())

    def of_all(self) -> dict[str, Any]:
        return _entry(*self._counts.sum(axis=0).tolist())

    def diagnostics(self) -> list[Diagnostic]:
        counts = zip(self._names, self._counts.tolist(), strict=True)
        shut = [name for name, (tested, rejected) in counts if rejected > _MOST_OF_ALL * tested]
        if not shut:
            return []
        text = (
            f"the gate of node {brief(shut)} rejected most readings. Unless the sensor is at fault, the filter has "
            "lost the plant or trusts itself too much, and the gate keeps it from recovering"
        )
        return [Diagnostic(Code.GATE_REJECTS_MOST, text, "filter")]


def _entry(tested: int, rejected: int) -> dict[str, Any]:
    if not tested:
        return {}
    return {"gate": {"tested": tested, "rejected": rejected}}
