"""Applies overrides to a scenario: `--set dotted.key=value` on the command line, or keyword arguments in Python."""

import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from filterbed.diagnostics import Code
from filterbed.errors import InputError, suggest
from filterbed.inputs import limits
from filterbed.inputs.document import OVERRIDE_LINE, Document, Key, Problem
from filterbed.inputs.expression import composed
from filterbed.inputs.yaml_reader import read_value
from filterbed.scenario.datafiles import python_tables
from filterbed.scenario.schema.plant_and_nodes import alternatives_to
from filterbed.usercode.object_names import name_of

SECTIONS = ("plant", "sensor", "network", "parameters", "assume")  # a mapping for these merges, key by key
APPEND_EXPECT = "expect+"  # the key of an override that adds conditions to `expect`


class Override(NamedTuple):
    """A new value for one key of the scenario."""

    key: str  # dotted
    value: Any  # None removes the key


Overrides = list[Override]


def split_assignment(text: str, flag: str) -> Override:
    """Split `key=value`, leaving the value as text. `flag` is the option to name in the error message."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"{flag} {text}: write it as dotted.key=value")
    return Override(key.strip(), value)


def parse_override(text: str) -> Override:
    key, value = split_assignment(text, "--set")
    return Override(key, read_value(value, f"--set {key}"))


def filter_overrides(data: dict[str, Any], filter: Any) -> Overrides:
    """Return the overrides that give all nodes this filter, and remove the filters that `sensor` or a node sets."""
    overrides = [Override("filter", filter)]
    if isinstance(data.get("sensor"), dict) and "filter" in data["sensor"]:
        overrides.append(Override("sensor.filter", None))
    if isinstance(data.get("nodes"), list):
        for i, node in enumerate(data["nodes"]):
            if isinstance(node, dict) and "filter" in node:
                overrides.append(Override(f"nodes.{i}.filter", None))
    return overrides


def plain_data(value: Any, key: Key = (), depth: int = 0) -> Any:
    """Return a copy that uses only YAML's types.

    Arrays and tuples become lists. Paths, classes and functions become text. A table or a graph becomes a file if `key`
    accepts one.
    """
    if depth > limits.NESTING:
        raise InputError(f"a value is nested more than {limits.NESTING} levels deep")
    if value is None or type(value) in (int, float, str):
        return value
    if isinstance(value, Mapping):
        return {composed(str(name)): plain_data(item, (*key, str(name)), depth + 1) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain_data(item, key, depth + 1) for item in value]
    if isinstance(value, PurePath):
        return str(value)
    if (converted := python_tables.as_plain_data(value, key)) is not None:
        return converted
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if callable(value):
        return name_of(value)
    return value


def without_brackets(dotted: str) -> str:
    """Turn nodes[2].R into nodes.2.R."""
    return re.sub(r"\[([^\]]*)\]", r".\1", dotted)


def apply_override(document: Document, override: Override) -> None:
    """Change the document's data in place. An invalid override is recorded as a problem in the document."""
    dotted, value = override
    if dotted == APPEND_EXPECT:
        _add_conditions(document, plain_data(value))
        return
    parts = without_brackets(composed(dotted)).split(".")
    if parts[0] == "assume" and len(parts) > 2 and all(parts):  # the keys under `assume` contain dots themselves
        parts = ["assume", *_path_below_assume(document.data.get("assume"), parts[1:])]
    try:
        if not all(parts) or len(parts) > limits.NESTING:
            raise ValueError("is not a dotted key")
        _assign(document, document.data, (), parts, value)
    except ValueError as error:
        document.problems.append(Problem(OVERRIDE_LINE, f"{document.label} (override): {dotted} {error}"))


def _path_below_assume(assumed: Any, parts: list[str]) -> list[str]:
    """Return the path below `assume`: one dotted key, or an existing assumption and a key of its mapping."""
    mapping = assumed.get(".".join(parts[:-1])) if isinstance(assumed, dict) else None
    if isinstance(mapping, dict) and parts[-1] in mapping:
        return [".".join(parts[:-1]), parts[-1]]
    return [".".join(parts)]


def _add_conditions(document: Document, added: Any) -> None:
    conditions = document.data.get("expect")
    if not isinstance(conditions, list):
        conditions = [] if conditions is None else [conditions]
    for condition in added if isinstance(added, list) else [added]:
        document.overridden.add(("expect", len(conditions)))
        conditions.append(condition)
    document.data["expect"] = conditions


def _assign(document: Document, parent: Any, key: Key, parts: list[str], value: Any) -> None:
    """Set `value` at the path `parts` below `parent`, which is the mapping or list at `key`."""
    part, *rest = parts
    slots: list[Any] = [part]
    if isinstance(parent, list):
        slots = _selected_indices(document, parent, key, part)
    for slot in slots:
        inner = (*key, slot)
        if not rest:
            document.overridden.add(inner)
            _set(parent, inner, value)
            continue
        if isinstance(parent, dict) and slot not in parent:
            document.overridden.add(inner)
            parent[slot] = None
        parent[slot] = _long_form(parent[slot], inner)
        _assign(document, parent[slot], inner, rest, value)


def _set(parent: Any, key: Key, value: Any) -> None:
    slot = key[-1]
    # A new assumption keeps its null: `assume.sensor.bias=null` means that the filters assume no bias.
    is_new_assumption = key[:-1] == ("assume",) and slot not in parent
    if isinstance(parent, dict) and value is None and not is_new_assumption:
        parent.pop(slot, None)
        return
    parent[slot] = plain_data(value, key)
    is_model_key = key[:-1] in (("plant",), ("sensor",)) or (key[0] == "nodes" and len(key) == 3)
    if isinstance(parent, dict) and is_model_key:
        for other in alternatives_to(str(slot)):
            parent.pop(other, None)


def _long_form(value: Any, key: Key) -> Any:
    """Expand a shorthand, such as `filter: local`, so that a key inside it can be set."""
    if isinstance(value, dict | list):
        return value
    if key == ("nodes",) and isinstance(value, int) and 0 < value <= limits.NODES:
        return [{} for _ in range(value)]
    if value is None:
        return {}
    if isinstance(value, str) and key[-1] in ("filter", "schedule", "topology", "noise"):
        return {"kind": value}
    if isinstance(value, str) and key[-1] in ("recording", "truth"):
        return {"file": value}
    raise ValueError(f"sets a key inside {key[-1]}, which is the single value {value!r}; set it as a whole")


def _selected_indices(document: Document, items: list[Any], key: Key, part: str) -> list[int]:
    """Return the indices that one part of a dotted key selects: all for *, one by number, or a node by its name."""
    if part == "*":
        return list(range(len(items)))
    names = []
    if key == ("nodes",):
        names = [_node_name(item, index) for index, item in enumerate(items)]
    if part.isdecimal() and int(part) < len(items):
        index = int(part)
        if part in names and names[index] != part:
            document.warn(
                (*key, index),
                Code.NODE_INDEX,
                f"nodes.{part} counts from 0, so it is the node named {names[index]}",
            )
        return [index]
    if part.isdecimal() or not names:
        raise ValueError(f"has no index {part}: {key[-1]} counts from 0 to {len(items) - 1}, or takes *")
    if part not in names:
        raise ValueError(f"names no node; {suggest(part, names)}")
    return [names.index(part)]


def _node_name(node: Any, index: int) -> str:
    if isinstance(node, dict) and "name" in node:
        return composed(str(node["name"]))
    return str(index + 1)
