"""Measures a run and writes its folder as it goes.

run.json is written last, so it never promises more than is there.
"""

import hashlib
import time
from pathlib import Path
from typing import Any

import numpy as np

from filterbed.errors import brief
from filterbed.filters.central import CentralFilter
from filterbed.filters.conditions import Condition, conditions
from filterbed.filters.loading import filter_label
from filterbed.filters.suitability import caveats
from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.protocol import messages
from filterbed.protocol.pace import Chunk, Pace
from filterbed.results import folder, tables
from filterbed.results.innovations import Innovations
from filterbed.results.ledger import Ledger
from filterbed.results.metrics import MEASURES, Metrics
from filterbed.results.recovery import fault_reports
from filterbed.results.virtual_assembler import Observed, Sent
from filterbed.scenario.prepare import Prepared

_FLUSH_SECONDS = 1.0
_FLUSH_BYTES = 4_000_000
_FLAG_EVENTS = {messages.RESTARTED: "restart", messages.MISSED_READING: "missed_reading", messages.OVERRUN: "overrun"}


class _StepTable:
    """Per-step metrics. One block streams them; with several, their running mean is kept and written anew."""

    def __init__(self, name: str, model: Model, names: list[str], writer: tables.TableWriter) -> None:
        self.metrics = Metrics(model, len(names))
        self._name, self._names, self._writer = name, names, writer
        self._means: Array | None = None
        if Pace(model).blocks > 1:
            self._means = np.zeros((model.steps, len(names), len(self.metrics.columns)))
            self._live, self._trials = np.zeros((model.steps, len(names)), bool), np.zeros(model.steps, int)

    def add(self, chunk: Chunk, truth: Array, live: Array, x: Array, P: Array) -> Array:
        values, trials = self.metrics.add(chunk, truth, live, x, P), len(chunk.trials)
        if self._means is None:
            self._writer.append(
                self._name, self._table(chunk.steps.start, values, live.T, np.full(len(values), trials))
            )
        else:
            rows = slice(chunk.steps.start, chunk.steps.stop)
            self._means[rows] += (values - self._means[rows]) * (trials / chunk.trials.stop)
            self._live[rows], self._trials[rows] = live.T, chunk.trials.stop
        return values

    def flush(self) -> None:
        if self._means is not None and (steps := np.count_nonzero(self._trials)):
            table = self._table(0, self._means[:steps], self._live[:steps], self._trials)
            self._writer.write(f"{self._name}.parquet/part-000000.parquet", table)

    def _table(self, first: int, values: Array, live: Array, trials: Array) -> Any:
        return tables.metrics_table(self._names, self.metrics.columns, first, values, live, trials)


