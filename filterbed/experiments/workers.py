"""Where the points of a study run: in worker processes here, on a Dask cluster, or in this process.

Each way yields (point, its files or why there are none) as points finish, and None now and then in between,
so that the caller can look for Ctrl-C.
"""

import contextlib
import os
import queue
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

import msgpack

from filterbed.coordinator.watcher import Watcher
from filterbed.engines.launcher import describe_exit, end_processes, start_python
from filterbed.errors import InputError, RunError
from filterbed.experiments.job import Files, run_job

Jobs = dict[int, Callable[[], bytes]]  # packed when their turn comes
Finished = Generator[tuple[int, Files | str] | None, None, None]

_TICK = 0.1
_DASK_PATIENCE = 15  # seconds for the scheduler to answer
_DASK_WITHOUT_WORKERS = 300


@dataclass(frozen=True)
class Workers:
    jobs: int | None = None
    dask: str | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None and (not isinstance(self.jobs, int) or self.jobs < 1):
            raise InputError(f"jobs must be 1 or more, not {self.jobs}")

    @contextlib.contextmanager
    def opened(self, here: bool, watcher: Watcher) -> Generator[Callable[[Jobs], Finished], None, None]:
        """`here` is for filters that no other process can import. Raises InputError before any work."""
        if here and self.dask:
            raise InputError("a filter defined in a script or a notebook cannot go to Dask; move it to a file")
        if self.dask:
            with _dask_client(self.dask) as client:
                yield lambda jobs: _on_dask(jobs, client, watcher)
        else:
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
            yield _in_this_process if here else lambda jobs: _in_workers(jobs, self.jobs or cores)


def _in_this_process(jobs: Jobs) -> Finished:
    for point, job in jobs.items():
        yield point, run_job(job())


def _in_workers(jobs: Jobs, count: int) -> Finished:
    """A worker that dies costs its own point and no other."""
    waiting = list(reversed(jobs))
    finished: queue.SimpleQueue[tuple[int, Files | str]] = queue.SimpleQueue()
    started: list[subprocess.Popen[bytes]] = []
    lock = threading.Lock()

    def drive(scratch: str) -> None:
        worker = None
        while True:
            with lock:
                if not waiting:
                    return
                point = waiting.pop()
                if worker is None or worker.poll() is not None:
                    started.append(worker := start_python("filterbed.experiments.job", scratch, stdout=subprocess.PIPE))
            finished.put((point, _ask(worker, jobs[point])))

    with tempfile.TemporaryDirectory(prefix="filterbed-", ignore_cleanup_errors=True) as scratch:
        threads = [threading.Thread(target=drive, args=(scratch,), daemon=True) for _ in range(min(count, len(jobs)))]
        try:
            for thread in threads:
                thread.start()
            for _ in jobs:
                while finished.empty():
                    yield None
                    time.sleep(_TICK / 5)
                yield finished.get()
        finally:
            with lock:
                waiting.clear()
            for worker in started:
                worker.kill()
            end_processes(started, 1)
            for thread in threads:
                thread.join(5)
            for worker in started:
                assert worker.stdout
                worker.stdout.close()


def _ask(worker: "subprocess.Popen[bytes]", job: Callable[[], bytes]) -> Files | str:
    assert worker.stdin and worker.stdout
    unpacker = msgpack.Unpacker(max_buffer_size=0)
    try:
        worker.stdin.write(msgpack.packb(job()))
        worker.stdin.flush()
        while data := os.read(worker.stdout.fileno(), 2**20):
            unpacker.feed(data)
            for files in unpacker:
                return dict(files)
    except (OSError, ValueError, OverflowError) as error:
        if not isinstance(error, BrokenPipeError):
            return f"the point could not be handed to a worker: {error}"
    end_processes([worker], 2)
    return f"its worker process died: {describe_exit(worker.returncode)}"


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--dask needs the extra: `pip install '.[dask]'` in a clone, or `uv sync --extra dask`"
        ) from None
    try:
        return Client(address, timeout=_DASK_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answered at {address}: {error}") from None


def _on_dask(jobs: Jobs, client: Any, watcher: Watcher) -> Finished:
    """Dask runs the points of a worker that dies on another."""
    pending = {point: client.submit(run_job, job(), pure=False) for point, job in jobs.items()}
    staffed_at, told = time.monotonic(), False
    while pending:
        for point in [point for point, future in pending.items() if future.done()]:
            future = pending[point]
            try:
                outcome = future.result(timeout=2)
            except TimeoutError:  # its worker died with the result, so it is being computed again
                continue
            except Exception as error:  # noqa: BLE001 - whatever the worker raised is this point's failure
                outcome = f"on the Dask cluster: {type(error).__name__}: {error}"
            del pending[point]
            yield point, outcome
        try:
            if not pending or client.nthreads():
                staffed_at, told = time.monotonic(), False
        except Exception as error:
            raise RunError(f"lost the Dask scheduler: {error}") from error
        if time.monotonic() > staffed_at + _DASK_WITHOUT_WORKERS:
            raise RunError(f"the Dask cluster has had no worker for {_DASK_WITHOUT_WORKERS} s")
        if time.monotonic() > staffed_at + 5 and not told:
            watcher.note("waiting for the Dask cluster to get a worker")
            told = True
        yield None
        time.sleep(_TICK)
