"""The plan's records that refer to code: a filter, or a Python function in the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

COMMAND = "command"  # the kind, as a scenario writes it
_LONGEST_LABEL = 40  # characters, for a command


@dataclass(frozen=True, slots=True)
class CodePlan:
    """Identifies a piece of code, and holds the options to run it with."""

    kind: str  # a built-in name, /path/file.py:name, module:name, /path/file.m, or "command" and its arguments
    options: Mapping[str, Any]
    folders: Sequence[str] = ()  # where to look for a module
    code: Mapping[str, str] = field(default_factory=dict)  # a digest of each of the user's modules, by its name

    @property
    def is_a_command(self) -> bool:
        return self.kind.startswith(f"{COMMAND} ")

    @property
    def is_external(self) -> bool:
        """Whether it is a command or a .m file, which runs in a process of its own."""
        return self.is_a_command or self.kind.endswith(".m")

    @property
    def source(self) -> str:
        """The user's Python file or module; empty for any other filter."""
        if self.is_external:
            return ""
        return self.kind.rpartition(":")[0]

    @property
    def name(self) -> str:
        """The name of the user's class or function, or of the built-in filter."""
        return self.kind.rpartition(":")[2]

    @property
    def is_built_in(self) -> bool:
        return not self.is_external and self.source.partition(".")[0] in ("", "filterbed")

    @property
    def is_in_a_file(self) -> bool:
        return self.source.endswith(".py")

    @property
    def is_in_the_main_script(self) -> bool:
        """Whether no import can reach it: it is defined in the main script or a notebook, or has no name."""
        return self.source == "__main__"

    @property
    def is_a_passed_object(self) -> bool:
        """Whether it was passed as an object that cannot be looked up by name; see `usercode/object_names.py`."""
        return self.is_in_the_main_script and "@" in self.name

    @property
    def label(self) -> str:
        """A short name for messages and summaries."""
        if self.is_a_command:
            return _command_label(self.options["command"])
        if self.is_external:
            return PurePath(self.kind).name
        if not self.source:
            return self.name
        return f"{PurePath(self.source).name}:{self.name}"


@dataclass(frozen=True, slots=True)
class FilterPlan(CodePlan):
    """A node's filter. Its options are validated, but kept as the scenario wrote them."""

    is_silent: bool = False  # it never sends; other nodes need to know that without loading its code


@dataclass(frozen=True, slots=True)
class FunctionPlan(CodePlan):
    """A Python function in the model. Its options are the scenario parameters that it takes as extra arguments."""


def _command_label(arguments: Sequence[str]) -> str:
    without_folders = " ".join(PurePath(argument).name or argument for argument in arguments)
    text = " ".join(without_folders.split())
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
