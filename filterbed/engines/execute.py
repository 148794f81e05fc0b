"""One run from start to finish, under any engine. However it ends, its folder says so and can be opened."""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filterbed.coordinator.roster import Roster
from filterbed.coordinator.watcher import Interrupted, Watcher, interruption
from filterbed.engines.launcher import new_launcher, raise_open_file_limit
from filterbed.errors import Diverged, InputError, RunError
from filterbed.model.model import Model, Plan
from filterbed.protocol.sockets import Security, Sockets
from filterbed.results.folder import WriteError, new_folder
from filterbed.results.result import Result
from filterbed.scenario.prepare import Prepared

if TYPE_CHECKING:
    from filterbed.results.recorder import Recorder

Engine = Callable[["Recorder", Watcher, threading.Event], None]

EXIT_CODES = {"completed": 0, "interrupted": 130, "failed": 3, "diverged": 3}


@dataclass(frozen=True)
class Hosting:
    """Where the coordinator listens, and whether it starts the members itself."""

    host: str = "127.0.0.1"
    port: int = 0
    security: Security = field(default_factory=Security)
    launches: bool = True
    join_timeout: float = 120.0


def is_tied_to_this_process(plan: Plan) -> bool:
    """A class from a script or a notebook cannot be imported by another process."""
    return any(node["filter"]["kind"].startswith("__main__:") for node in plan["nodes"])


def execute(prepared: Prepared, out: str | Path | None, watcher: Watcher, hosting: Hosting | None = None) -> Result:
    """Raises only before the start. After it, the result's status says how the run ended."""
    if prepared.options.engine == "inline":
        return record(prepared, out, watcher, _inline)
    if is_tied_to_this_process(prepared.plan):
        raise InputError(
            "a filter defined in a script or a notebook runs with engine='inline' only; "
            "for processes, move it to a file of its own"
        )
    hosting = hosting or Hosting()
    raise_open_file_limit(Model(prepared.plan))
    with contextlib.ExitStack() as stack:
        launcher = new_launcher() if hosting.launches else None  # first, so that its imports overlap ours
        stack.callback(launcher.close if launcher else lambda: None)
        sockets = stack.enter_context(contextlib.closing(Sockets(hosting.security)))
        roster = stack.enter_context(contextlib.closing(Roster(sockets, hosting.host, hosting.port)))

        def engine(recorder: "Recorder", watcher: Watcher, interrupt: threading.Event) -> None:
            from filterbed.coordinator.control import Cluster
            from filterbed.coordinator.realtime import RealtimeCoordinator
            from filterbed.coordinator.virtual import VirtualCoordinator

            realtime = prepared.options.clock == "realtime"
            if realtime or not launcher:
                watcher.started(f"coordinator at {roster.address}, results in {recorder.path}")
            cluster = Cluster(recorder, roster, launcher, watcher, interrupt, hosting.join_timeout)
            _complete((RealtimeCoordinator if realtime else VirtualCoordinator)(cluster).run())

        return record(prepared, out, watcher, engine)


def _inline(recorder: "Recorder", watcher: Watcher, interrupt: threading.Event) -> None:
    from filterbed.engines.inline import InlineEngine

    InlineEngine(recorder).run(watcher, interrupt)


def _complete(coroutine: Coroutine[Any, Any, None]) -> None:
    """In a notebook an event loop is running already, so ours gets a thread of its own."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(_complete, coroutine).result()
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:  # ZeroMQ needs it on Windows too
        return runner.run(coroutine)


def record(prepared: Prepared, out: str | Path | None, watcher: Watcher, engine: Engine) -> Result:
    with interruption() as interrupt:
        from filterbed.results.recorder import Recorder

        path = new_folder(out, prepared.name)
        try:
            recorder = Recorder(prepared, path)
        except WriteError as error:
            raise InputError(str(error)) from None
        for warning in prepared.warnings:
            watcher.note(warning)
        status, reason = "completed", None
        try:
            try:
                engine(recorder, watcher, interrupt)
            except (Interrupted, KeyboardInterrupt):
                status = "interrupted"
            except WriteError:
                raise
            except RunError as error:
                status, reason = "diverged" if isinstance(error, Diverged) else "failed", str(error)
            recorder.flush(status, reason)
        except WriteError as error:
            with contextlib.suppress(WriteError):
                recorder.give_up(str(error))
            result = Result(path)
            result.summary |= {"status": "failed", "error": str(error)}
            return result
        return Result(path)
