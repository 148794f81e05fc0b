"""Keeps the best finding so far in the search's folder, and tells the user of each."""

from pathlib import Path
from typing import Any, NamedTuple

from filterbed.coordinator.monitor import Monitor
from filterbed.diagnostics import summary_entries
from filterbed.errors import Status, counted
from filterbed.experiments.stress import wording
from filterbed.experiments.stress.case_runner import Attempt
from filterbed.experiments.stress.coverage import Survey
from filterbed.experiments.stress.symptoms import Examiner, Symptom
from filterbed.experiments.stress.verdict import write_smallest, write_summary


class Finding(NamedTuple):
    symptom: Symptom
    witness: Attempt  # a run that fails as a scenario file
    on_fresh_seeds: list[bool] | None = None  # whether the symptom showed on each that was tried


class Casebook:
    def __init__(self, path: Path, examiner: Examiner, survey: Survey, monitor: Monitor) -> None:
        self.path = path
        self.finding: Finding | None = None
        self._subject = examiner.subject
        self._summaries = examiner.bench.summaries
        self._examiner = examiner
        self._survey = survey
        self._monitor = monitor
        self._reason = ""  # of the finding

    def keep(self, finding: Finding) -> None:
        symptom, witness, _ = finding
        faults = wording.case_in_words(self._subject, witness.case)
        if self.finding is None:
            self._monitor.started(f"broken by {faults}")
        elif self.finding.witness.case != witness.case:
            self._monitor.started(f"  also by {faults}, in a run of {counted(witness.case.steps, 'step')}")
        usual = self._examiner.usual(symptom.path, witness)
        reason = wording.reason(self._subject, witness.case, symptom, self._summaries[witness], usual)
        prepared = self._subject.prepared(*witness, guard=self._examiner.guard(symptom, witness))
        write_smallest(self.path, prepared, reason)
        self.finding = finding
        self._reason = reason
        self.write("running")

    def write(self, status: Status) -> None:
        summary: dict[str, Any] = {"status": status, "broken": self.finding is not None, "runs": len(self._summaries)}
        if self.finding:
            symptom, witness, outcomes = self.finding
            summary |= {
                "reason": self._reason,
                "symptom": symptom.kind,
                "kinds": [trouble.kind for trouble in witness.case.troubles],
                "error": self._summaries[witness]["error"],
                "fresh_seeds": outcomes and {"tried": len(outcomes), "broken": sum(outcomes)},
                "other_suspects": self._survey.other_suspects(witness.case),
            }
        else:
            summary["reason"] = self._survey.nothing_broke(status)
        plan = self._subject.plan
        summary["filter"] = ", ".join(dict.fromkeys(each.label for each in plan.filters()))
        summary |= {"seed": plan.seed, **summary_entries(self._subject.diagnostics), "tried": self._survey.rows()}
        write_summary(self.path, summary)
