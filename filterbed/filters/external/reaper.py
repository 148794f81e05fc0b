"""Ends the programs that this process has started, even if this process is killed and they hang.

As a script, it is the guardian: a small interpreter that reads "+PID" and "-PID" from a pipe. When the pipe closes, for
whatever reason, it kills those that are left, each with its own children.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading


def kill_with_its_children(pid: int) -> None:
    """It must lead a process group."""
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True)
        else:
            os.killpg(pid, signal.SIGKILL)


class Reaper:
    """Its process runs for as long as it has any program to guard."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._guarded: set[int] = set()
        self._process: subprocess.Popen[bytes] | None = None

    def guard(self, pid: int) -> None:
        with self._lock:
            if self._process is None:
                self._process = subprocess.Popen(
                    [sys.executable, "-I", "-S", __file__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    bufsize=0,
                    start_new_session=True,
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )
            self._guarded.add(pid)
            self._tell(f"+{pid}")

    def release(self, pid: int) -> None:
        with self._lock:
            self._guarded.remove(pid)
            self._tell(f"-{pid}")
            if self._process and not self._guarded:
                self._process.kill()
                self._process.communicate()
                self._process = None

    def _tell(self, line: str) -> None:
        assert self._process and self._process.stdin
        with contextlib.suppress(OSError):  # someone has ended it, which is no reason to end the run
            self._process.stdin.write(f"{line}\n".encode())


GUARDIAN = Reaper()


def _keep_guard() -> None:
    guarded: set[int] = set()
    for line in sys.stdin:
        if line.startswith("+"):
            guarded.add(int(line[1:]))
        else:
            guarded.discard(int(line[1:]))
    for pid in guarded:
        kill_with_its_children(pid)


if __name__ == "__main__":
    _keep_guard()
