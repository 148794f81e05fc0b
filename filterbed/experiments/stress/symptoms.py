"""What counts as broken, and how clearly one run shows it.

A score is above 0 where the symptom shows, and at most 1.
"""

import math
import statistics
from collections.abc import Sequence
from typing import Literal, NamedTuple

from filterbed.experiments.stress.base_scenario import Subject
from filterbed.experiments.stress.case_runner import Attempt, Bench
from filterbed.experiments.time_limit import STILL_BUSY
from filterbed.filters.external.process import NO_ANSWER
from filterbed.inputs.comparison import KeyPath, path_text
from filterbed.results.expectations import Summary, judge, number_at
from filterbed.scenario.resolve.expect import Expectation

MARGIN = 0.08  # a score at which a symptom still shows on other seeds, as a rule
CLEAR = 0.25  # one that chance seldom gives

_OVERCONFIDENT = 1.1  # times the NEES without faults, or times 1 if that is more
_FAR_OFF = 1000  # times the error without faults, where there is no covariance to go by


class Symptom(NamedTuple):
    kind: Literal["fails", "overflows", "hangs", "no_covariance", "grows", "overconfident", "far_off", "unmet"]
    path: KeyPath = ()  # of the summary's number that shows it
    expectation: int | None = None  # its position

    @property
    def is_beyond_doubt(self) -> bool:
        """A sound filter never does this, so a single run proves it."""
        return self.kind in ("fails", "overflows", "hangs", "no_covariance")

    @property
    def node(self) -> str | None:
        return self.path[1] if self.path[:1] == ("nodes",) else None


Scores = dict[Symptom, float]


class FailsWithoutFaults(Exception):
    def __init__(self, attempt: Attempt, symptom: Symptom) -> None:
        self.attempt = attempt
        self.symptom = symptom


