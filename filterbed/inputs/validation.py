"""Runs pydantic on one part of a document and words what it finds."""

import typing
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from filterbed.errors import suggest
from filterbed.inputs.document import Document, Key
from filterbed.inputs.values import describe, match_kind

Section = TypeVar("Section", bound=BaseModel)

_CAUSES = {
    "missing": "is missing",
    "model_type": "must be a mapping of keys to values, not {input}",
    "list_type": "must be a list, not {input}",
    "string_type": "must be text, not {input}",
    "too_short": "is empty",
    "greater_than": "must be above {gt}, not {input}",
    "greater_than_equal": "must be at least {ge}, not {input}",
    "less_than": "must be below {lt}, not {input}",
    "less_than_equal": "must be at most {le}, not {input}",
    "value_error": "{error}",
}


def validate(
    document: Document, key: Key, section: type[Section], data: Any, stand_ins: dict[str, Any] | None = None
) -> Section | None:
    """The section, or None if it cannot be used.

    So that later checks can still run, an unknown key is reported and left out, and a bad one is reported and
    replaced if the section has a stand-in for it.
    """
    stand_ins = stand_ins or {}
    explained: set[Key] = set()  # keys that are missing only because of a mistake already reported
    data = _without_nulls(data)
    for _ in range(2):
        try:
            return section.model_validate(data)
        except ValidationError as failure:
            errors = sorted(failure.errors(include_url=False), key=lambda error: error["type"] == "missing")
        usable = True
        for error in errors:
            place = error["loc"]
            if error["type"] == "extra_forbidden":
                advice = suggest(str(place[-1]), _keys(section, place[:-1]))
                document.complain((*key, *place), f"is not a known key; {advice}")
                if advice.startswith("did you mean"):
                    explained.add((*place[:-1], advice.split("'")[1]))
                if place[0] in data and (len(place) == 1 or place[0] not in stand_ins):
                    data = _without(data, place)
                    continue
            elif error["type"] != "missing" or place not in explained:
                cause = _CAUSES.get(error["type"], error["msg"].replace("Input should", "must") + ", not {input}")
                document.complain((*key, *place), _fill(cause, error))
            if place and place[0] in stand_ins:
                data = _without_nulls(data | {place[0]: stand_ins[str(place[0])]})
            else:
                usable = False
        if not usable:
            break
    return None


def validate_kind(
    document: Document, key: Key, kinds: typing.Mapping[str, type[Section]], data: Any
) -> tuple[str, Section] | None:
    """`{kind: name, ...}`, or the name alone, checked against the model registered under that name."""
    options = dict(data) if isinstance(data, dict) else {"kind": data}
    try:
        if "kind" not in options:
            raise ValueError(f"needs a kind: one of {', '.join(kinds)}")
        kind = options["kind"] = match_kind(options["kind"], list(kinds))
    except ValueError as error:
        document.complain((*key, "kind") if isinstance(data, dict) and "kind" in data else key, str(error))
        return None
    if "kind" not in kinds[kind].model_fields:
        del options["kind"]
    section = validate(document, key, kinds[kind], options)
    return None if section is None else (kind, section)


def _fill(cause: str, error: Any) -> str:
    for name, value in {**error.get("ctx", {}), "input": describe(error["input"])}.items():
        cause = cause.replace(f"{{{name}}}", str(value))
    return cause


def _without_nulls(data: Any) -> Any:
    return {name: value for name, value in data.items() if value is not None} if isinstance(data, dict) else data


def _without(data: Any, place: Key) -> Any:
    copy = data.copy()
    if len(place) == 1:
        del copy[place[0]]
    else:
        copy[place[0]] = _without(data[place[0]], place[1:])
    return copy


def _keys(section: type[BaseModel], place: Key) -> list[str]:
    for part in place:
        if isinstance(part, str):
            section = _model_in(section.model_fields[part].annotation) or section
    return [field.alias or name for name, field in section.model_fields.items()]


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, typing.get_args(annotation))), None)
