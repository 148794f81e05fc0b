"""A running program and its three pipes. Each pipe has a thread, so nothing that the program does can block a node."""

import contextlib
import os
import queue
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import IO, NamedTuple

from filterbed.errors import describe_exit
from filterbed.filters.external.reaper import GUARDIAN, kill_with_its_children
from filterbed.installation import ONE_THREAD

NO_ANSWER = "gave no answer within"

_LONGEST_ANSWER = 128 * 2**20  # bytes
_LONGEST_REMARK = 2000
_REMARKS_KEPT = 30  # enough for a stack trace
_LINES_AHEAD = 1024  # that the node has not taken yet
_LOOK_EVERY = 0.1  # seconds
_TIME_TO_END = 1.0  # once its input has closed


class ExternalFilterError(Exception):
    """The message is the rest of a sentence about the filter."""


class Launch(NamedTuple):
    command: list[str]
    folder: Path
    marker: bytes = b""  # if answers start with one, all other output is for the user


class ExternalProcess:
    def __init__(self, launch: Launch, label: str | None) -> None:
        """What the program says to its user is shown after the `label`, if there is one."""
        self._label = label
        self._marker = launch.marker
        try:
            self._process = subprocess.Popen(
                launch.command,
                cwd=launch.folder,
                env=os.environ | ONE_THREAD,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                start_new_session=True,  # out of reach of Ctrl-C, and in a process group of its own
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
        except OSError as error:
            raise ExternalFilterError(f"could not be started: {launch.command[0]}: {error.strerror}") from None
        GUARDIAN.guard(self._process.pid)
        self._is_closed = False
        self._requests: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()  # None closes the input
        self._lines: queue.Queue[bytes] = queue.Queue(_LINES_AHEAD)  # an empty one is the end
        self._remarks: deque[str] = deque(maxlen=_REMARKS_KEPT)
        _in_a_thread(self._write, self._process.stdin)
        self._readers = [
            _in_a_thread(self._read_answers, self._process.stdout),
            _in_a_thread(self._read_remarks, self._process.stderr),
        ]

    def send(self, requests: bytes) -> None:
        with contextlib.suppress(queue.Empty):
            if line := self._lines.get_nowait():
                raise ExternalFilterError(f"printed a line that nothing had asked for: {quoted(line)}")
            raise self._ending()
        self._requests.put(requests)

    def receive(self, timeout: float) -> bytes:
        """The next answer. Time is counted in short waits, so a pause of this process does not count."""
        waited = 0.0
        while waited < timeout:
            try:
                line = self._lines.get(timeout=_LOOK_EVERY)
            except queue.Empty:
                waited += _LOOK_EVERY
                if self._process.poll() is not None:  # a child that it has left behind holds the pipe open
                    kill_with_its_children(self._process.pid)
            else:
                if not line:
                    raise self._ending()
                return line
        advice = "If it is only slow, raise filter.timeout"
        if not self._marker:
            advice = f"Does it end each answer with a newline, and flush it? {advice}"
        raise ExternalFilterError(f"{NO_ANSWER} {timeout:g} s. {advice}{self._last_remarks()}")

    def close(self, gently: bool) -> None:
        """Gently, it may first end by itself, and so write a profile or a sanitiser's report."""
        if self._is_closed:
            return
        self._is_closed = True
        if not gently:
            kill_with_its_children(self._process.pid)
        self._requests.put(None)
        self._wait_for_its_end()
        kill_with_its_children(self._process.pid)
        self._wait_for_its_end()
        GUARDIAN.release(self._process.pid)
        for reader in self._readers:
            reader.join(_TIME_TO_END)

    def _wait_for_its_end(self) -> int | None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_TIME_TO_END)
        return self._process.returncode

    def _ending(self) -> ExternalFilterError:
        code = self._wait_for_its_end()
        self.close(gently=False)  # by which its last remarks are read
        what = "closed its standard output" if code is None else f"ended ({describe_exit(code)})"
        return ExternalFilterError(what + self._last_remarks())

    def _last_remarks(self) -> str:
        if not (remarks := list(self._remarks)):
            return ""
        return ". Its last words were:\n" + "\n".join(remarks)

    # Each of these is a thread

    def _write(self, pipe: IO[bytes]) -> None:
        with contextlib.suppress(OSError), pipe:  # if it has ended, the reader finds that out
            while (requests := self._requests.get()) is not None:
                pipe.write(requests)
                pipe.flush()

    def _read_answers(self, pipe: IO[bytes]) -> None:
        with pipe:
            while line := pipe.readline(_LONGEST_ANSWER):
                if not line.startswith(self._marker):
                    self._show(line)
                elif line.strip():
                    self._hand_over(line.removeprefix(self._marker))
        self._hand_over(b"")

    def _read_remarks(self, pipe: IO[bytes]) -> None:
        with pipe:
            while line := pipe.readline(_LONGEST_REMARK):
                self._show(line)

    def _hand_over(self, line: bytes) -> None:
        while not self._is_closed:
            with contextlib.suppress(queue.Full):
                self._lines.put(line, timeout=_LOOK_EVERY)
                return

    def _show(self, line: bytes) -> None:
        if text := line[:_LONGEST_REMARK].decode(errors="replace").rstrip():
            self._remarks.append(text)
            if self._label:
                with contextlib.suppress(OSError, ValueError):
                    sys.stderr.write(f"{self._label}: {text}\n")  # in one piece, beside other nodes' lines
                    sys.stderr.flush()


def quoted(line: bytes) -> str:
    text = line[:200].decode(errors="replace").strip()
    return repr(text if len(text) <= 80 else text[:79] + "…")


def _in_a_thread(work: Callable[[IO[bytes]], None], pipe: IO[bytes] | None) -> threading.Thread:
    thread = threading.Thread(target=work, args=(pipe,), daemon=True)
    thread.start()
    return thread
