"""Imports a node's modules once and forks each child from there, which saves start-up time and memory.

It reads JSON lines [address, role, name] on standard input, and replies with [role, name, pid, exit code or
null] when a child starts and when it ends. When its input closes it ends the children: TERM, then KILL. It
never has a thread or a ZeroMQ context, so forking is safe.
"""

import contextlib
import gc
import json
import os
import select
import signal
import sys
import time
import traceback

from filterbed.engines.member_process import run_launched
from filterbed.filters import FILTERS
from filterbed.network.registry import REGISTRIES
from filterbed.protocol.roles import MemberName


class ForkServer:
    """Forks members on request, reports their exits, and terminates them when its stdin closes."""

    def __init__(self) -> None:
        self._replies = os.dup(1)
        os.dup2(2, 1)  # keep a filter's output out of the replies
        self._stdin_read, self._stdin_write = os.pipe()  # the children's stdin, which closes if the server dies
        self._children: dict[int, MemberName] = {}  # by process id

    def serve(self) -> None:
        try:
            self._fork_on_request()
        finally:
            self._wait_for_all(0.3)
            self._signal_all(signal.SIGTERM)
            self._wait_for_all(0.3)
            self._signal_all(signal.SIGKILL)
            self._wait_for_all(5)

    def _fork_on_request(self) -> None:
        """Serve requests until standard input closes."""
        unfinished_line = b""
        while True:
            readable, _, _ = select.select([0], [], [], 0.05)
            if readable:
                data = os.read(0, 65536)
                if not data:
                    return
                *lines, unfinished_line = (unfinished_line + data).split(b"\n")
                for line in lines:
                    address, role, name = json.loads(line)
                    self._fork(address, MemberName(role, name))
            self._reap()

    def _fork(self, address: str, member: MemberName) -> None:
        if pid := os.fork():
            self._children[pid] = member
            self._reply(pid, None)
            return
        code = 1
        try:
            os.dup2(self._stdin_read, 0)
            for descriptor in (self._stdin_read, self._stdin_write, self._replies):
                os.close(descriptor)
            code = run_launched(address, member)
        except BaseException:  # noqa: BLE001 - a child must never return into the server's loop
            traceback.print_exc()
        finally:
            with contextlib.suppress(OSError):
                sys.stdout.flush()
                sys.stderr.flush()
            os._exit(code)

    def _reply(self, pid: int, code: int | None) -> None:
        with contextlib.suppress(BrokenPipeError):
            os.write(self._replies, json.dumps([*self._children[pid], pid, code]).encode() + b"\n")

    def _reap(self) -> None:
        while self._children:
            pid, status = os.waitpid(-1, os.WNOHANG)
            if not pid:
                return
            self._reply(pid, os.waitstatus_to_exitcode(status))
            del self._children[pid]

    def _signal_all(self, number: int) -> None:
        for pid in self._children:
            os.kill(pid, number)

    def _wait_for_all(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self._children and time.monotonic() < deadline:
            time.sleep(0.002)
            self._reap()


def _build_validators() -> None:
    """Build the pydantic validators before forking, or every child would build its own on first use."""
    for registry in REGISTRIES.values():
        for model in registry.values():
            model.model_rebuild()
    for filter_class in FILTERS.values():
        filter_class.Options.model_rebuild()


if __name__ == "__main__":
    _build_validators()
    gc.freeze()  # otherwise garbage collection in a child would copy every shared page
    ForkServer().serve()
    os._exit(0)
