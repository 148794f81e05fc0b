"""Vectors of expressions in the step k, the states, and the plant's position relative to a node."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from filterbed.inputs.expression import Entry, parse, spelling
from filterbed.inputs.tape import Calculation, Tape
from filterbed.linalg import Array
from filterbed.model.array_types import Linearisation
from filterbed.model.derivatives import gradients, is_linear
from filterbed.model.plan import Entries
from filterbed.model.state_function import StateFunction

GEOMETRY = {"dx": 1, "dy": 2, "dz": 3, "distance": 1, "bearing": 2}  # how many coordinates each name needs


class Geometry(NamedTuple):
    """The two positions that define the names in `GEOMETRY`. Both have the same number of coordinates."""

    node: Entries  # the node's position
    plant: Sequence[int]  # the indices of the states that are the plant's position


def geometry_of(position: Entries | None, plant_position: Sequence[int], states: int) -> Geometry | None:
    """None if the node has no position, or if its dimension differs from that of the plant's position."""
    if position is None:
        return None
    indices = plant_position or range(min(len(position), states))
    if len(indices) != len(position):
        return None
    return Geometry(position, indices)


class Formula(StateFunction):
    """A state function given as expressions. It is evaluated on a tape, and its Jacobian is exact."""

    def __init__(self, key: str, entries: Entries, states: Sequence[str], geometry: Geometry | None = None) -> None:
        super().__init__(key, states)
        self._entries = entries
        self._tape = Tape()
        self._names = [f"x[{i}]" for i in range(len(states))]  # tape names that cannot clash with k
        state_terms = [self._tape.name(name) for name in self._names]
        bindings = {spelling(name): term for name, term in zip(states, state_terms, strict=True) if name != "k"}
        if geometry:
            node_terms = [self._include(entry, bindings) for entry in geometry.node]
            plant_terms = [state_terms[i] for i in geometry.plant]
            offsets = [self._tape.apply("-", *pair) for pair in zip(plant_terms, node_terms, strict=True)]
            bindings = self._geometry_terms(offsets) | bindings
        self._results = [self._include(entry, bindings) for entry in entries]
        self._values = Calculation(self._tape, self._results)
        self.is_linear = is_linear(self._tape, self._results, self._names)
        used = self._tape.names_in(self._results)
        self.varies = "k" in used
        self.needed_states = [i for i, name in enumerate(self._names) if name in used]

    def value(self, k: int, x: Array) -> Array:
        x = self._as_state(x)
        value = self._vector(x, self._values(self._variables(k, x)))
        self._check_finite(k, x, value)
        return value

    def linearise(self, k: int, x: Array) -> Linearisation:
        x = self._as_state(x)
        nonzero, calculation = self._derivatives
        results = calculation(self._variables(k, x))
        outputs = len(self._results)
        value = self._vector(x, results[:outputs])
        jacobian = np.zeros((outputs, len(self._names), *x.shape[:-1]))  # with the trials last in memory
        for index, slope in zip(nonzero, results[outputs:], strict=True):
            jacobian[index] = slope
        jacobian = jacobian.transpose(*range(2, jacobian.ndim), 0, 1)
        self._check_finite(k, x, value)
        self._check_finite(k, x, jacobian)
        return Linearisation(value, jacobian)

    def _include(self, entry: Entry, bindings: dict[str, int]) -> int:
        if isinstance(entry, str):
            return self._tape.include(parse(entry).tape, parse(entry).result, bindings)
        return self._tape.number(entry)

    def _geometry_terms(self, offsets: list[int]) -> dict[str, int]:
        """The tape positions of the names in `GEOMETRY`, given the plant's offset from the node along each axis."""
        apply = self._tape.apply
        bindings = dict(zip(("dx", "dy", "dz"), offsets, strict=False))
        if len(offsets) == 1:
            return bindings | {"distance": apply("abs", offsets[0])}
        distance = reduce(lambda so_far, offset: apply("hypot", so_far, offset), offsets)
        return bindings | {"distance": distance, "bearing": apply("atan2", offsets[1], offsets[0])}

    @cached_property
    def _derivatives(self) -> tuple[list[tuple[int, int]], Calculation]:
        """The indices of the Jacobian's nonzero entries, and a calculation of the values followed by those entries."""
        slopes = {
            (row, self._names.index(name)): slope
            for row, gradient in enumerate(gradients(self._tape, self._results, self._names))
            for name, slope in gradient.items()
        }
        return list(slopes), Calculation(self._tape, [*self._results, *slopes.values()])

    def _variables(self, k: int, x: Array) -> dict[str, Any]:
        return {self._names[i]: x[..., i] for i in self.needed_states} | {"k": float(k)}

    def _vector(self, x: Array, results: list[Any]) -> Array:
        vector = np.empty((len(results), *x.shape[:-1]))
        for i, result in enumerate(results):
            vector[i] = result
        return vector.transpose(*range(1, vector.ndim), 0)

    def _describe(self, output: int) -> str:
        text = str(self._entries[output])
        return f"{self.key}, in '{text if len(text) <= 60 else text[:59] + '…'}',"
