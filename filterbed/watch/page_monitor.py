"""Puts the live page beside whoever else watches a run."""

import contextlib
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from filterbed.coordinator.monitor import Monitor
from filterbed.coordinator.status import RunStatus, status_of
from filterbed.diagnostics import Diagnostic
from filterbed.protocol.remote import Remote
from filterbed.results.storage.folder import WriteError, write_text
from filterbed.watch.page_data import Picture
from filterbed.watch.page_file import page
from filterbed.watch.server import PageServer

if TYPE_CHECKING:
    from filterbed.results.recorder import Recorder

KEPT_PAGE = "watch.html"


@contextlib.contextmanager
def live_page(port: int = 0, in_a_container: bool = False) -> Iterator["PageMonitor"]:
    """A container's own loopback cannot be published, so there the page listens on all of its addresses."""
    with contextlib.closing(PageServer("0.0.0.0" if in_a_container else "127.0.0.1", port)) as server:
        monitor = PageMonitor(server)
        yield monitor
        monitor.keep_the_last_picture()


class PageMonitor(Monitor):
    def __init__(self, server: PageServer) -> None:
        self.url = server.url
        self._server = server
        self._picture: Picture | None = None

    def opened(self, recorder: "Recorder") -> None:
        self._picture = Picture(recorder, status_of(recorder, "joining"))
        self._server.show(self._picture)
        print(f"watch it at {self.url}", file=sys.stderr, flush=True)

    def reachable(self, remote: Remote) -> None:
        self._server.remote = remote

    def note(self, diagnostic: Diagnostic) -> None:
        if self._picture:
            self._picture.add_diagnostic(diagnostic)

    def status(self, status: RunStatus) -> None:
        assert self._picture
        self._picture.status = status

    def keep_the_last_picture(self) -> None:
        """A short run is over before anyone has opened its page."""
        if picture := self._picture:
            path = picture.folder / KEPT_PAGE
            with contextlib.suppress(WriteError):  # the run has said so
                write_text(path, page({"scene": picture.scene, "frame": picture.frame(0)}))
                print(f"the page's last picture is kept in {path}", file=sys.stderr)
