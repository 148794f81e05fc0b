"""Runs a prepared scenario under the engine that its options name."""

import threading
from pathlib import Path
from typing import TYPE_CHECKING

from filterbed.coordinator.launcher_interface import Launcher
from filterbed.coordinator.monitor import Monitor
from filterbed.engines.processes import Hosting, run_as_processes
from filterbed.engines.run_lifecycle import run_into_folder
from filterbed.results.result import Result
from filterbed.scenario.prepare import Prepared

if TYPE_CHECKING:
    from filterbed.results.recorder import Recorder


def execute(prepared: Prepared, out: str | Path | None, monitor: Monitor, launcher: Launcher | None = None) -> Result:
    """Run the scenario and return its result. An error before the start is raised; a later one sets the status."""
    if prepared.options.engine == "inline":
        return run_into_folder(prepared, out, monitor, _inline)
    return run_as_processes(prepared, out, monitor, Hosting(), launcher)


def _inline(recorder: "Recorder", monitor: Monitor, interrupt: threading.Event) -> None:
    from filterbed.engines.inline import run_inline  # imported late; see `run_lifecycle`

    run_inline(recorder, monitor, interrupt)
