"""Runs cases on the workers, each once for a seed, and keeps count."""

import contextlib
import json
import threading
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from filterbed.coordinator.monitor import Interrupted
from filterbed.errors import RunError
from filterbed.experiments.job import Finished, Jobs, RunJobs, pack_job
from filterbed.experiments.local_workers import WORKER_DIED
from filterbed.experiments.stress.base_scenario import Subject
from filterbed.experiments.stress.case import Case
from filterbed.results.expectations import Summary
from filterbed.results.storage.folder import RUN_FILE

# A run hangs if it takes so many times as long as one without faults, and at least so many seconds.
_SLOWEST = 100
_LEAST_PATIENCE = 20


class OutOfRuns(Exception):
    pass


class Attempt(NamedTuple):
    """What decides a run."""

    case: Case
    seed: int
    trials: int


class Bench:
    def __init__(
        self,
        subject: Subject,
        run_jobs: RunJobs,
        most_runs: int | None,
        interrupt: threading.Event,
        on_a_run: Callable[[], None],
    ) -> None:
        self._subject = subject
        self._run_jobs = run_jobs
        self._most_runs = most_runs
        self._interrupt = interrupt
        self._on_a_run = on_a_run
        self.summaries: dict[Attempt, Summary] = {}  # in the order in which they were asked for
        self._seconds_for_a_run: float | None = None  # the first one's

    def run(self, attempts: Iterable[Attempt]) -> None:
        """Side by side. Raises OutOfRuns after those that the budget still allowed, or Interrupted."""
        wanted = [attempt for attempt in dict.fromkeys(attempts) if attempt not in self.summaries]
        allowed = wanted if self._most_runs is None else wanted[: self._most_runs - len(self.summaries)]
        if self._interrupt.is_set():
            raise Interrupted
        if allowed:
            self._run_all(allowed)
        if len(allowed) < len(wanted):
            raise OutOfRuns

    def _run_all(self, attempts: list[Attempt]) -> None:
        prepared = [self._subject.prepared(*attempt) for attempt in attempts]
        jobs: Jobs = {i: partial(pack_job, each, self._patience(attempts[i])) for i, each in enumerate(prepared)}
        done: dict[int, Summary] = {}
        try:
            with contextlib.closing(self._run_jobs(jobs)) as progress:
                for finished in progress:
                    if self._interrupt.is_set():  # first, since the signal may have ended a worker too
                        raise Interrupted
                    if finished:
                        done[finished.point] = _summary_of(finished)
                        self._on_a_run()
        finally:
            self.summaries |= {attempts[i]: done[i] for i in sorted(done)}
        if self._seconds_for_a_run is None and done[0].get("steps_per_second"):
            self._seconds_for_a_run = done[0]["steps"] / done[0]["steps_per_second"]

    def _patience(self, attempt: Attempt) -> float | None:
        if self._seconds_for_a_run is None:
            return None
        times_the_trials = attempt.trials / self._subject.trials(attempt.case)
        return max(_LEAST_PATIENCE, _SLOWEST * self._seconds_for_a_run) * times_the_trials


def _summary_of(finished: Finished) -> Summary:
    """A filter that takes its process with it has failed. Any other trouble with a worker is no finding."""
    if finished.files is not None:
        summary: Summary = json.loads(finished.files[RUN_FILE])["summary"]
        return summary
    if str(finished.error).startswith(WORKER_DIED):
        return {"status": "failed", "error": finished.error}
    raise RunError(str(finished.error))
