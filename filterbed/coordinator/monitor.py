"""How a run reports its progress to its caller, and how the caller interrupts it."""

import contextlib
import logging
import signal
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from filterbed.coordinator.status import RunStatus
from filterbed.diagnostics import Diagnostic
from filterbed.protocol.remote_control import Remote

if TYPE_CHECKING:
    from filterbed.results.recorder import Recorder


class Monitor:
    """Receives a run's progress, on the run's thread. This base class logs the diagnostics and ignores the rest."""

    interrupt: threading.Event | None = None  # setting this event has the effect of Ctrl-C

    def diagnostic(self, diagnostic: Diagnostic) -> None:
        """Receive a warning or a note as soon as it arises."""
        logging.getLogger("filterbed").warning(str(diagnostic))

    def concluded(self, diagnostics: list[Diagnostic]) -> None:
        """Receive the diagnostics that are computed at the end of a run."""
        for diagnostic in diagnostics:
            self.diagnostic(diagnostic)

    def message(self, text: str) -> None:
        """Receive a progress message, such as where the run listens, who has joined, or what a search is doing."""

    def progress(self, share: float) -> None:
        """Receive the completed share of the work, from 0 to 1."""

    def opened(self, recorder: "Recorder") -> None:
        """Receive the run's recorder, once its folder exists."""

    def reachable(self, remote: Remote) -> None:
        """Receive the coordinator's address, once it is listening."""

    def status(self, status: RunStatus) -> None:
        """Receive the run's status, up to several times a second. The last call says how the run ended."""


class MonitorGroup(Monitor):
    """Forwards every call to several monitors. The interrupt event is that of the first."""

    def __init__(self, first: Monitor, *others: Monitor) -> None:
        self.interrupt = first.interrupt
        self._monitors = [*others, first]  # so that the others are up to date when the first is called

    def diagnostic(self, diagnostic: Diagnostic) -> None:
        for monitor in self._monitors:
            monitor.diagnostic(diagnostic)

    def concluded(self, diagnostics: list[Diagnostic]) -> None:
        for monitor in self._monitors:
            monitor.concluded(diagnostics)

    def message(self, text: str) -> None:
        for monitor in self._monitors:
            monitor.message(text)

    def progress(self, share: float) -> None:
        for monitor in self._monitors:
            monitor.progress(share)

    def opened(self, recorder: "Recorder") -> None:
        for monitor in self._monitors:
            monitor.opened(recorder)

    def reachable(self, remote: Remote) -> None:
        for monitor in self._monitors:
            monitor.reachable(remote)

    def status(self, status: RunStatus) -> None:
        for monitor in self._monitors:
            monitor.status(status)


class Interrupted(Exception):
    """The run was stopped by Ctrl-C, SIGTERM or its interrupt event."""


@contextlib.contextmanager
def interruption(given: threading.Event | None = None) -> Iterator[threading.Event]:
    """Yield an event that Ctrl-C and SIGTERM set, so that a run can stop cleanly and keep its results.

    A second signal raises KeyboardInterrupt at once.
    """
    event = given or threading.Event()

    def handle(number: int, frame: Any) -> None:
        if event.is_set():
            raise KeyboardInterrupt
        event.set()

    main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM) if main}
    try:
        yield event
    finally:
        for number, handler in before.items():
            if signal.getsignal(number) is handle:
                signal.signal(number, signal.SIG_DFL if handler is None else handler)


def ignore_termination() -> None:
    """Ignore SIGTERM for the rest of this process's life, which must be short. Ctrl-C still works."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
