"""How a run talks to whoever started it, and how they interrupt it."""

import contextlib
import logging
import signal
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple


class NodeState(NamedTuple):
    name: str
    state: str
    pid: int | None
    mse: float
    bound: float


class Watcher:
    """From Python, notes go to the `filterbed` logger and the rest is dropped. The terminal shows it all."""

    def note(self, text: str) -> None:
        logging.getLogger("filterbed").warning(text)

    def started(self, text: str) -> None:
        """Where the run listens, or what it waits for."""

    def progress(self, share: float) -> None:
        """From 0 to 1."""

    def nodes(self, step: int, states: list[NodeState]) -> None:
        """On the real-time clock, several times a second."""


class Interrupted(Exception):
    pass


@contextlib.contextmanager
def interruption() -> Iterator[threading.Event]:
    """Ctrl-C and SIGTERM set the event, so that the run can keep its results. A second one does not wait."""
    event = threading.Event()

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
