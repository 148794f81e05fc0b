"""Starting and ending child interpreters, for the members of a cluster and the workers of a study."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from typing import TypeAlias

from filterbed.errors import InputError
from filterbed.installation import PACKAGE

Child: TypeAlias = "subprocess.Popen[bytes]"

_THREAD_COUNTS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_USUAL_OPEN_FILES = 8192  # enough for the largest cluster


def start_python(module: str, *arguments: str, stdout: int) -> Child:
    """A child with one BLAS thread, out of reach of Ctrl-C, that imports nothing from the working folder."""
    find_filterbed = f"import sys; sys.path.append({str(PACKAGE.parent)!r})"
    run_module = f"import runpy; runpy.run_module({module!r}, None, '__main__')"
    return subprocess.Popen(
        [sys.executable, "-P", "-u", "-c", f"{find_filterbed}; {run_module}", *arguments],
        stdin=subprocess.PIPE,
        stdout=stdout,
        env=os.environ | dict.fromkeys(_THREAD_COUNTS, "1"),
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def end_children(children: list[Child], patience: float) -> None:
    """By closing their input, then TERM, then KILL."""
    for child in children:
        assert child.stdin
        with contextlib.suppress(OSError):
            child.stdin.close()
    _wait_for(children, patience)
    for child in children:
        child.terminate()  # this and `kill` do nothing to a child that has ended
    _wait_for(children, 0.5)
    for child in children:
        child.kill()
    _wait_for(children, 5)


def _wait_for(children: list[Child], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    for child in children:
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(max(deadline - time.monotonic(), 0))


def describe_exit(code: int) -> str:
    if code < 0:
        with contextlib.suppress(ValueError):
            return f"killed by {signal.Signals(-code).name}"
    return f"exit code {code}"


def raise_open_file_limit(nodes: int | None) -> None:
    """Children inherit the limit. With the size of the cluster, raises InputError if it cannot go high enough."""
    if sys.platform == "win32":
        return
    import resource

    needed = 0 if nodes is None else 100 + 3 * nodes
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = max(needed, _USUAL_OPEN_FILES)
    if hard != resource.RLIM_INFINITY:
        if hard < needed:
            raise InputError(
                f"this cluster needs {needed} open files in a process, and the hard limit is {hard}: "
                f"raise it with `ulimit -Hn {needed}` as root, or use --engine inline"
            )
        wanted = min(wanted, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
