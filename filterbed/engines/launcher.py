"""Starts the plant and the nodes on this machine, and makes sure that they end."""

import contextlib
import json
import os
import queue
import subprocess
import sys
import threading
from typing import IO

from filterbed.coordinator.launcher_interface import Ended, Launcher
from filterbed.engines.child_processes import Child, end_children, raise_open_file_limit, start_python
from filterbed.errors import InputError, RunError, describe_exit
from filterbed.protocol.roles import MemberName

START_VARIABLE = "FILTERBED_START"

_STANDARD_ERROR = 2


def new_launcher() -> Launcher:
    """Return a launcher. It forks by default only on Linux: Windows cannot, and macOS's libraries are not fork-safe."""
    raise_open_file_limit(None)
    default = "fork" if sys.platform == "linux" else "spawn"
    method = os.environ.get(START_VARIABLE) or default
    if method == "fork":
        return ForkLauncher()
    if method == "spawn":
        return SpawnLauncher()
    raise InputError(f"{START_VARIABLE} must be fork or spawn, not '{method}'")


class SpawnLauncher:
    """Each child is a new interpreter. This works everywhere."""

    def __init__(self) -> None:
        self.pids: dict[MemberName, int] = {}
        self._running: dict[Child, MemberName] = {}

    def start(self, address: str, member: MemberName) -> None:
        child = start_python("filterbed.engines.member_process", address, *member, stdout=_STANDARD_ERROR)
        self._running[child] = member
        self.pids[member] = child.pid

    def ended(self) -> list[Ended]:
        done = [child for child in self._running if child.poll() is not None]
        end_children(done, 0)  # to close their pipes
        ended = []
        for child in done:
            member = self._running.pop(child)
            if child.pid == self.pids[member]:
                ended.append(Ended(member, describe_exit(child.returncode)))
        return ended

    def close(self) -> None:
        end_children(list(self._running), 0.5)


class ForkLauncher:
    """Each child is forked by a server process. The `forkserver` module describes the protocol."""

    def __init__(self) -> None:
        self.pids: dict[MemberName, int] = {}
        self._server = start_python("filterbed.engines.forkserver", stdout=subprocess.PIPE)
        self._replies: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._listen, args=(self._server.stdout,), daemon=True).start()

    def _listen(self, replies: IO[bytes]) -> None:
        with replies:
            for line in replies:
                self._replies.put(line)

    def start(self, address: str, member: MemberName) -> None:
        assert self._server.stdin
        with contextlib.suppress(BrokenPipeError):  # `ended` reports a dead server
            self._server.stdin.write(json.dumps([address, *member]).encode() + b"\n")
            self._server.stdin.flush()

    def ended(self) -> list[Ended]:
        done = []
        while not self._replies.empty():
            role, name, pid, exit_code = json.loads(self._replies.get())
            member = MemberName(role, name)
            if exit_code is None:
                self.pids[member] = pid
            elif pid == self.pids[member]:
                done.append(Ended(member, describe_exit(exit_code)))
        if self._server.poll() is not None:
            cause = describe_exit(self._server.returncode)
            raise RunError(f"the fork server that starts the processes died ({cause})")
        return done

    def close(self) -> None:
        end_children([self._server], 6)
