"""What every section of a scenario file has in common."""

from typing import Any

from pydantic import ConfigDict

from filterbed.inputs.values import Options


def kind_alone(value: Any) -> Any:
    return {"kind": value} if isinstance(value, str) else value


def published_name(name: str) -> str:
    """The JSON Schema knows a section by the name of its class without the ending."""
    return name.removesuffix("Section")


class Section(Options):
    model_config = ConfigDict(model_title_generator=lambda section: published_name(section.__name__))
