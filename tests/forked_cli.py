"""Runs a command of filterbed in a process that is forked from an interpreter that has done the imports.

Imports are most of a short command. The process is a real one, with its own folder, environment, output and exit
code, and it starts its members and workers as usual.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_PRELOADED = [
    "forked_cli",
    "filterbed.api",
    "filterbed.cli",
    "filterbed.cli.terminal",
    "filterbed.engines.execute",
    "filterbed.experiments.compare",
    "filterbed.experiments.sweep",
    "filterbed.reporting.html_report",
    "filterbed.reporting.study_figures",
    "matplotlib.backends.backend_pdf",
    "pandas",
    "pyarrow.parquet",
    "scipy.special",
]
_FORK_SERVER = multiprocessing.get_context("forkserver")
_FORK_SERVER.set_forkserver_preload(_PRELOADED)


def run_forked(arguments, timeout):
    """Like `subprocess.run` with captured text. `multiprocessing` passes on the current folder."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        process = _FORK_SERVER.Process(target=_main, args=(arguments, dict(os.environ), outputs))
        process.start()
        try:
            process.join(timeout)
            if process.exitcode is None:
                raise subprocess.TimeoutExpired(arguments, timeout)
        finally:
            process.kill()
        return subprocess.CompletedProcess(arguments, process.exitcode, *(path.read_text() for path in outputs))


def _main(arguments, environment, outputs):
    from filterbed.cli import main

    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(outputs, start=1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)
    sys.argv = ["filterbed", *arguments]
    sys.path.insert(0, str(Path.cwd()))  # as `python -m` does
    main()
