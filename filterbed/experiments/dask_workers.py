"""Runs jobs on a Dask cluster, which moves the points of a worker that dies to another."""

import time
from typing import Any

from filterbed.coordinator.watcher import Watcher
from filterbed.errors import InputError, RunError
from filterbed.experiments.job import Finished, Jobs, Progress, run_job

# In seconds.
_LOOK_EVERY = 0.1
_SCHEDULER_PATIENCE = 15
_WITHOUT_WORKERS_UNTIL_A_NOTE = 5
_WITHOUT_WORKERS_AT_MOST = 300


def connect_to_dask(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--dask needs the extra: `pip install '.[dask]'` in a clone, or `uv sync --extra dask`"
        ) from None
    try:
        return Client(address, timeout=_SCHEDULER_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answered at {address}: {error}") from None


def run_on_dask(jobs: Jobs, client: Any, watcher: Watcher) -> Progress:
    pending = {point: client.submit(run_job, pack(), pure=False) for point, pack in jobs.items()}
    had_workers_at = time.monotonic()
    has_said_so = False
    while pending:
        for point, future in list(pending.items()):
            if finished := _outcome(point, future):
                del pending[point]
                yield finished
        if not pending or _has_workers(client):
            had_workers_at = time.monotonic()
            has_said_so = False
        without_workers = time.monotonic() - had_workers_at
        if without_workers > _WITHOUT_WORKERS_AT_MOST:
            raise RunError(f"the Dask cluster has had no worker for {_WITHOUT_WORKERS_AT_MOST} s")
        if without_workers > _WITHOUT_WORKERS_UNTIL_A_NOTE and not has_said_so:
            watcher.note("waiting for the Dask cluster to get a worker")
            has_said_so = True
        yield None
        time.sleep(_LOOK_EVERY)


def _outcome(point: int, future: Any) -> Finished | None:
    if not future.done():
        return None
    try:
        return Finished(point, future.result(timeout=2))
    except TimeoutError:  # its worker died with the result, so it is being computed again
        return None
    except Exception as error:  # noqa: BLE001 - whatever the worker raised is this point's failure
        return Finished(point, error=f"on the Dask cluster: {type(error).__name__}: {error}")


def _has_workers(client: Any) -> bool:
    try:
        return bool(client.nthreads())
    except Exception as error:
        raise RunError(f"lost the Dask scheduler: {error}") from error
