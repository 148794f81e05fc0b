"""The search: run without faults, try cases until one is confirmed to break the filter, and shrink that one."""

import contextlib
import statistics
import threading
from pathlib import Path

from filterbed.coordinator.monitor import Interrupted, Monitor, interruption
from filterbed.diagnostics import Code
from filterbed.errors import InputError, RunError, brief, counted
from filterbed.experiments.job import RunJobs
from filterbed.experiments.stress import wording
from filterbed.experiments.stress.base_scenario import Subject
from filterbed.experiments.stress.case import Case
from filterbed.experiments.stress.case_generator import waves
from filterbed.experiments.stress.case_runner import Attempt, Bench, OutOfRuns
from filterbed.experiments.stress.confirm import confirmation, row_needed
from filterbed.experiments.stress.coverage import Survey
from filterbed.experiments.stress.fault_space import Space
from filterbed.experiments.stress.findings import Casebook, Finding
from filterbed.experiments.stress.search_limits import Bounds
from filterbed.experiments.stress.seeds import CHOOSING, Seeds
from filterbed.experiments.stress.shrink import shrink
from filterbed.experiments.stress.symptoms import CLEAR, MARGIN, Examiner, FailsWithoutFaults, Scores, Symptom
from filterbed.experiments.stress.verdict import StressResult
from filterbed.experiments.workers import Workers
from filterbed.results.storage.folder import new_folder

_DEFAULT_RUNS = 80  # after which no further wave is tried; confirming and shrinking come on top
_RUNS_TO_SHRINK = 70  # as a rule, for the progress bar


def stress(
    subject: Subject, bounds: Bounds, runs: int | None, out: str | Path | None, workers: Workers, monitor: Monitor
) -> StressResult:
    """`runs` is the most that are made, all told. Raises InputError before the start, and RunError after it."""
    if runs is not None and (not isinstance(runs, int) or runs <= CHOOSING):
        raise InputError(f"runs must be {CHOOSING + 1} or more, since {CHOOSING} are without faults; not {runs}")
    with (
        workers.opened(subject.plan.is_tied_to_this_process, subject.diagnostics) as run_jobs,
        interruption() as interrupt,
    ):
        path = new_folder(out, f"{subject.name}-stress")
        _Search(subject, bounds, runs, path, run_jobs, interrupt, monitor).conduct()
    return StressResult(path)


class _Found(Exception):
    """Ends the looking, from however deep within it."""

    def __init__(self, finding: Finding) -> None:
        self.finding = finding


