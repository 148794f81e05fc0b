"""Ends a run whose filter is caught in a loop. Processor time is counted, so a pause or a busy host costs nothing."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

from filterbed.errors import RunError

STILL_BUSY = "the run was still busy after"


class OutOfTime(RunError):
    """Raised in whatever code is running, so that the run's error shows where that was."""


@contextlib.contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """There is none on Windows, or off the main thread."""
    if seconds is None or sys.platform == "win32" or threading.current_thread() is not threading.main_thread():
        yield
        return

    def give_up(number: int, frame: Any) -> None:
        raise OutOfTime(f"{STILL_BUSY} {seconds:.0f} s of processor time")

    before = signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, seconds, seconds)  # again and again, in case the filter swallows it
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, signal.SIG_DFL if before is None else before)
