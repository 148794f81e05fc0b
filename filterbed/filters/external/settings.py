"""The keys of an external filter, and the class that stands for it wherever filters are looked at and not run."""

import functools
from typing import Annotated, Any, ClassVar

from pydantic import ConfigDict, PlainValidator, WithJsonSchema

from filterbed.filters.base import Filter
from filterbed.inputs import scalars, values
from filterbed.model.code import FilterPlan


def _words(value: Any) -> list[str]:
    if isinstance(value, str) and len(value.split()) == 1:
        value = [value]
    is_a_list_of_words = isinstance(value, list) and all(isinstance(word, str | int | float) for word in value)
    if not is_a_list_of_words or not value or value[0] == "" or "\0" in "".join(map(str, value)):
        raise ValueError("must be a list of words, such as [./my_filter, --fast]; no shell reads it")
    return [str(word).lower() if isinstance(word, bool) else str(word) for word in value]


def _seconds(value: Any) -> float:
    seconds = scalars.duration(value).amount
    if seconds <= 0:
        raise ValueError("must be a time above zero, such as 20s")
    return seconds


Words = Annotated[list[str], PlainValidator(_words), WithJsonSchema({"type": ["array", "string"]})]
Seconds = Annotated[float, PlainValidator(_seconds), WithJsonSchema({"type": ["number", "string"]})]


class ExternalOptions(values.Options):
    """Any further key is an option of the filter itself."""

    model_config = ConfigDict(extra="allow")

    timeout: Seconds = 20.0
    """How long an answer may take."""
    sends: values.Names | None = None
    """The fields that it sends, to mix it with other filters."""
    needs: values.Names | None = None
    """The fields that it reads."""


class CommandOptions(ExternalOptions):
    command: Words
    """The program and its arguments."""
    folder: str | None = None
    """Where it starts; by default the scenario's folder."""


class MatlabOptions(ExternalOptions):
    interpreter: str | None = None
    """The path of Octave or of MATLAB; by default the first of them that is found."""


class External(Filter):
    """No instance is ever made: `nodes/runners/external.py` runs these."""

    Options: ClassVar[type[ExternalOptions]]


def options_of(plan: FilterPlan) -> type[ExternalOptions]:
    return CommandOptions if plan.is_a_command else MatlabOptions


def stand_in_for(plan: FilterPlan) -> type[Filter]:
    options = options_of(plan).model_validate(plan.options)
    sends, needs = (None if names is None else tuple(names) for names in (options.sends, options.needs))
    return _class_of(plan.kind, options_of(plan), sends, needs)


@functools.cache
def _class_of(
    kind: str, options: type[ExternalOptions], sends: tuple[str, ...] | None, needs: tuple[str, ...] | None
) -> type[Filter]:
    """One for each kind, since filters of one class may talk without declaring their fields."""
    return type(kind, (External,), {"Options": options, "sends": sends, "needs": needs})
