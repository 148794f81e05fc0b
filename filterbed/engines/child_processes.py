"""Starting and ending child interpreters, for the members of a cluster and the workers of a study."""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import TypeAlias

from filterbed.errors import InputError
from filterbed.installation import ONE_THREAD, PACKAGE

Child: TypeAlias = "subprocess.Popen[bytes]"

_USUAL_OPEN_FILES = 8192  # enough for the largest cluster


# Takes filterbed from where the parent has it, whatever else is installed. The parent's other folders come last, so
# that they shadow nothing.
_START = """\
import importlib.util, json, runpy, sys
package, folders, module = json.loads(sys.argv.pop(1))
sys.path += [folder for folder in folders if folder not in sys.path]
spec = importlib.util.spec_from_file_location("filterbed", package + "/__init__.py")
sys.modules["filterbed"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules["filterbed"])
runpy.run_module(module, None, "__main__")
"""


def start_python(module: str, *arguments: str, stdout: int) -> Child:
    """A child that runs this process's filterbed, with one BLAS thread and out of reach of Ctrl-C."""
    folders = [str(Path(folder).absolute()) for folder in sys.path]
    return subprocess.Popen(
        [sys.executable, "-P", "-u", "-c", _START, json.dumps([str(PACKAGE), folders, module]), *arguments],
        stdin=subprocess.PIPE,
        stdout=stdout,
        env=os.environ | ONE_THREAD,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def take_over_input() -> int:
    """In a child: moves the parent's pipe to a descriptor of its own, which it returns, and leaves the input empty.

    On Windows, a thread that waits on standard input blocks whoever else touches it, as some libraries do on loading.
    """
    pipe = os.dup(0)
    empty = os.open(os.devnull, os.O_RDONLY)
    os.dup2(empty, 0)
    os.close(empty)
    return pipe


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
