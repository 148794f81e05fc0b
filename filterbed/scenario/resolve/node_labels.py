"""Matches the labels in an edge list or an adjacency matrix to nodes."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple


class LabelMatch(NamedTuple):
    """The node that each label refers to."""

    positions: dict[str, int]  # node index by label
    description: str  # how they were matched, for the user


def normalise_label(label: str) -> str:
    """Turn 2.0 or 2.000e+00 into 2, since a table of floats writes node numbers that way."""
    if re.fullmatch(r"\d+[.,]\d+([eE]\+\d\d?)?", label) and (number := float(label.replace(",", "."))).is_integer():
        return str(int(number))
    return label


def match_labels(labels: Collection[str], names: Sequence[str]) -> LabelMatch | None:
    """Match labels to nodes by name, or else by number if it is clear whether they count from 0 or 1.

    Returns None if neither works.
    """
    by_name = {name: index for index, name in enumerate(names)}
    plain = {label: label if label in by_name else normalise_label(label) for label in labels}
    if set(plain.values()) <= by_name.keys():
        return LabelMatch({label: by_name[name] for label, name in plain.items()}, "nodes by name")
    if not all(name.isascii() and name.isdecimal() for name in plain.values()):
        return None
    numbers = {label: int(name) for label, name in plain.items()}
    lowest, highest = min(numbers.values()), max(numbers.values())
    if lowest == 0 and highest < len(names):
        return LabelMatch(numbers, "nodes counted from 0")
    if lowest > 0 and highest == len(names):
        return LabelMatch({label: number - 1 for label, number in numbers.items()}, "nodes counted from 1")
    return None
