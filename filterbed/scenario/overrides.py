"""`--set dotted.key=value`, and the same from Python."""

import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from filterbed.errors import InputError, suggest
from filterbed.inputs import limits
from filterbed.inputs.document import Document, Key, read_value
from filterbed.scenario.sections import ALTERNATIVES

Overrides = list[tuple[str, Any]]


def split_assignment(text: str, flag: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"{flag} {text}: write it as dotted.key=value")
    return key.strip(), value


def parse_override(text: str) -> tuple[str, Any]:
    key, value = split_assignment(text, "--set")
    return key, read_value(value, f"--set {key}")


def plain_data(value: Any, depth: int = 0) -> Any:
    """A copy in the types that YAML has: arrays and tuples become lists, paths become text."""
    if depth > limits.NESTING:
        raise InputError(f"a value is nested more than {limits.NESTING} levels deep")
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(name): plain_data(item, depth + 1) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain_data(item, depth + 1) for item in value]
    if isinstance(value, type):
        return f"{value.__module__}:{value.__qualname__}"
    return str(value) if isinstance(value, PurePath) else value


def override(document: Document, dotted: str, value: Any) -> list[str]:
    """Change the document, and return notes for the user. None removes a key."""
    parts = re.sub(r"\[([^\]]*)\]", r".\1", dotted).split(".")
    notes: list[str] = []
    try:
        if not all(parts) or len(parts) > limits.NESTING:
            raise ValueError("is not a dotted key")
        _assign(document, document.data, (), parts, value, notes)
    except ValueError as error:
        document.problems.append((0, f"{document.label} (override): {dotted} {error}"))
    return notes


def _assign(document: Document, parent: Any, key: Key, parts: list[str], value: Any, notes: list[str]) -> None:
    part, *rest = parts
    slots: list[Any] = _positions(parent, key, part, notes) if isinstance(parent, list) else [part]
    for slot in slots:
        inner = (*key, slot)
        if rest:
            if isinstance(parent, dict) and slot not in parent:
                document.overridden.add(inner)
                parent[slot] = None
            parent[slot] = _opened(parent[slot], inner)
            _assign(document, parent[slot], inner, rest, value, notes)
            continue
        document.overridden.add(inner)
        parent[slot] = plain_data(value)
        if isinstance(parent, dict) and value is None:
            del parent[slot]
        elif isinstance(parent, dict) and slot in ALTERNATIVES:
            parent.pop(ALTERNATIVES[slot], None)


def _opened(value: Any, key: Key) -> Any:
    """The long form of a value that was written short, so that a key inside it can be set."""
    if isinstance(value, dict | list):
        return value
    if key == ("nodes",) and isinstance(value, int) and 0 < value <= limits.NODES:
        return [{} for _ in range(value)]
    if value is None:
        return {}
    if isinstance(value, str) and key[-1] in ("filter", "schedule", "topology"):
        return {"kind": value}
    raise ValueError(f"reaches into {key[-1]}, which is the single value {value!r}; set it whole")


def _positions(items: list[Any], key: Key, part: str, notes: list[str]) -> list[int]:
    if part == "*":
        return list(range(len(items)))
    names = []
    if key == ("nodes",):
        names = [str(item.get("name", i + 1) if isinstance(item, dict) else i + 1) for i, item in enumerate(items)]
    if part.isdecimal() and int(part) < len(items):
        if part in names and names[int(part)] != part:
            notes.append(f"nodes.{part} counts from 0, so it is the node named {names[int(part)]}")
        return [int(part)]
    if part.isdecimal() or not names:
        raise ValueError(f"has no position {part}: {key[-1]} counts from 0 to {len(items) - 1}, or takes *")
    if part not in names:
        raise ValueError(f"names no node; {suggest(part, names)}")
    return [names.index(part)]
