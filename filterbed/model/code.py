"""The plan's records of Python code: a filter, or a function of the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any


@dataclass(frozen=True, slots=True)
class CodePlan:
    kind: str  # a built-in name, /path/file.py:name or module:name
    options: Mapping[str, Any]
    folders: Sequence[str] = ()  # where to look for a module
    code: Mapping[str, str] = field(default_factory=dict)  # a digest of each of the user's modules, by its name

    @property
    def source(self) -> str:
        """The user's file or module; empty for a built-in filter."""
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
    def label(self) -> str:
        """For messages and summaries."""
        if not self.source:
            return self.name
        return f"{PurePath(self.source).name}:{self.name}"


@dataclass(frozen=True, slots=True)
class FilterPlan(CodePlan):
    """Its options are checked, but as the scenario wrote them."""


@dataclass(frozen=True, slots=True)
class FunctionPlan(CodePlan):
    """Its options are the parameters that it takes as further arguments."""
