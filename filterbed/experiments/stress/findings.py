"""Saves the best finding so far in the search's folder, and reports progress to the user."""

from pathlib import Path
from typing import Any, NamedTuple

from filterbed.coordinator.monitor import Monitor
from filterbed.diagnostics import summary_entries
from filterbed.errors import Status, counted
from filterbed.experiments.stress import descriptions
from filterbed.experiments.stress.case_runner import RunSpec
from filterbed.experiments.stress.coverage import Coverage
from filterbed.experiments.stress.result import write_smallest, write_summary
from filterbed.experiments.stress.symptoms import Symptom, SymptomDetector


class Finding(NamedTuple):
    """A symptom, and a run that reproduces it."""

    symptom: Symptom
    reproducer: RunSpec  # also fails when saved as a scenario file and run alone
    on_fresh_seeds: list[bool] | None = None  # whether the symptom showed on each that was tried


class FindingLog:
    """Holds the current finding, and keeps stress.json and smallest.yaml up to date."""

    def __init__(self, path: Path, detector: SymptomDetector, coverage: Coverage, monitor: Monitor) -> None:
        self.path = path
        self.finding: Finding | None = None
        self._base = detector.base
        self._summaries = detector.runner.summaries
        self._detector = detector
        self._coverage = coverage
        self._monitor = monitor
        self._reason = ""  # the current finding, in words

    def record(self, finding: Finding) -> None:
        """Replace the current finding, and write both files."""
        symptom, reproducer, _ = finding
        faults = descriptions.describe_case(self._base, reproducer.case)
        if self.finding is None:
            self._monitor.message(f"broken by {faults}")
        elif self.finding.reproducer.case != reproducer.case:
            self._monitor.message(f"  also by {faults}, in a run of {counted(reproducer.case.steps, 'step')}")
        baseline_median = self._detector.baseline_median(symptom.path, reproducer)
        reason = descriptions.reason(self._base, reproducer.case, symptom, self._summaries[reproducer], baseline_median)
        prepared = self._base.prepared(*reproducer, condition=self._detector.failing_condition(symptom, reproducer))
        write_smallest(self.path, prepared, reason)
        self.finding = finding
        self._reason = reason
        self.write("running")

    def write(self, status: Status) -> None:
        summary: dict[str, Any] = {"status": status, "broken": self.finding is not None, "runs": len(self._summaries)}
        if self.finding:
            symptom, reproducer, outcomes = self.finding
            summary |= {
                "reason": self._reason,
                "symptom": symptom.kind,
                "kinds": [fault.kind for fault in reproducer.case.added],
                "error": self._summaries[reproducer]["error"],
                "fresh_seeds": outcomes and {"tried": len(outcomes), "broken": sum(outcomes)},
                "other_suspects": self._coverage.other_suspects(reproducer.case),
            }
        else:
            summary["reason"] = self._coverage.reason_without_finding(status)
        plan = self._base.plan
        summary["filter"] = ", ".join(dict.fromkeys(each.label for each in plan.filters()))
        summary |= {"seed": plan.seed, **summary_entries(self._base.diagnostics), "tried": self._coverage.rows()}
        write_summary(self.path, summary)
