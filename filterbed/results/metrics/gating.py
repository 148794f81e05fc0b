"""How many readings each node's gate has tested and rejected."""

from typing import Any

import numpy as np

from filterbed.errors import brief
from filterbed.protocol import messages

_MOST_OF_ALL = 0.5  # a gate that rejects more than this share has more likely lost the plant than found outliers


class GateLog:
    def __init__(self, names: list[str]) -> None:
        self._names = names
        self._counts = np.zeros((len(names), len(messages.Gated._fields)), np.int64)

    def add(self, node: int, gated: messages.Gated) -> None:
        self._counts[node] += gated

    def of(self, node: int) -> dict[str, Any]:
        """For the node's entry in the summary."""
        return _entry(*self._counts[node].tolist())

    def of_all(self) -> dict[str, Any]:
        return _entry(*self._counts.sum(axis=0).tolist())

    def warnings(self) -> list[str]:
        counts = zip(self._names, self._counts.tolist(), strict=True)
        shut = [name for name, (tested, rejected) in counts if rejected > _MOST_OF_ALL * tested]
        if not shut:
            return []
        return [
            f"the gate of node {brief(shut)} rejected most readings. Unless the sensor is at fault, the filter has "
            "lost the plant or trusts itself too much, and the gate keeps it from recovering"
        ]


def _entry(tested: int, rejected: int) -> dict[str, Any]:
    if not tested:
        return {}
    return {"gate": {"tested": tested, "rejected": rejected}}