class Recorder:
    def __init__(self, prepared: Prepared, path: Path) -> None:
        self.prepared, self.path = prepared, path
        self.model = model = Model(prepared.plan)
        self.details: dict[str, Any] = {}  # for run.json, from the engine
        self.extras: dict[str, Any] = {}  # for the summary, likewise
        self.malformed = self.overruns = self.steps = self._trial_steps = 0
        self.injections: list[dict[str, Any]] = []
        self.latest = np.full((len(model.names), 3), np.nan)  # each node's measures, over the latest steps
        self._writer = tables.TableWriter(path)
        self._nodes = _StepTable("metrics", model, model.names, self._writer)
        self._central = _StepTable("central", model, ["central"], self._writer) if model.plan["central"] else None
        self._innovations = Innovations(model) if model.plan["recording"] else None
        self._ledger = Ledger(model)
        self._events: list[tables.Event] = []
        self._live = np.ones(len(model.names), bool)
        self._met: set[Condition] = set()  # in the run, beyond what the scenario foretells
        self._fingerprint = hashlib.sha256()
        self._started = self._last_report = self._next_flush = 0.0
        self._versions = folder.library_versions()
        self.write_scenario()
        self._writer.append("events", tables.events_table([]))
        self.flush("running")
        self._next_flush = 0.0

    def write_scenario(self) -> None:
        for place, source in self.prepared.inputs.items():
            if not (self.path / place).exists():
                folder.copy_input(source, self.path / place)
        folder.write_yaml(self.path / folder.SCENARIO_FILE, self.prepared.scenario)

    def start_clock(self, in_seconds: float = 0.0) -> None:
        self._started = time.perf_counter() + in_seconds

    def progress(self) -> float:
        return self._trial_steps / (self.model.steps * self.model.trials)

    def event(self, step: int, kind: str, node: str = "", detail: str = "") -> None:
        self._events.append((step, kind, node, detail))

    def add_flags(self, node: int, report: messages.Report) -> None:
        """What a node says of its own steps, however late it says it."""
        self._last_report = time.perf_counter()
        self.malformed += report.malformed
        if report.block or report.flags.count(messages.LIVE) == len(report.flags):
            return
        for step, flags in enumerate(report.flags, start=report.step):
            self.overruns += bool(flags & messages.OVERRUN)
            for bit, kind in _FLAG_EVENTS.items():
                if flags & bit:
                    self.event(step, kind, self.model.names[node])
            if flags & messages.MISSED_READING:
                self._met.add(Condition.GAPS)

    def add_packets(self, sent: Sent) -> None:
        self._writer.append("packets", tables.packets_table(self.model, self._ledger.add(sent)))

    def add(self, observed: Observed) -> None:
        chunk, live = observed.chunk, observed.flags & messages.LIVE > 0
        with np.errstate(all="ignore"):
            values = self._nodes.add(chunk, observed.truth, live, observed.estimates, observed.covariances)
            if self._central:
                self._add_central(self._central, observed)
            if self._innovations:
                self._innovations.add(observed)
        self.latest = np.where(live[:, -1:], values[-10:, :, :3].mean(axis=0), np.nan)
        self._fingerprint.update(np.ascontiguousarray(observed.estimates.swapaxes(0, 1)).data)
        self._trial_steps += len(chunk.steps) * len(chunk.trials)
        if chunk.block == 0:
            self.steps = chunk.steps.stop
            self._log_changes(chunk, live)
        if chunk.block == 0 or self.model.recorded_trials(chunk.trials):
            for name, table in tables.recorded_tables(self.model, observed).items():
                self._writer.append(name, table)
        if time.monotonic() > self._next_flush or self._writer.waiting_bytes > _FLUSH_BYTES:
            self.flush("running")

    def _add_central(self, table: _StepTable, observed: Observed) -> None:
        chunk = observed.chunk
        if chunk.steps.start == 0:
            self._central_filter = CentralFilter(self.model, len(chunk.trials))
        x, P = self._central_filter.run(chunk.steps, observed.readings)
        table.add(chunk, observed.truth, np.ones((1, len(x)), bool), x[None], P[None])

    def _log_changes(self, chunk: Chunk, live: Array) -> None:
        for node, row in np.argwhere(np.diff(live, prepend=self._live[:, None])).tolist():
            self.event(chunk.steps[row], "up" if live[node, row] else "down", self.model.names[node])
            self._met.add(Condition.OUTAGE)
        self._live = live[:, -1]

    def flush(self, status: str, error: str | None = None) -> None:
        began = time.monotonic()
        self._writer.append("events", tables.events_table(sorted(self._events)))
        self._events = []
        self._writer.flush()
        by_trial = dict(zip(MEASURES, self._nodes.metrics.by_trial().T, strict=True))
        self._nodes.flush()
        if self._central:
            self._central.flush()
            by_trial |= {
                f"central_{name}": v for name, v in zip(MEASURES, self._central.metrics.by_trial().T, strict=True)
            }
        self._writer.write("trials.parquet", tables.trials_table(by_trial))
        self._writer.write("links.parquet", tables.links_table(self.model, self._ledger))
        self._index = self._described(status, error)
        folder.write_json(self.path / folder.RUN_FILE, self._index)
        self._next_flush = time.monotonic() + max(_FLUSH_SECONDS, 20 * (time.monotonic() - began))

    def give_up(self, error: str) -> None:
        """After a failed write: mark what is already there as failed, if even that can be written."""
        self._index["status"] = self._index["summary"]["status"] = "failed"
        self._index["summary"]["error"] = error
        folder.write_json(self.path / folder.RUN_FILE, self._index)

    def _described(self, status: str, error: str | None) -> dict[str, Any]:
        model = self.model
        return {
            "format": folder.FORMAT,
            "status": status,
            "versions": self._versions,
            "engine": self.prepared.options.engine,
            "clock": model.plan["clock"],
            "states": model.plant.states,
            "components": {node["name"]: len(node["bias"]) for node in model.plan["nodes"]},
            "burn_in": model.burn_in,
            "period": model.period,
            "recorded_trials": model.plan["record"],
            **self.details,
            "summary": self._summary(status, error),
        }

    def _summary(self, status: str, error: str | None) -> dict[str, Any]:
        model, metrics = self.model, self._nodes.metrics
        nodes: dict[str, Any] = {name: _measures(row) for name, row in zip(model.names, metrics.by_node(), strict=True)}
        if self._innovations:
            for node, name in enumerate(model.names):
                nodes[name]["innovations"] = self._innovations.of(node)
        diverged = [model.names[node] for node in metrics.diverging()]
        warnings = [*self.prepared.warnings]
        if status != "running":
            late = {Condition.DELAY} if self._ledger.late else set()
            warnings += caveats(model, conditions(model) | self._met | late)
        if diverged:
            warnings.append(
                f"diverged: the error grew more than a thousandfold in the second half on node {brief(diverged)}"
            )
        elapsed = self._last_report - self._started
        summary = {
            "status": status,
            **_measures(metrics.overall()),
            "fingerprint": self._fingerprint.hexdigest()[:16],
            "steps_per_second": self._trial_steps / model.trials / elapsed if self.steps and elapsed > 0 else None,
            "scenario": self.prepared.name,
            "filter": ", ".join(dict.fromkeys(filter_label(node["filter"]) for node in model.plan["nodes"])),
            "seed": model.seed,
            "steps": self.steps,
            "trials": model.trials,
            "nodes": nodes,
            "packets": self._ledger.totals(),
            "bytes_sent": int(self._ledger.bytes.sum()),
            "faults": fault_reports(model, metrics.error_by_step()) if model.faults else [],
            "diverged": diverged,
            "malformed_frames": self.malformed,
            "warnings": warnings,
            "error": error,
        }
        if self._central:
            summary["central"] = _measures(self._central.metrics.overall())
        if model.plan["clock"] == "realtime":
            summary |= {"overruns": self.overruns, "injections": self.injections}
        return summary | self.extras


def _measures(values: Array) -> dict[str, float]:
    return dict(zip(MEASURES, values.tolist(), strict=True))
