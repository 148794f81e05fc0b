"""Checks the names that a model expression uses: states, parameters, k, and geometry such as `distance`."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from filterbed.errors import counted, suggest
from filterbed.inputs import expression
from filterbed.inputs.document import Document, Key
from filterbed.inputs.expression import Entry, names_in_entries, spelling
from filterbed.inputs.parameter_substitution import Parameters
from filterbed.model.formula import GEOMETRY, geometry_of
from filterbed.model.plan import Entries, PlantPlan


class NodeGeometry(NamedTuple):
    """What the geometry variables (dx, dy, dz, distance, bearing) of a node are computed from."""

    position: Entries | None  # the node's; None if it has none, empty if it is invalid
    plant: PlantPlan


class Scope:
    """The names that are available to the expressions of the plant, or of one node."""

    def __init__(
        self, document: Document, states: Sequence[str], parameters: Parameters, geometry: NodeGeometry | None = None
    ) -> None:
        self._document = document
        self._states = {spelling(name): name for name in states}
        self._parameters = parameters
        self._geometry = geometry

    def accepts(self, key: Key, entries: Iterable[Entry]) -> bool:
        """Whether all names in the entries are available. Reports a problem for each that is not."""
        if not self._states:  # unknown because of an earlier problem
            return False
        causes = [cause for name in sorted(names_in_entries(entries)) if (cause := self._why_unavailable(name))]
        for cause in causes:
            self._document.add_problem(key, cause)
        return not causes

    def depends_on_state(self, entries: Iterable[Entry]) -> bool:
        """Whether the entries use a state, or any other name that is neither k nor a constant."""
        names = names_in_entries(entries) - {"k"}
        return bool(names - expression.BUILTIN_NAMES or names & self._states.keys())

    def _why_unavailable(self, name: str) -> str | None:
        has_position = self._geometry is not None and self._geometry.position is not None
        if name in self._states:
            if name == "k":
                return "uses k, which is both the step and a state; give the state another name"
            if name in GEOMETRY and has_position:
                return f"uses {name}, which is both a state and a geometry variable; rename the state"
            return None
        if name in expression.BUILTIN_NAMES:
            return None
        if name in GEOMETRY and self._geometry:
            return _why_geometry_unavailable(name, self._geometry)
        if name == "t":
            return "uses the unknown name 't'; the step is k, so write the time as k times the length of a step"
        known = [*self._states.values(), *self._parameters, *(GEOMETRY if has_position else ()), "k"]
        return f"uses '{name}', which is neither a state nor a parameter; {suggest(name, known)}"


def state_indices(
    document: Document, key: Key, written: Sequence[str] | None, states: Sequence[str]
) -> tuple[int, ...]:
    """Return the indices of the named states. The result is empty if the key is absent or names an unknown state."""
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


def _why_geometry_unavailable(name: str, geometry: NodeGeometry) -> str | None:
    position, plant = geometry
    if position is None:
        return f"uses {name}, which needs the node's position"
    if not position:
        return None
    coordinates = counted(len(position), "coordinate")
    if len(position) < GEOMETRY[name]:
        return f"uses {name}, but the node's position has only {coordinates}"
    if geometry_of(position, plant.position, len(plant.states)) is None:
        mismatch = f"plant.position has {len(plant.position)}" if plant.position else "the plant has fewer states"
        return f"uses {name}, but the node's position has {coordinates} and {mismatch}"
    return None
