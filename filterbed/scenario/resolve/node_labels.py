"""Which nodes the labels in an edge list or beside an adjacency matrix mean."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple


class Labelling(NamedTuple):
    positions: dict[str, int]  # by label
    in_words: str


def without_a_fraction(label: str) -> str:
    """A table of floats writes node 2 as 2.0, or as 2.000e+00."""
    if re.fullmatch(r"\d+[.,]\d+([eE]\+\d\d?)?", label) and (number := float(label.replace(",", "."))).is_integer():
        return str(int(number))
    return label


def labelling(labels: Collection[str], names: Sequence[str]) -> Labelling | None:
    """By name; else by position, if they show where they count from."""
    by_name = {name: position for position, name in enumerate(names)}
    plain = {label: label if label in by_name else without_a_fraction(label) for label in labels}
    if set(plain.values()) <= by_name.keys():
        return Labelling({label: by_name[name] for label, name in plain.items()}, "nodes by name")
    if not all(name.isascii() and name.isdecimal() for name in plain.values()):
        return None
    numbers = {label: int(name) for label, name in plain.items()}
    lowest, highest = min(numbers.values()), max(numbers.values())
    if lowest == 0 and highest < len(names):
        return Labelling(numbers, "nodes counted from 0")
    if lowest > 0 and highest == len(names):
        return Labelling({label: number - 1 for label, number in numbers.items()}, "nodes counted from 1")
    return None
