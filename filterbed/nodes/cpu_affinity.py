"""Keeps a launched node on one core, for as long as that speeds up the run.

When nodes outnumber cores and their steps are short, much of the time goes into switching. It helps if a node shares
its core with its own ZeroMQ thread, and neither interrupts the other: a step's packets then leave in one go. Either
measure alone gains little. But if one core has other work, or slower nodes, all wait for it.
"""

import contextlib
import os
import sys
import time
from pathlib import Path

from filterbed.model.plan import Plan

_MOST_TRIALS = 32  # with more, arithmetic outweighs switching
_FEWEST_NODES_ON_A_CORE = 2
_LEAST_SHARE = 0.55  # of the processor time that a node would get if all of it went to the nodes
_REVIEW_EVERY = 0.3  # seconds


def is_worth_placing(plan: Plan, cores: int) -> bool:
    has_programs = any(filter.is_external for filter in plan.filters())  # whose processes would not follow
    return len(plan.nodes) >= _FEWEST_NODES_ON_A_CORE * cores and plan.trials <= _MOST_TRIALS and not has_programs


class CorePlacement:
    """Only Linux has it. Each core gets as many consecutive nodes as the next, and those left over may use any."""

    def __init__(self, plan: Plan, node: int, is_launched: bool) -> None:
        self._cores = sorted(os.sched_getaffinity(0)) if is_launched and sys.platform == "linux" else []
        self._is_placed = bool(self._cores) and is_worth_placing(plan, len(self._cores))
        self._fair_share = len(self._cores) / len(plan.nodes)
        self._reviewed: tuple[float, float] | None = None  # when, and the processor time used by then
        if self._is_placed:
            place = node // (len(plan.nodes) // len(self._cores))
            _schedule(self._cores[place : place + 1] or self._cores, in_batches=True)

    def review(self) -> None:
        """Call it between chunks. A node that has had too little of its core leaves it for good."""
        if not self._is_placed:
            return
        now, used = time.monotonic(), time.process_time()
        if self._reviewed:
            seconds = now - self._reviewed[0]
            if seconds < _REVIEW_EVERY:
                return
            if used - self._reviewed[1] < _LEAST_SHARE * self._fair_share * seconds:
                self._is_placed = False
                _schedule(self._cores, in_batches=False)
        self._reviewed = (now, used)


def _schedule(cores: list[int], in_batches: bool) -> None:
    """All threads of this process. A policy that the user has chosen stays."""
    if sys.platform != "linux":
        return
    usual, wanted = (os.SCHED_OTHER, os.SCHED_BATCH) if in_batches else (os.SCHED_BATCH, os.SCHED_OTHER)
    with contextlib.suppress(OSError):  # a sandbox may refuse
        for thread in (int(path.name) for path in Path("/proc/self/task").iterdir()):
            os.sched_setaffinity(thread, cores)
            if os.sched_getscheduler(thread) == usual:
                os.sched_setscheduler(thread, wanted, os.sched_param(0))
