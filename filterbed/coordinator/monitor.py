"""How a run talks to whoever started it, and how they interrupt it."""

import contextlib
import logging
import signal
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from filterbed.coordinator.status import RunStatus
from filterbed.diagnostics import Diagnostic
from filterbed.protocol.remote import Remote

if TYPE_CHECKING:
    from filterbed.results.recorder import Recorder


class Monitor:
    """Hears of a run's progress, on the run's thread. This base class logs the diagnostics and drops the rest."""

    interrupt: threading.Event | None = None  # if it has one, setting it does what Ctrl-C does

    def note(self, diagnostic: Diagnostic) -> None:
        """A warning or a note, as it comes up."""
        logging.getLogger("filterbed").warning(str(diagnostic))

    def concluded(self, diagnostics: list[Diagnostic]) -> None:
        """The diagnostics that only the end of a run could give."""
        for diagnostic in diagnostics:
            self.note(diagnostic)

    def started(self, text: str) -> None:
        """Where the run listens, who has joined, or what a search is doing."""

    def progress(self, share: float) -> None:
        """From 0 to 1."""

    def opened(self, recorder: "Recorder") -> None:
        """A run has its folder."""

    def reachable(self, remote: Remote) -> None:
        """A run's coordinator listens."""

    def status(self, status: RunStatus) -> None:
        """Of a run: up to several times a second, and last of all how it has ended."""


class MonitorGroup(Monitor):
    def __init__(self, first: Monitor, *others: Monitor) -> None:
        self.interrupt = first.interrupt
        self._monitors = [*others, first]  # so that the others are ready once the first hears of anything

    def note(self, diagnostic: Diagnostic) -> None:
        for monitor in self._monitors:
            monitor.note(diagnostic)

    def concluded(self, diagnostics: list[Diagnostic]) -> None:
        for monitor in self._monitors:
            monitor.concluded(diagnostics)

    def started(self, text: str) -> None:
        for monitor in self._monitors:
            monitor.started(text)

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
    pass


@contextlib.contextmanager
def interruption(given: threading.Event | None = None) -> Iterator[threading.Event]:
    """Ctrl-C and SIGTERM set the event, so that the run can keep its results. A second one does not wait."""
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
    """For the rest of this process's life, which must be short. Ctrl-C still works."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
