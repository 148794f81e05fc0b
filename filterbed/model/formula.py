"""Expressions in the step, the states, and the way from a node to the plant."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from filterbed.inputs.expression import Entry, parse, spelling
from filterbed.inputs.tape import Calculation, Tape
from filterbed.linalg import Array
from filterbed.model.array_types import Linearisation
from filterbed.model.derivatives import gradients, is_linear
from filterbed.model.function import StateFunction
from filterbed.model.plan import Entries

GEOMETRY = {"dx": 1, "dy": 2, "dz": 3, "distance": 1, "bearing": 2}  # with the coordinates that each name needs


class Geometry(NamedTuple):
    node: Entries  # its position
    plant: Sequence[int]  # the states that are its position; as many


def geometry_of(position: Entries | None, plant_position: Sequence[int], states: int) -> Geometry | None:
    """None if the node has no position, or one that does not fit the plant's."""
    if position is None:
        return None
    place = plant_position or range(min(len(position), states))
    if len(place) != len(position):
        return None
    return Geometry(position, place)


class Formula(StateFunction):
    def __init__(self, key: str, entries: Entries, states: Sequence[str], geometry: Geometry | None = None) -> None:
        super().__init__(key, states)
        self._entries = entries
        self._tape = Tape()
        self._names = [f"x[{i}]" for i in range(len(states))]  # on the tape, where none can clash with k
        of_states = [self._tape.name(name) for name in self._names]
        meanings = {spelling(name): term for name, term in zip(states, of_states, strict=True) if name != "k"}
        if geometry:
            own = [self._include(entry, meanings) for entry in geometry.node]
            offsets = [self._tape.apply("-", of_states[i], at) for i, at in zip(geometry.plant, own, strict=True)]
            meanings = self._way_to_the_plant(offsets) | meanings
        self._results = [self._include(entry, meanings) for entry in entries]
        self._values = Calculation(self._tape, self._results)
        self.is_linear = is_linear(self._tape, self._results, self._names)
        used = self._tape.names_in(self._results)
        self.varies = "k" in used
        self.needed_states = [i for i, name in enumerate(self._names) if name in used]

    def value(self, k: int, x: Array) -> Array:
        x = self._as_a_state(x)
        value = self._vector(x, self._values(self._values_of_names(k, x)))
        self._check(k, x, value)
        return value

    def linearise(self, k: int, x: Array) -> Linearisation:
        x = self._as_a_state(x)
        places, calculation = self._derivatives
        results = calculation(self._values_of_names(k, x))
        outputs = len(self._results)
        value = self._vector(x, results[:outputs])
        jacobian = np.zeros((outputs, len(self._names), *x.shape[:-1]))  # with the trials last in memory
        for place, slope in zip(places, results[outputs:], strict=True):
            jacobian[place] = slope
        jacobian = jacobian.transpose(*range(2, jacobian.ndim), 0, 1)
        self._check(k, x, value)
        self._check(k, x, jacobian)
        return Linearisation(value, jacobian)

    def _include(self, entry: Entry, meanings: dict[str, int]) -> int:
        if isinstance(entry, str):
            return self._tape.include(parse(entry).tape, parse(entry).result, meanings)
        return self._tape.number(entry)

    def _way_to_the_plant(self, offsets: list[int]) -> dict[str, int]:
        apply = self._tape.apply
        meanings = dict(zip(("dx", "dy", "dz"), offsets, strict=False))
        if len(offsets) == 1:
            return meanings | {"distance": apply("abs", offsets[0])}
        distance = reduce(lambda so_far, offset: apply("hypot", so_far, offset), offsets)
        return meanings | {"distance": distance, "bearing": apply("atan2", offsets[1], offsets[0])}

    @cached_property
    def _derivatives(self) -> tuple[list[tuple[int, int]], Calculation]:
        """The places in the Jacobian that may not be zero, and a calculation of the values and then of those."""
        slopes = {
            (row, self._names.index(name)): slope
            for row, gradient in enumerate(gradients(self._tape, self._results, self._names))
            for name, slope in gradient.items()
        }
        return list(slopes), Calculation(self._tape, [*self._results, *slopes.values()])

    def _values_of_names(self, k: int, x: Array) -> dict[str, Any]:
        return {self._names[i]: x[..., i] for i in self.needed_states} | {"k": float(k)}

    def _vector(self, x: Array, results: list[Any]) -> Array:
        vector = np.empty((len(results), *x.shape[:-1]))
        for i, result in enumerate(results):
            vector[i] = result
        return vector.transpose(*range(1, vector.ndim), 0)

    def _describe(self, output: int) -> str:
        text = str(self._entries[output])
        return f"{self.key}, in '{text if len(text) <= 60 else text[:59] + '…'}',"
