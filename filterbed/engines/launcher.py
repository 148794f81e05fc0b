"""Starts the plant and the nodes on this machine, and makes sure that they end."""

import contextlib
import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from typing import IO, Any

from filterbed.coordinator.launching import Who
from filterbed.errors import InputError, RunError
from filterbed.installation import PACKAGE
from filterbed.model.model import Model

START_VARIABLE = "FILTERBED_START"
_ONE_THREAD = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def start_python(module: str, *arguments: str, stdout: Any) -> "subprocess.Popen[bytes]":
    """A child with one BLAS thread, out of reach of Ctrl-C, that imports nothing from the working folder."""
    environment = os.environ | dict.fromkeys(_ONE_THREAD, "1")
    boot = (
        f"import runpy, sys; sys.path.append({str(PACKAGE.parent)!r}); runpy.run_module({module!r}, None, '__main__')"
    )
    return subprocess.Popen(
        [sys.executable, "-P", "-u", "-c", boot, *arguments],
        stdin=subprocess.PIPE,
        stdout=stdout,
        env=environment,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def end_processes(processes: "list[subprocess.Popen[bytes]]", patience: float) -> None:
    """By closing their input, then TERM, then KILL."""
    for process in processes:
        with contextlib.suppress(OSError):
            assert process.stdin
            process.stdin.close()
    for stop, seconds in ((None, patience), (subprocess.Popen.terminate, 0.5), (subprocess.Popen.kill, 5)):
        deadline = time.monotonic() + seconds
        for process in processes:
            if stop and process.poll() is None:
                stop(process)
        for process in processes:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(max(deadline - time.monotonic(), 0))


def describe_exit(code: int) -> str:
    with contextlib.suppress(ValueError):
        if code < 0:
            return f"killed by {signal.Signals(-code).name}"
    return f"exit code {code}"


def raise_open_file_limit(model: Model | None) -> None:
    """The plant needs the most: two descriptors for each node. Children inherit the limit."""
    if sys.platform == "win32":
        return
    import resource

    needed = 100 + 3 * len(model.names) if model else 0
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY and hard < needed:
        raise InputError(
            f"this cluster needs {needed} open files in a process, and the hard limit is {hard}: "
            f"raise it with `ulimit -Hn {needed}` as root, or use --engine inline"
        )
    wanted = max(needed, 8192) if hard == resource.RLIM_INFINITY else min(max(needed, 8192), hard)
    if 0 <= soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


class Launcher:
    """Each child is a new interpreter. This works everywhere."""

    def __init__(self) -> None:
        self.pids: dict[Who, int] = {}
        self._running: dict[subprocess.Popen[bytes], Who] = {}

    def start(self, address: str, who: Who) -> None:
        process = start_python("filterbed.engines.member_process", address, *who, stdout=2)
        self._running[process], self.pids[who] = who, process.pid

    def ended(self) -> list[tuple[Who, str]]:
        """The children that have ended since the last call, with their exit codes."""
        done = [process for process in self._running if process.poll() is not None]
        end_processes(done, 0)
        return [(self._running.pop(process), describe_exit(process.returncode)) for process in done]

    def close(self) -> None:
        end_processes(list(self._running), 0.5)


class ForkLauncher(Launcher):
    def __init__(self) -> None:
        super().__init__()
        self._server = start_python("filterbed.engines.forkserver", stdout=subprocess.PIPE)
        self._answers: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._listen, args=(self._server.stdout,), daemon=True).start()

    def _listen(self, answers: IO[bytes]) -> None:
        with answers:
            for line in answers:
                self._answers.put(line)

    def start(self, address: str, who: Who) -> None:
        assert self._server.stdin
        with contextlib.suppress(BrokenPipeError):  # `ended` reports a dead server
            self._server.stdin.write(json.dumps([address, *who]).encode() + b"\n")
            self._server.stdin.flush()

    def ended(self) -> list[tuple[Who, str]]:
        done = []
        while not self._answers.empty():
            role, name, pid, code = json.loads(self._answers.get())
            if code is None:
                self.pids[role, name] = pid
            else:
                done.append(((role, name), describe_exit(code)))
        if (code := self._server.poll()) is not None:
            raise RunError(f"the fork server that starts the processes died ({describe_exit(code)})")
        return done

    def close(self) -> None:
        end_processes([self._server], 6)


def new_launcher() -> Launcher:
    """Forking is used on Linux alone: Windows has none, and macOS's system libraries do not survive it."""
    method = os.environ.get(START_VARIABLE) or ("fork" if sys.platform == "linux" else "spawn")
    if method not in ("fork", "spawn"):
        raise InputError(f"{START_VARIABLE} must be fork or spawn, not '{method}'")
    return ForkLauncher() if method == "fork" else Launcher()
