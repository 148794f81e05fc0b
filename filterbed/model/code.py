"""The plan's records of code: a filter, or a function of the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

COMMAND = "command"  # the kind, as a scenario writes it
_LONGEST_LABEL = 40  # of a command


@dataclass(frozen=True, slots=True)
class CodePlan:
    kind: str  # a built-in name, /path/file.py:name, module:name, /path/file.m, or "command" and its words
    options: Mapping[str, Any]
    folders: Sequence[str] = ()  # where to look for a module
    code: Mapping[str, str] = field(default_factory=dict)  # a digest of each of the user's modules, by its name

    @property
    def is_a_command(self) -> bool:
        return self.kind.startswith(f"{COMMAND} ")

    @property
    def is_external(self) -> bool:
        """It is not Python, and runs in a process of its own."""
        return self.is_a_command or self.kind.endswith(".m")

    @property
    def source(self) -> str:
        """The user's Python file or module; empty for any other filter."""
        if self.is_external:
            return ""
        return self.kind.rpartition(":")[0]

    @property
    def name(self) -> str:
        """Of the user's class or function, or of the built-in filter."""
        return self.kind.rpartition(":")[2]

    @property
    def is_in_a_file(self) -> bool:
        return self.source.endswith(".py")

    @property
    def is_in_the_main_script(self) -> bool:
        """Or in a notebook, or nowhere that an import could reach."""
        return self.source == "__main__"

    @property
    def is_a_passed_object(self) -> bool:
        """One that has no name of its own to be found by: see `usercode/objects.py`."""
        return self.is_in_the_main_script and "@" in self.name

    @property
    def label(self) -> str:
        """For messages and summaries."""
        if self.is_a_command:
            return label_of_a_command(self.options["command"])
        if self.is_external:
            return PurePath(self.kind).name
        if not self.source:
            return self.name
        return f"{PurePath(self.source).name}:{self.name}"


@dataclass(frozen=True, slots=True)
class FilterPlan(CodePlan):
    """Its options are checked, but as the scenario wrote them."""


@dataclass(frozen=True, slots=True)
class FunctionPlan(CodePlan):
    """Its options are the parameters that it takes as further arguments."""


def label_of_a_command(words: Sequence[str]) -> str:
    text = " ".join(" ".join(PurePath(word).name or word for word in words).split())
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
