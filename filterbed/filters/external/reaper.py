"""Kills the programs that this process has started, even if this process is killed and they hang.

Run as a script, this file is the reaper process: it reads "+PID" and "-PID" from a pipe. When the pipe closes, for
whatever reason, it kills the programs that are still registered, each with its children.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading


def kill_process_group(pid: int) -> None:
    """`pid` must be the leader of a process group."""
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True)
        else:
            os.killpg(pid, signal.SIGKILL)


class Reaper:
    """Controls the reaper process, which runs for as long as any program is registered."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._registered: set[int] = set()
        self._process: subprocess.Popen[bytes] | None = None

    def register(self, pid: int) -> None:
        with self._lock:
            if self._process is None:
                self._process = subprocess.Popen(
                    [sys.executable, "-I", "-S", __file__],  # without site packages, it starts quickly
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    bufsize=0,
                    start_new_session=True,
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )
            self._registered.add(pid)
            self._send(f"+{pid}")

    def unregister(self, pid: int) -> None:
        with self._lock:
            self._registered.remove(pid)
            self._send(f"-{pid}")
            if self._process and not self._registered:
                self._process.kill()
                self._process.communicate()
                self._process = None

    def _send(self, line: str) -> None:
        assert self._process and self._process.stdin
        with contextlib.suppress(OSError):  # the reaper was killed, which is no reason to end the run
            self._process.stdin.write(f"{line}\n".encode())


REAPER = Reaper()


def _reap_when_stdin_closes() -> None:
    registered: set[int] = set()
    for line in sys.stdin:
        if line.startswith("+"):
            registered.add(int(line[1:]))
        else:
            registered.discard(int(line[1:]))
    for pid in registered:
        kill_process_group(pid)


if __name__ == "__main__":
    _reap_when_stdin_closes()
