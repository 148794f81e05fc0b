"""One point of a study, as a job that needs nothing but its own bytes, so that it can run on any host.

As a program, this is a local worker: it reads jobs from standard input and answers on standard output.
"""

import os
import queue
import sys
import tempfile
import threading
from collections.abc import Callable, Generator
from pathlib import Path
from typing import NamedTuple

import msgpack

from filterbed.allocator import keep_freed_memory
from filterbed.coordinator.watcher import Watcher
from filterbed.engines.execute import execute
from filterbed.protocol.plan_codec import decode_plan, encode_plan
from filterbed.scenario.prepare import Prepared, RunOptions

Files = dict[str, bytes]  # a run folder, by relative path


class Finished(NamedTuple):
    """A point that a worker is done with: its files, or else why there are none."""

    point: int
    files: Files | None = None
    error: str | None = None


# By point. Each is packed only when its turn comes.
Jobs = dict[int, Callable[[], bytes]]
# Points as they finish, and None now and then in between, so that the caller can look for Ctrl-C.
Progress = Generator[Finished | None, None, None]


def pack_job(prepared: Prepared) -> bytes:
    inputs = {place: file if isinstance(file, bytes) else file.read_bytes() for place, file in prepared.inputs.items()}
    job: bytes = msgpack.packb([prepared.name, encode_plan(prepared.plan), prepared.scenario, inputs])
    return job


def run_job(job: bytes) -> Files:
    name, plan, scenario, inputs = msgpack.unpackb(job)
    prepared = Prepared(name, decode_plan(plan), scenario, inputs, RunOptions("inline"))
    with tempfile.TemporaryDirectory(prefix="filterbed-") as scratch:
        result = execute(prepared, scratch, Watcher())
        if result.summary["status"] == "interrupted":
            raise KeyboardInterrupt
        files = [path for path in Path(scratch).rglob("[!.]*") if path.is_file()]
        return {path.relative_to(scratch).as_posix(): path.read_bytes() for path in files}


def _serve() -> None:
    tempfile.tempdir = sys.argv[1]  # the parent clears it, even after a kill
    keep_freed_memory()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a filter prints must not pass for an answer
    jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def read() -> None:
        unpacker = msgpack.Unpacker(max_buffer_size=0)
        while data := os.read(sys.stdin.fileno(), 2**20):
            unpacker.feed(data)
            for job in unpacker:
                jobs.put(job)
        os._exit(0)  # the parent has closed the pipe or died

    threading.Thread(target=read, daemon=True).start()
    while True:
        answers.write(msgpack.packb(run_job(jobs.get())))
        answers.flush()


if __name__ == "__main__":
    _serve()