class _Search:
    def __init__(
        self,
        subject: Subject,
        bounds: Bounds,
        runs: int | None,
        path: Path,
        run_jobs: RunJobs,
        interrupt: threading.Event,
        monitor: Monitor,
    ) -> None:
        self._subject = subject
        self._bounds = bounds
        self._most_runs = runs
        self._monitor = monitor
        self._diagnostics = subject.diagnostics
        self._seeds = Seeds(subject)
        self._bench = Bench(subject, run_jobs, runs, interrupt, self._count_a_run)
        self._examiner = Examiner(subject, self._bench)
        self._survey = Survey(self._examiner)
        self._casebook = Casebook(path, self._examiner, self._survey, monitor)
        # A NEES that is only just too high is hardly worth the runs to confirm it. The user's own line is exact.
        self._least_suspect_score = 0 if subject.expectations else MARGIN
        self._suspects = 0
        self._runs_done = 0
        self._stage = range(runs or _DEFAULT_RUNS)  # the runs that the progress bar stands for

    def conduct(self) -> None:
        """However it ends, the folder has the best finding so far."""
        casebook = self._casebook
        self._diagnostics.show_with(self._monitor.note)
        casebook.write("running")
        try:
            self._find_and_shrink()
        except (Interrupted, KeyboardInterrupt):
            if casebook.finding:
                self._diagnostics.add(
                    Code.SEARCH_INCOMPLETE, "the search was interrupted, so a smaller fault may do the same"
                )
            casebook.write("interrupted")
        except (RunError, InputError) as error:  # such as an edit that has left the filter's file unreadable
            casebook.write("failed")
            raise RunError(f"the search cannot go on: {error}\nWhat it has found is in {casebook.path}") from None
        else:
            casebook.write("completed")

    def _find_and_shrink(self) -> None:
        try:
            if finding := self._look():
                self._casebook.keep(finding)
                space = self._survey.space
                if space and finding.symptom.kind != "hangs":  # where each further case would take as long
                    self._stage = range(self._runs_done, self._runs_done + _RUNS_TO_SHRINK)
                    shrink(finding, space, self._examiner, self._seeds, self._casebook)
        except FailsWithoutFaults as failure:
            self._casebook.keep(Finding(failure.symptom, failure.attempt))
        except OutOfRuns:
            if self._casebook.finding:
                self._diagnostics.add(
                    Code.SEARCH_INCOMPLETE, "the runs were used up, so a smaller fault may do the same; raise --runs"
                )
            elif self._survey.suspect:
                self._diagnostics.add(
                    Code.SEARCH_INCOMPLETE,
                    "the runs were used up before a suspect was confirmed or cleared; raise --runs",
                )

    def _look(self) -> Finding | None:
        try:
            space = self._begin_without_faults()
            if self._subject.as_written.has_faults:
                self._try([self._subject.as_written])
            for wave in waves(self._subject, space):
                if self._most_runs is None and len(self._bench.summaries) >= _DEFAULT_RUNS:
                    break
                self._try(wave)
            self._look_again_at_the_worst()
        except _Found as found:
            return found.finding
        return None

    def _begin_without_faults(self) -> Space:
        baseline = self._seeds.choosing(self._subject.as_written.without_faults())
        self._follow_up(baseline)
        space = self._survey.space = Space(self._subject, self._bounds, self._bench.summaries[baseline[0]])
        self._diagnostics.extend(self._survey.check_baseline(baseline))
        if useless := [kind for kind in self._bounds.kinds if kind not in space.kinds]:
            self._diagnostics.add(
                Code.FAULTS_NOT_SEARCHED,
                f"not searched, since they could do nothing here within the limits: {brief(useless, 14)}",
            )
        reach = wording.space_in_words(space, space.kinds)
        self._monitor.started(f"trying {reach}; {counted(baseline[0].trials, 'trial')} in each run")
        return space

    def _try(self, cases: list[Case]) -> None:
        attempts = [self._seeds.choosing(case)[i % CHOOSING] for i, case in enumerate(cases)]
        self._survey.tried += attempts
        with contextlib.suppress(OutOfRuns):  # those that were made may still show something beyond doubt
            self._bench.run(attempts)
        made = [attempt for attempt in attempts if attempt in self._bench.summaries]
        self._follow_up(made)
        if len(made) < len(attempts):
            raise OutOfRuns

    def _look_again_at_the_worst(self) -> None:
        """With more trials, since the worst of many runs owes much to chance."""
        if worst := self._survey.worst():
            anew = self._survey.measured_anew = self._seeds.for_a_file(worst.attempt.case)
            (scores,) = self._examine([anew])
            if scores and max(scores.values()) > 0:
                self._survey.suspect = anew.case
                self._confirm(anew.case, max(scores, key=lambda symptom: scores[symptom]))
                self._survey.suspect = None

    def _follow_up(self, attempts: list[Attempt]) -> None:
        """Of those that look clearly bad, the plainest come first. Of the others, the worst."""
        scores = self._examine(attempts)
        worst = {attempt: max(each.values(), default=0) for attempt, each in zip(attempts, scores, strict=True)}
        suspects = [attempt for attempt in attempts if worst[attempt] > self._least_suspect_score]
        suspects.sort(key=lambda attempt: min(worst[attempt], CLEAR), reverse=True)
        for case in dict.fromkeys(attempt.case for attempt in suspects):
            self._survey.suspect = case
            if symptom := self._symptom_on_both_seeds(case):
                self._confirm(case, symptom)
            self._survey.suspect = None

    def _symptom_on_both_seeds(self, case: Case) -> Symptom | None:
        """Chance moves the NEES of all nodes least, so that is preferred to the worst node's."""
        scores = self._examine(self._seeds.choosing(case))
        least = {symptom: min(each.get(symptom, 0) for each in scores) for symptom in scores[0]}
        showing = [symptom for symptom in least if least[symptom] > self._least_suspect_score]
        return max(showing, key=lambda symptom: (symptom.node is None, least[symptom]), default=None)

    def _confirm(self, case: Case, symptom: Symptom) -> None:
        self._monitor.started(f"testing on fresh seeds: {wording.case_in_words(self._subject, case)}")
        self._suspects += 1

        def shows(numbers: range) -> list[bool]:
            return [scores.get(symptom, 0) > 0 for scores in self._examine(self._seeds.fresh(case, numbers))]

        if outcomes := confirmation(shows, row_needed(self._suspects)):
            attempts = self._seeds.fresh(case, range(len(outcomes)))
            symptom = self._at_the_worst_node(symptom, attempts)
            if witness := self._examiner.witness(symptom, attempts):
                raise _Found(Finding(symptom, witness, outcomes))

    def _at_the_worst_node(self, symptom: Symptom, attempts: list[Attempt]) -> Symptom:
        if symptom.kind != "overconfident" or symptom.node:
            return symptom
        runs = [self._examiner.scores(attempt) for attempt in attempts]
        of_nodes = [each for each in runs[0] if each.kind == symptom.kind and each.node]
        return max(of_nodes, key=lambda each: statistics.median(run.get(each, 0) for run in runs), default=symptom)

    def _examine(self, attempts: list[Attempt]) -> list[Scores]:
        """Raises _Found for what is beyond doubt."""
        runs = self._examiner.examine(attempts)
        for attempt, scores in zip(attempts, runs, strict=True):
            for symptom in scores:
                if symptom.is_beyond_doubt:
                    raise _Found(Finding(symptom, attempt))
        return runs

    def _count_a_run(self) -> None:
        self._runs_done += 1
        self._monitor.progress(min((self._runs_done - self._stage.start) / len(self._stage), 0.99))
