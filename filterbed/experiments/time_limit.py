"""Ends a run whose filter is caught in a loop. Processor time is counted, so pauses and a busy host do not count."""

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
    """Raise OutOfTime after `seconds` of processor time. Does nothing on Windows or outside the main thread."""
    if seconds is None or sys.platform == "win32" or threading.current_thread() is not threading.main_thread():
        yield
        return

    def on_timeout(number: int, frame: Any) -> None:
        raise OutOfTime(f"{STILL_BUSY} {seconds:.0f} s of processor time")

    before = signal.signal(signal.SIGPROF, on_timeout)
    signal.setitimer(signal.ITIMER_PROF, seconds, seconds)  # repeats, in case the filter catches the exception
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, signal.SIG_DFL if before is None else before)
