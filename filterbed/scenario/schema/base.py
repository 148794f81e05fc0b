"""What every section of a scenario file has in common."""

from typing import Any

from pydantic import ConfigDict

from filterbed.inputs.field_types import Options


def expand_kind(value: Any) -> Any:
    """Expand the shorthand `ring` to `{kind: ring}`."""
    return {"kind": value} if isinstance(value, str) else value


def published_name(name: str) -> str:
    """Return a section's name in the JSON Schema: its class name without "Section"."""
    return name.removesuffix("Section")


class Section(Options):
    """The base class of the sections. Their docstrings, and those of their fields, appear in the JSON Schema."""

    model_config = ConfigDict(model_title_generator=lambda section: published_name(section.__name__))
