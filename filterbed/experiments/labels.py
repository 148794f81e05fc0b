"""Short names for the values that a study varies, and the grouping of its rows by them."""

import re
from typing import Any, NamedTuple

from filterbed.inputs.scalars import seconds_in
from filterbed.model.code_plan import COMMAND

_QUANTITY = re.compile(r"(?P<amount>[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?)\s*(?P<unit>[^\W\d]+(/s)?|%|)")


class Quantities(NamedTuple):
    """The labels of an axis as numbers of one unit."""

    amounts: dict[Any, float]  # by label
    unit: str  # empty for plain numbers


def label(value: Any) -> str:
    if isinstance(value, dict) and value.get("kind") == COMMAND and isinstance(value.get("command"), list):
        rest = {key: item for key, item in value.items() if key != "command"}
        return label(rest | {"kind": " ".join(map(label, value["command"]))})
    if isinstance(value, dict):
        options = ", ".join(f"{key}={label(item)}" for key, item in value.items() if key != "kind")
        if not options:
            return str(value.get("kind", "{}"))
        return f"{value.get('kind', '')}({options})"
    if isinstance(value, list):
        return "[" + " ".join(map(label, value)) + "]"
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    return str(value)


def labels(values: list[Any]) -> list[Any]:
    """Return a label for each value. If all values are numbers they stay so, and the column is numeric."""
    if all(map(_fits_a_numeric_column, values)):
        return values
    return [label(value).removeprefix("__main__:") for value in values]


def _fits_a_numeric_column(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 2**63


def as_quantities(labels: list[Any]) -> Quantities | None:
    """Read labels such as 0, 10ms and 1s as numbers in the first unit. Returns None if they have no common unit."""
    if not any(isinstance(label, str) for label in labels):
        return Quantities({label: label for label in labels}, "")
    amounts = {}
    common = ""
    for label in labels:
        found = _QUANTITY.fullmatch(label)
        if not found or (float(found["amount"]) and not found["unit"]):
            return None
        amounts[label], unit = float(found["amount"]), found["unit"]
        common = common or unit
        if unit and unit != common:
            own, first = seconds_in(unit), seconds_in(common)
            if not own or not first:
                return None
            amounts[label] *= own / first
    return Quantities(amounts, common)


def describe_point(row: dict[str, Any], keys: list[str]) -> str:
    """Return a description such as "relay, network.loss=0.2"."""
    return ", ".join(str(row[key]) if key == "filter" else f"{key}={row[key]}" for key in keys)


def group_rows(rows: list[dict[str, Any]], keys: list[str]) -> dict[str, list[dict[str, Any]]]:
    """Group the rows that agree on these keys, under their common description."""
    groups: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        groups.setdefault(describe_point(row, keys), []).append(row)
    return groups
