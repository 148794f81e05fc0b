"""Imports a node's modules once and forks each child from there, which saves start-up time and memory.

It reads JSON lines [address, role, name] on standard input, and answers with [role, name, pid, exit code or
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

from filterbed.engines.member_process import run_child
from filterbed.filters import FILTERS
from filterbed.network.registry import REGISTRIES


class ForkServer:
    def __init__(self) -> None:
        self._answers = os.dup(1)
        os.dup2(2, 1)  # whatever a filter prints must not pass for an answer
        self._lifeline, self._held_open = os.pipe()
        self._children: dict[int, list[str]] = {}

    def serve(self) -> None:
        pending = b""
        try:
            while True:
                if select.select([0], [], [], 0.05)[0]:
                    if not (data := os.read(0, 65536)):
                        return
                    *lines, pending = (pending + data).split(b"\n")
                    for line in lines:
                        self._fork(*json.loads(line))
                self._reap()
        finally:
            for number, patience in ((0, 0.3), (signal.SIGTERM, 0.3), (signal.SIGKILL, 5)):
                self._signal_all(number, patience)

    def _fork(self, address: str, role: str, name: str) -> None:
        if pid := os.fork():
            self._children[pid] = [role, name]
            self._answer(pid, None)
            return
        code = 1
        try:
            os.dup2(self._lifeline, 0)
            for descriptor in (self._lifeline, self._held_open, self._answers):
                os.close(descriptor)
            code = run_child(address, role, name)
        except BaseException:  # noqa: BLE001 - a child must never return into the server's loop
            traceback.print_exc()
        finally:
            with contextlib.suppress(OSError):
                sys.stdout.flush()
                sys.stderr.flush()
            os._exit(code)

    def _answer(self, pid: int, code: int | None) -> None:
        with contextlib.suppress(BrokenPipeError):
            os.write(self._answers, json.dumps([*self._children[pid], pid, code]).encode() + b"\n")

    def _reap(self) -> None:
        while self._children and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            self._answer(ended[0], os.waitstatus_to_exitcode(ended[1]))
            del self._children[ended[0]]

    def _signal_all(self, number: int, patience: float) -> None:
        for pid in self._children:
            os.kill(pid, number)
        deadline = time.monotonic() + patience
        while self._children and time.monotonic() < deadline:
            time.sleep(0.002)
            self._reap()


if __name__ == "__main__":
    for registry in REGISTRIES.values():
        for model in registry.values():
            model.model_rebuild()
    for kind in FILTERS.values():
        kind.Options.model_rebuild()
    gc.freeze()  # else the collector's bookkeeping would copy every shared page
    ForkServer().serve()
    os._exit(0)
