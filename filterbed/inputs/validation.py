"""Runs pydantic on one part of a document and words what it finds."""

import typing
from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from filterbed.errors import nearest, suggest
from filterbed.inputs.document import Key
from filterbed.inputs.expression import UnknownName
from filterbed.inputs.parameters import Parameters, in_settings
from filterbed.inputs.scalars import describe, match_kind

Checked = TypeVar("Checked", bound=BaseModel)

AddProblem = Callable[[Key, str], None]  # as `Document.add_problem`

# By pydantic's type of error.
_CAUSES = {
    "missing": "is missing",
    "model_type": "must be a mapping of keys to values, not {input}",
    "dict_type": "must be a mapping of keys to values, not {input}",
    "bool_type": "must be true or false, not {input}",
    "bool_parsing": "must be true or false, not {input}",
    "list_type": "must be a list, not {input}",
    "string_type": "must be text, not {input}",
    "too_short": "is empty",
    "greater_than": "must be above {gt}, not {input}",
    "greater_than_equal": "must be at least {ge}, not {input}",
    "less_than": "must be below {lt}, not {input}",
    "less_than_equal": "must be at most {le}, not {input}",
    "value_error": "{error}",
}


class OfKind(NamedTuple, Generic[Checked]):
    kind: str  # spelt as it is registered
    checked: Checked


def validate(
    add_problem: AddProblem,
    key: Key,
    model: type[Checked],
    data: Any,
    parameters: Parameters,
    stand_ins: Mapping[str, Any] | None = None,
) -> Checked | None:
    """The data as an instance of the model, or None if it cannot be used.

    So that later checks can still run, an unknown key is reported and left out, and a bad one is reported and
    replaced if it has a stand-in.
    """
    stand_ins = stand_ins or {}
    misspelt: set[Key] = set()  # keys that are missing only because of a mistake already reported
    data = in_settings(model, _without_nulls(data), parameters)
    for _ in range(2):  # as it was written, and once more as mended
        try:
            return model.model_validate(data)
        except ValidationError as failure:
            errors = failure.errors(include_url=False)
        usable = True
        for error in sorted(errors, key=lambda error: error["type"] == "missing"):
            place = error["loc"]
            if error["type"] == "extra_forbidden":
                word, known = str(place[-1]), _keys(model, place[:-1])
                add_problem((*key, *place), f"is not a known key; {suggest(word, known)}")
                if meant := nearest(word, known):
                    misspelt.add((*place[:-1], meant))
                if place[0] in data and (len(place) == 1 or place[0] not in stand_ins):
                    data = _without(data, place)
                    continue
            elif error["type"] != "missing" or place not in misspelt:
                add_problem((*key, *place), _cause(error, parameters))
            if place and place[0] in stand_ins:
                data = _without_nulls(data | {place[0]: stand_ins[str(place[0])]})
            else:
                usable = False
        if not usable:
            break
    return None


def validate_kind(
    add_problem: AddProblem, key: Key, kinds: Mapping[str, type[Checked]], data: Any, parameters: Parameters
) -> OfKind[Checked] | None:
    """`{kind: name, ...}`, or the name alone, checked against the model registered under that name."""
    options, key_of_kind = {"kind": data}, key
    if isinstance(data, dict):
        options, key_of_kind = dict(data), (*key, "kind")
    if "kind" not in options:
        add_problem(key, f"needs a kind: one of {', '.join(kinds)}")
        return None
    try:
        kind = match_kind(options.pop("kind"), kinds)
    except ValueError as error:
        add_problem(key_of_kind, str(error))
        return None
    if "kind" in kinds[kind].model_fields:
        options["kind"] = kind
    checked = validate(add_problem, key, kinds[kind], options, parameters)
    if checked is None:
        return None
    return OfKind(kind, checked)


def _cause(error: ErrorDetails, parameters: Parameters) -> str:
    in_pydantics_words = error["msg"].replace("Input should", "must") + ", not {input}"
    cause = _CAUSES.get(error["type"], in_pydantics_words)
    blanks = {**error.get("ctx", {}), "input": describe(error["input"])}
    for name, value in blanks.items():  # not `format`: a message may hold braces of its own
        cause = cause.replace("{" + name + "}", str(value))
    if isinstance(unknown := blanks.get("error"), UnknownName):
        cause += unknown.hint(parameters)
    return cause


def _without_nulls(data: Any) -> Any:
    if not isinstance(data, dict):
        return data
    return {name: value for name, value in data.items() if value is not None}


def _without(data: Any, place: Key) -> Any:
    first, *rest = place
    copy = data.copy()
    if rest:
        copy[first] = _without(data[first], tuple(rest))
    else:
        del copy[first]
    return copy


def _keys(model: type[BaseModel], place: Key) -> list[str]:
    """Those that the model has at this place within it."""
    for part in place:
        if isinstance(part, str):
            model = _model_in(model.model_fields[part].annotation) or model
    return [field.alias or name for name, field in model.model_fields.items()]


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    for argument in typing.get_args(annotation):
        if model := _model_in(argument):
            return model
    return None
