"""Shrinks a finding on the seeds that choose, and then takes back whatever fresh seeds do not bear out."""

import statistics

from filterbed.diagnostics import Code
from filterbed.experiments.stress.case import Case
from filterbed.experiments.stress.case_runner import Attempt
from filterbed.experiments.stress.confirm import ROW
from filterbed.experiments.stress.fault_space import Space
from filterbed.experiments.stress.findings import Casebook, Finding
from filterbed.experiments.stress.seeds import CHOOSING, Seeds
from filterbed.experiments.stress.shrink_steps import SmallerCases
from filterbed.experiments.stress.symptoms import MARGIN, Examiner, FailsWithoutFaults

_STILL_BREAKS_ON = 0.75  # of the fresh seeds


def shrink(found: Finding, space: Space, examiner: Examiner, seeds: Seeds, casebook: Casebook) -> None:
    symptom, witness, _ = found
    if not symptom.is_beyond_doubt and symptom.kind not in ("overconfident", "far_off"):  # those go by a twin
        _rule_out_that_no_fault_is_needed(found, examiner, seeds)
    test = _Test(found, examiner, seeds)
    chain = [found]
    for case in SmallerCases(examiner.subject, space, witness.case, examiner.victim(symptom, witness), test.breaks):
        chain.append(test.finding(case))
        casebook.keep(chain[-1])
    checked = (_checked_on_fresh_seeds(finding, examiner, seeds) for finding in reversed(chain))
    casebook.keep(next(filter(None, checked), found))


def _rule_out_that_no_fault_is_needed(found: Finding, examiner: Examiner, seeds: Seeds) -> None:
    """Else what fails by chance on most seeds would be blamed on the first fault that came along."""
    attempts = seeds.fresh(found.witness.case.without_faults(), range(ROW))
    failures = sum(score > 0 for score in examiner.scores_of(found.symptom, attempts))
    if 2 * failures > ROW and (witness := examiner.witness(found.symptom, attempts)):
        raise FailsWithoutFaults(witness, found.symptom)
    if failures:
        text = f"by chance, the same happens without faults on {failures} of {ROW} seeds"
        examiner.subject.diagnostics.add(Code.FAILS_BY_CHANCE, text)


class _Test:
    """Whether a case shows the symptom about as surely as the first finding does."""

    def __init__(self, found: Finding, examiner: Examiner, seeds: Seeds) -> None:
        self._found = found
        self._symptom = found.symptom
        self._examiner = examiner
        self._seeds = seeds
        at_first = self._scores(found.witness.case)
        self._margin = min(MARGIN, statistics.mean(at_first) / 2)
        self._showings = CHOOSING
        if self._symptom.is_beyond_doubt:  # it may be rare, and is a finding all the same
            self._showings = sum(score > 0 for score in at_first)

    def breaks(self, case: Case, narrowly: bool = False) -> bool:
        scores = self._scores(case)
        if sum(score > 0 for score in scores) < self._showings:
            return False
        margin = self._margin
        if narrowly:  # but only as far as the seeds agree
            margin = min(margin, margin / 2 + max(scores) - min(scores))
        return statistics.mean(scores) >= margin and self._witness(case) is not None

    def finding(self, case: Case) -> Finding:
        """Of a case that breaks."""
        witness = self._witness(case)
        assert witness
        return Finding(self._symptom, witness)

    def _witness(self, case: Case) -> Attempt | None:
        return self._examiner.witness(self._symptom, self._attempts(case))

    def _attempts(self, case: Case) -> list[Attempt]:
        attempts = self._seeds.choosing(case)
        _, seed, trials = self._found.witness
        if self._symptom.is_beyond_doubt and seed not in [attempt.seed for attempt in attempts]:
            attempts[-1] = Attempt(case, seed, max(trials, attempts[-1].trials))
        return attempts

    def _scores(self, case: Case) -> list[float]:
        return self._examiner.scores_of(self._symptom, self._attempts(case))


def _checked_on_fresh_seeds(finding: Finding, examiner: Examiner, seeds: Seeds) -> Finding | None:
    symptom, witness, outcomes = finding
    if outcomes is None:
        outcomes = [score > 0 for score in examiner.scores_of(symptom, seeds.fresh(witness.case, range(ROW)))]
    if symptom.is_beyond_doubt:
        return Finding(symptom, witness, outcomes)
    if statistics.mean(outcomes) < _STILL_BREAKS_ON:
        return None
    with_more_trials = [seeds.for_a_file(witness.case)]
    examiner.examine(with_more_trials, paired=False)
    for_the_file = examiner.witness(symptom, with_more_trials)
    return for_the_file and Finding(symptom, for_the_file, outcomes)
