"""Pins a launched node to one CPU core, for as long as that speeds up the run.

When nodes outnumber cores and their steps are short, much of the time goes into context switches. It helps if a node
shares its core with its own ZeroMQ thread, and neither preempts the other (SCHED_BATCH): a step's packets then leave
together. Either measure alone gains little. But if one core has other work, or slower nodes, every node waits for it.
"""

import contextlib
import os
import sys
import time
from pathlib import Path

from filterbed.model.plan import Plan

_MAX_TRIALS = 32  # with more, arithmetic outweighs context switches
_MIN_NODES_PER_CORE = 2
_MIN_CPU_SHARE = 0.55  # of a node's fair share of CPU time; below this, it is unpinned
_REVIEW_INTERVAL = 0.3  # seconds


def _is_worth_pinning(plan: Plan, cores: int) -> bool:
    has_external = any(filter.is_external for filter in plan.filters())  # their processes would not be pinned
    return len(plan.nodes) >= _MIN_NODES_PER_CORE * cores and plan.trials <= _MAX_TRIALS and not has_external


class CpuPinning:
    """Pins this process, on Linux only. Consecutive nodes fill the cores evenly; the remainder may use any core."""

    def __init__(self, plan: Plan, node: int, is_launched: bool) -> None:
        self._cores = sorted(os.sched_getaffinity(0)) if is_launched and sys.platform == "linux" else []
        self._is_pinned = bool(self._cores) and _is_worth_pinning(plan, len(self._cores))
        self._fair_share = len(self._cores) / len(plan.nodes)
        self._last_review: tuple[float, float] | None = None  # the wall time and CPU time of the last review
        if self._is_pinned:
            index = node // (len(plan.nodes) // len(self._cores))
            _set_scheduling(self._cores[index : index + 1] or self._cores, batch_policy=True)

    def review(self) -> None:
        """Unpin the node permanently if it has had too little CPU time. Call it between chunks."""
        if not self._is_pinned:
            return
        now, used = time.monotonic(), time.process_time()
        if self._last_review:
            seconds = now - self._last_review[0]
            if seconds < _REVIEW_INTERVAL:
                return
            if used - self._last_review[1] < _MIN_CPU_SHARE * self._fair_share * seconds:
                self._is_pinned = False
                _set_scheduling(self._cores, batch_policy=False)
        self._last_review = (now, used)


def _set_scheduling(cores: list[int], batch_policy: bool) -> None:
    """Set the affinity and scheduling policy of all threads of this process. A policy that the user chose is kept."""
    if sys.platform != "linux":
        return
    replaced, wanted = (os.SCHED_OTHER, os.SCHED_BATCH) if batch_policy else (os.SCHED_BATCH, os.SCHED_OTHER)
    with contextlib.suppress(OSError):  # a sandbox may refuse
        for thread in (int(path.name) for path in Path("/proc/self/task").iterdir()):
            os.sched_setaffinity(thread, cores)
            if os.sched_getscheduler(thread) == replaced:
                os.sched_setscheduler(thread, wanted, os.sched_param(0))
