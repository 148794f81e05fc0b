"""A scenario as written: plain data that remembers where each value stands, and the mistakes found in it."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from filterbed.diagnostics import Code, Diagnostic
from filterbed.errors import InputError

Key = tuple[str | int, ...]  # the way to a value: ("nodes", 2, "H")

OVERRIDE_LINE = 0  # where mistakes in overrides are sorted: before all of the file's

_MOST_PROBLEMS = 50


class Problem(NamedTuple):
    line: int
    message: str


def key_text(key: Key) -> str:
    """nodes[2].H"""
    parts = [f"[{part}]" if isinstance(part, int) else f".{part}" for part in key]
    return "".join(parts).removeprefix(".")


@dataclass
class Document:
    label: str  # its name in messages
    folder: Path
    data: dict[str, Any]
    lines: dict[Key, int] = field(default_factory=dict)  # empty if it came from no file
    overridden: set[Key] = field(default_factory=set)
    problems: list[Problem] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)  # what was guessed, or looks unintended
    taken: list[str] = field(default_factory=list)  # how each data file was read
    data_files: dict[Key, Path] = field(default_factory=dict)
    parameters: dict[str, float] = field(default_factory=dict)  # those of the top level, once they have been read
    matrices: dict[Any, Any] = field(default_factory=dict)  # those read from files, so that each is read once

    def add_problem(self, key: Key, cause: str) -> None:
        """Record a mistake. `cause` continues a sentence that starts with the key."""
        line, place = self.line_of(key), self.label
        if self.is_overridden(key):
            line, place = OVERRIDE_LINE, f"{self.label} (override)"
        elif self.lines:
            place = f"{self.label}:{line}"
        self.problems.append(Problem(line, f"{place}: {key_text(key) or 'the scenario'} {cause}"))

    def warn(self, key: Key, code: Code, text: str) -> None:
        """Record a warning or a note, which does not stop the run. `text` is a whole sentence."""
        self.diagnostics.append(Diagnostic(code, text, key_text(key) or None))

    def add_diagnostics(self, key: Key, diagnostics: Iterable[Diagnostic]) -> None:
        """Record those of the data file that is named at this key."""
        for diagnostic in diagnostics:
            self.warn(key, diagnostic.code, diagnostic.text)

    def stop_on_problems(self) -> None:
        in_order = sorted(self.problems, key=lambda problem: problem.line)
        messages = list(dict.fromkeys(problem.message for problem in in_order))
        if len(messages) > _MOST_PROBLEMS:
            messages[_MOST_PROBLEMS:] = [f"{self.label}: and {len(messages) - _MOST_PROBLEMS} more mistakes"]
        if messages:
            raise InputError("\n".join(messages))

    @contextlib.contextmanager
    def reading(self, key: Key) -> Iterator[None]:
        """A file that is refused within becomes a mistake at this key."""
        try:
            yield
        except InputError as error:
            self.add_problem(key, f"cannot be used: {error}")

    def data_file(self, key: Key, written: str) -> Path:
        """Locate a table, and remember it for the run folder. At the key stands its path, or `{file: path, ...}`."""
        if isinstance(self._value_at(key), dict):
            key = (*key, "file")
        self.data_files[key] = self.locate(key, written)
        return self.data_files[key]

    def _value_at(self, key: Key) -> Any:
        value: Any = self.data
        try:
            for part in key:
                value = value[part]
        except (LookupError, TypeError):
            return None
        return value

    def locate(self, key: Key, written: str) -> Path:
        """A path in the file is relative to the file; one in an override may be relative to the working folder."""
        path = Path(written.replace("\\", "/"))
        try:
            path = path.expanduser()
            if self.is_overridden(key) and path.exists():
                return path.resolve()
            return (self.folder / path).resolve()
        except (OSError, RuntimeError, ValueError):  # not a usable path: whoever opens it says so
            return self.folder / path

    def is_overridden(self, key: Key) -> bool:
        return not self.overridden.isdisjoint(_outward_from(key))

    def line_of(self, key: Key) -> int:
        """That of the nearest value around it, if the key itself is not written."""
        for around in _outward_from(key):
            if around in self.lines:
                return self.lines[around]
        return 1


def _outward_from(key: Key) -> list[Key]:
    return [key[:length] for length in range(len(key), 0, -1)]