class Examiner:
    def __init__(self, subject: Subject, bench: Bench) -> None:
        self.subject = subject
        self.bench = bench

    def examine(self, attempts: Sequence[Attempt], paired: bool = True) -> list[Scores]:
        """Runs them, and where it matters the same draws without faults. Raises FailsWithoutFaults."""
        paired = paired and not self.subject.expectations
        self.bench.run(run for each in attempts for run in ([each, clean_twin(each)] if paired else [each]))
        for attempt in attempts:
            if paired or self._sure_symptom(attempt):
                twin = clean_twin(attempt)
                self.bench.run([twin])
                if symptom := self._sure_symptom(twin):
                    raise FailsWithoutFaults(twin, symptom)
        return [self.scores(attempt) for attempt in attempts]

    def scores_of(self, symptom: Symptom, attempts: Sequence[Attempt]) -> list[float]:
        return [scores.get(symptom, 0) for scores in self.examine(attempts, paired=not symptom.is_beyond_doubt)]

    def scores(self, attempt: Attempt) -> Scores:
        """Of a run that has been made."""
        summary = self.bench.summaries[attempt]
        if symptom := self._sure_symptom(attempt):
            return {symptom: 1.0}
        if self.subject.expectations:
            judgements = [judge(expectation, summary) for expectation in self.subject.expectations]
            return {
                Symptom("unmet", expectation=i): min(each.excess, 0) if each.held else max(each.excess, 1e-9)
                for i, each in enumerate(judgements)
            }
        scores = {Symptom("grows", ("diverged",)): 1.0} if summary["diverged"] else {}
        twin = self.bench.summaries.get(clean_twin(attempt))
        if twin and attempt.case.has_faults:
            for symptom in _measures_to_watch(twin):
                value, without = number_at(summary, symptom.path), number_at(twin, symptom.path)
                if value and without:
                    scores[symptom] = self._score(symptom, attempt, value, without)
        return scores

    def usual(self, path: KeyPath, attempt: Attempt) -> float | None:
        """Without faults, over all runs of this length so far. The median is not moved by a wild trial."""
        if not path:
            return None
        clean = attempt.case.without_faults()
        values = [number_at(summary, path) for each, summary in self.bench.summaries.items() if each.case == clean]
        known = [value for value in values if value is not None]
        return statistics.median(known) if known else None

    def guard(self, symptom: Symptom, attempt: Attempt) -> str | None:
        """The condition by which a scenario file shows the symptom, if it needs one."""
        if symptom.kind == "grows":
            return "diverged == 0"
        if symptom.kind == "no_covariance":
            return f"{path_text(symptom.path)} >= 0"
        if symptom.kind in ("overconfident", "far_off"):
            return f"{path_text(symptom.path)} < {float(f'{self._line(symptom, attempt):.3g}'):g}"
        return None

    def witness(self, symptom: Symptom, attempts: Sequence[Attempt]) -> Attempt | None:
        """The first of these runs that also fails under `filterbed run`, which has no twin to go by."""
        return next((attempt for attempt in attempts if self._fails_as_a_file(symptom, attempt)), None)

    def victim(self, symptom: Symptom, attempt: Attempt) -> str | None:
        """The node that the symptom names, or else the one whose error has risen most."""
        summary, names = self.bench.summaries[attempt], self.subject.names
        if symptom.node:
            return symptom.node
        if summary["error"]:
            return next((name for name in names if summary["error"].startswith(f"node {name}: ")), None)
        if summary["diverged"]:
            return str(summary["diverged"][0])
        return max(names, key=lambda name: self.rise(attempt, ("nodes", name, "mse")))

    def rise(self, attempt: Attempt, path: KeyPath = ("mse",)) -> float:
        """As a multiple of the number without faults; 0 if either is unknown."""
        value, usual = number_at(self.bench.summaries[attempt], path), self.usual(path, attempt)
        return value / usual if value and usual else 0

    def _fails_as_a_file(self, symptom: Symptom, attempt: Attempt) -> bool:
        if guard := self.guard(symptom, attempt):
            summary = self.bench.summaries[attempt]
            return summary["status"] == "completed" and not judge(Expectation(guard, {}), summary).held
        return self.scores(attempt).get(symptom, 0) > 0

    def _sure_symptom(self, attempt: Attempt) -> Symptom | None:
        summary = self.bench.summaries[attempt]
        if summary["status"] == "diverged":
            return Symptom("overflows")
        if summary["status"] != "completed":
            hangs = STILL_BUSY in summary["error"] or NO_ANSWER in summary["error"]
            return Symptom("hangs" if hangs else "fails")
        if not self.subject.expectations:
            for name, node in summary["nodes"].items():
                if None not in (node["mse"], node["bound"]) and node["nees"] is None:
                    return Symptom("no_covariance", ("nodes", name, "nees"))
        return None

    def _line(self, symptom: Symptom, attempt: Attempt) -> float:
        usual = self.usual(symptom.path, attempt) or math.nan
        if symptom.kind == "far_off":
            return _FAR_OFF * usual
        return _OVERCONFIDENT * max(usual, 1)

    def _score(self, symptom: Symptom, attempt: Attempt, value: float, without: float) -> float:
        """A seed's luck is much the same with and without faults, so the twin takes most of it out."""
        with_average_luck = value * (self.usual(symptom.path, attempt) or without) / without
        score = 1 - self._line(symptom, attempt) / with_average_luck
        if symptom.kind == "overconfident":  # but an unlucky twin must not make an honest run look bad
            return min(score, 1 - 1 / value)
        return score


def clean_twin(attempt: Attempt) -> Attempt:
    return attempt._replace(case=attempt.case.without_faults())


def _measures_to_watch(clean: Summary) -> list[Symptom]:
    """For each node the NEES; with no truth, the NIS; with no covariance, the error."""
    symptoms = []
    if clean["nees"] is not None and len(clean["nodes"]) > 1:
        symptoms.append(Symptom("overconfident", ("nees",)))
    for name in clean["nodes"]:
        choices = [
            Symptom("overconfident", ("nodes", name, "nees")),
            Symptom("overconfident", ("nodes", name, "innovations", "nis")),
            Symptom("far_off", ("nodes", name, "mse")),
        ]
        symptoms += [each for each in choices if number_at(clean, each.path) is not None][:1]
    return symptoms
