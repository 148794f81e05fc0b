"""The seeds of a search. Two do all the choosing. Fresh ones, which have chosen nothing, do the confirming."""

import numpy as np

from filterbed.experiments.stress.base_scenario import Subject
from filterbed.experiments.stress.case import Case
from filterbed.experiments.stress.case_runner import Attempt

CHOOSING = 2

_TRIALS_OF_THE_FILE = 8  # times those of another run, so that a mended filter passes it


class Seeds:
    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        # Not the scenario's seed plus 1, 2, 3, or searches from neighbouring seeds would share their runs.
        self._first = 100 * int(np.random.default_rng(subject.plan.seed).integers(1, 10**6))

    def for_a_file(self, case: Case) -> Attempt:
        times = 1 if self._subject.has_fixed_trials else _TRIALS_OF_THE_FILE
        return Attempt(case, self._first, times * self._subject.trials(case))

    def choosing(self, case: Case) -> list[Attempt]:
        return [self._attempt(case, 1 + number) for number in range(CHOOSING)]

    def fresh(self, case: Case, numbers: range) -> list[Attempt]:
        return [self._attempt(case, 1 + CHOOSING + number) for number in numbers]

    def _attempt(self, case: Case, number: int) -> Attempt:
        return Attempt(case, self._first + number, self._subject.trials(case))
