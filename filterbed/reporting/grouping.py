"""The rows of a study, sorted into the lines and panels that findings and figures speak of."""

from filterbed.experiments.labels import describe_point
from filterbed.experiments.study import Row


def grouped(rows: list[Row], keys: list[str]) -> dict[str, list[Row]]:
    """Rows that agree on these keys, under the description that they share."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(describe_point(row, keys), []).append(row)
    return groups
