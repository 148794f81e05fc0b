"""Short names for the values that a study varies."""

from typing import Any


def label(value: Any) -> str:
    if isinstance(value, dict):
        options = ", ".join(f"{key}={label(item)}" for key, item in value.items() if key != "kind")
        return f"{value.get('kind', '')}({options})" if options else str(value.get("kind", "{}"))
    if isinstance(value, list):
        return f"[{' '.join(map(label, value))}]"
    return "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def labels(values: list[Any]) -> list[Any]:
    """Numbers stay numbers if all are, so that the table's column has one type."""
    if all(isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 2**63 for value in values):
        return values
    return [label(value).removeprefix("__main__:") for value in values]


def describe_point(row: dict[str, Any], keys: list[str]) -> str:
    return ", ".join(str(row[key]) if key == "filter" else f"{key}={row[key]}" for key in keys)


def grouped(rows: list[dict[str, Any]], keys: list[str]) -> dict[str, list[dict[str, Any]]]:
    """Rows that agree on these keys, under the description that they share."""
    groups: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        groups.setdefault(describe_point(row, keys), []).append(row)
    return groups
