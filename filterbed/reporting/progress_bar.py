"""A progress bar in a notebook. It is plain HTML, so it needs no widget extension."""

import contextlib
import sys
import time
from collections.abc import Iterator
from html import escape
from typing import Any

from filterbed.coordinator.monitor import Monitor
from filterbed.coordinator.status import RunStatus

_DRAW_EVERY = 0.25  # seconds


def in_a_notebook() -> bool:
    """Or in any other front end of a Jupyter kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextlib.contextmanager
def watching(title: str) -> Iterator[Monitor]:
    """The watcher of a call from Python. A bar goes away with the call."""
    if not in_a_notebook():
        yield Monitor()
        return
    display = sys.modules["IPython"].display.display({"text/plain": ""}, raw=True, display_id=True)
    try:
        yield _ProgressBar(title, display)
    finally:
        display.update({"text/plain": ""}, raw=True)


class _ProgressBar(Monitor):
    def __init__(self, title: str, display: Any) -> None:
        self._title = self._doing = title
        self._display = display
        self._draw_at = 0.0
        self.progress(0)

    def started(self, text: str) -> None:
        self._doing = f"{self._title}: {text}"

    def status(self, status: RunStatus) -> None:
        self.progress(status["progress"])

    def progress(self, share: float) -> None:
        if time.monotonic() < self._draw_at:
            return
        self._draw_at = time.monotonic() + _DRAW_EVERY
        text = f"{share:.0%} {self._doing}"
        html = f'<progress value="{share:.3f}" style="width: 16em"></progress> {escape(text)}'
        self._display.update({"text/html": html, "text/plain": text}, raw=True)
