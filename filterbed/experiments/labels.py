"""Short names for the values that a study varies, and the grouping of its rows by them."""

from typing import Any

from filterbed.model.code_plan import COMMAND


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


def describe_point(row: dict[str, Any], keys: list[str]) -> str:
    """Return a description such as "relay, network.loss=0.2"."""
    return ", ".join(str(row[key]) if key == "filter" else f"{key}={row[key]}" for key in keys)


def group_rows(rows: list[dict[str, Any]], keys: list[str]) -> dict[str, list[dict[str, Any]]]:
    """Group the rows that agree on these keys, under their common description."""
    groups: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        groups.setdefault(describe_point(row, keys), []).append(row)
    return groups
