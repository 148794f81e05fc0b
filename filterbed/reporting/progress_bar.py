"""A progress bar in a notebook. It is plain HTML, so it needs no widget extension."""

import contextlib
import sys
import time
from collections.abc import Iterator
from html import escape
from typing import Any

from filterbed.coordinator.monitor import Monitor
from filterbed.coordinator.status import RunStatus

_REDRAW_INTERVAL = 0.25  # seconds


def in_notebook() -> bool:
    """Whether this code runs in a Jupyter kernel, under any front end."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextlib.contextmanager
def progress_monitor(title: str) -> Iterator[Monitor]:
    """Yield the monitor for a call of the Python API. In a notebook, it shows a bar until the call ends."""
    if not in_notebook():
        yield Monitor()
        return
    display = sys.modules["IPython"].display.display({"text/plain": ""}, raw=True, display_id=True)
    try:
        yield _ProgressBar(title, display)
    finally:
        display.update({"text/plain": ""}, raw=True)


class _ProgressBar(Monitor):
    def __init__(self, title: str, display: Any) -> None:
        self._title = self._text = title
        self._display = display
        self._draw_at = 0.0
        self.progress(0)

    def message(self, text: str) -> None:
        self._text = f"{self._title}: {text}"

    def status(self, status: RunStatus) -> None:
        self.progress(status["progress"])

    def progress(self, share: float) -> None:
        if time.monotonic() < self._draw_at:
            return
        self._draw_at = time.monotonic() + _REDRAW_INTERVAL
        text = f"{share:.0%} {self._text}"
        html = f'<progress value="{share:.3f}" style="width: 16em"></progress> {escape(text)}'
        self._display.update({"text/html": html, "text/plain": text}, raw=True)
