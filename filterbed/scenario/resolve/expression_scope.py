"""The names that an expression of the model may use where it stands."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from filterbed.errors import counted, suggest
from filterbed.inputs import expression
from filterbed.inputs.document import Document, Key
from filterbed.inputs.expression import Entry, names_in_entries, spelling
from filterbed.inputs.parameters import Parameters
from filterbed.model.formula import GEOMETRY, geometry_of
from filterbed.model.plan import Entries, PlantPlan


class Viewpoint(NamedTuple):
    """What the way from a node to the plant depends on."""

    position: Entries | None  # of the node; empty if it was refused
    plant: PlantPlan


class Scope:
    def __init__(
        self, document: Document, states: Sequence[str], parameters: Parameters, viewpoint: Viewpoint | None = None
    ) -> None:
        self._document = document
        self._states = {spelling(name): name for name in states}
        self._parameters = parameters
        self._viewpoint = viewpoint

    def accepts(self, key: Key, entries: Iterable[Entry]) -> bool:
        """False after a complaint."""
        if not self._states:  # a mistake has left them unknown
            return False
        causes = [cause for name in sorted(names_in_entries(entries)) if (cause := self._objection_to(name))]
        for cause in causes:
            self._document.add_problem(key, cause)
        return not causes

    def follows_the_state(self, entries: Iterable[Entry]) -> bool:
        names = names_in_entries(entries) - {"k"}
        return bool(names - expression.ALWAYS_KNOWN or names & self._states.keys())

    def _objection_to(self, name: str) -> str | None:
        is_placed = self._viewpoint is not None and self._viewpoint.position is not None
        if name in self._states:
            if name == "k":
                return "uses k, which is both the step and a state; give the state another name"
            if name in GEOMETRY and is_placed:
                return f"uses {name}, which is both a state and part of the way to the plant; rename the state"
            return None
        if name in expression.ALWAYS_KNOWN:
            return None
        if name in GEOMETRY and self._viewpoint:
            return _objection_to_geometry(name, self._viewpoint)
        if name == "t":
            return "uses the unknown name 't'; the step is k, so write the time as k times the length of a step"
        known = [*self._states.values(), *self._parameters, *(GEOMETRY if is_placed else ()), "k"]
        return f"uses '{name}', which is no state and no parameter; {suggest(name, known)}"


def state_numbers(
    document: Document, key: Key, written: Sequence[str] | None, states: Sequence[str]
) -> tuple[int, ...]:
    """Of a key that lists states by name. Empty if it is absent, and after a complaint."""
    if written is None or not states:
        return ()
    for name in written:
        if name not in states:
            document.add_problem(key, f"names no state: '{name}'; {suggest(name, states)}")
    if len(set(written)) < len(written):
        document.add_problem(key, "names a state twice")
    if not set(written) <= set(states):
        return ()
    return tuple(map(states.index, written))


def _objection_to_geometry(name: str, viewpoint: Viewpoint) -> str | None:
    position, plant = viewpoint
    if position is None:
        return f"uses {name}, which needs the node's position"
    if not position:
        return None
    coordinates = counted(len(position), "coordinate")
    if len(position) < GEOMETRY[name]:
        return f"uses {name}, but the node's position has only {coordinates}"
    if geometry_of(position, plant.position, len(plant.states)) is None:
        of_the_plant = f"plant.position has {len(plant.position)}" if plant.position else "the plant has fewer states"
        return f"uses {name}, but the node's position has {coordinates} and {of_the_plant}"
    return None
