"""The monitor that feeds a run's status and diagnostics to the live page."""

import contextlib
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from filterbed.coordinator.monitor import Monitor
from filterbed.coordinator.status import RunStatus, run_status
from filterbed.diagnostics import Diagnostic
from filterbed.protocol.remote_control import Remote
from filterbed.results.storage.folder import WriteError, write_text
from filterbed.watch.page_data import PageData
from filterbed.watch.page_file import page
from filterbed.watch.server import PageServer

if TYPE_CHECKING:
    from filterbed.results.recorder import Recorder

SNAPSHOT_FILE = "watch.html"


@contextlib.contextmanager
def live_page(port: int = 0, in_container: bool = False) -> Iterator["PageMonitor"]:
    """Serve the live page, yield its monitor, and save a snapshot at the end.

    In a container the server listens on all addresses, since a container's loopback cannot be published.
    """
    with contextlib.closing(PageServer("0.0.0.0" if in_container else "127.0.0.1", port)) as server:
        monitor = PageMonitor(server)
        yield monitor
        monitor.save_snapshot()


class PageMonitor(Monitor):
    """Starts serving when the run's folder is opened, and passes on what the run reports."""

    def __init__(self, server: PageServer) -> None:
        self.url = server.url
        self._server = server
        self._data: PageData | None = None

    def opened(self, recorder: "Recorder") -> None:
        self._data = PageData(recorder, run_status(recorder, "joining"))
        self._server.show(self._data)
        print(f"watch it at {self.url}", file=sys.stderr, flush=True)

    def reachable(self, remote: Remote) -> None:
        self._server.remote = remote

    def diagnostic(self, diagnostic: Diagnostic) -> None:
        if self._data:
            self._data.add_diagnostic(diagnostic)

    def status(self, status: RunStatus) -> None:
        assert self._data
        self._data.status = status

    def save_snapshot(self) -> None:
        """Save the final page in the run's folder, since a short run ends before anyone can open the live one."""
        if data := self._data:
            path = data.folder / SNAPSHOT_FILE
            with contextlib.suppress(WriteError):  # the run has already reported it
                write_text(path, page({"scene": data.scene, "frame": data.frame(0)}))
                print(f"a snapshot of the page is saved in {path}", file=sys.stderr)
