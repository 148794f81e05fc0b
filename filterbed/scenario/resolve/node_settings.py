"""The keys `nodes` and `sensor`: which nodes there are, what they are called, and which keys each inherits."""

import contextlib
import functools
from typing import Any, NamedTuple

from filterbed.errors import suggest
from filterbed.inputs import limits, scalars
from filterbed.inputs.document import Document, Key
from filterbed.inputs.parameters import Parameters, in_value
from filterbed.scenario.resolve.parameters import Definitions, evaluate, read_definitions
from filterbed.scenario.schema.plant_and_nodes import NodeSection, SensorSection, alternatives_to
from filterbed.scenario.schema.top_level import read_section


class _Inherited(NamedTuple):
    """The defaults as they come out under some parameters."""

    definitions: Definitions
    parameters: Parameters
    defaults: SensorSection | None


class NodeSettings:
    """One node's keys laid over the `sensor` defaults, each remembering where it was written."""

    def __init__(
        self, position: int, own: NodeSection, defaults: SensorSection, own_key: Key, inherited: _Inherited
    ) -> None:
        self.number = position
        self.name = own.name or _default_name(position)
        self.definitions = inherited.definitions
        self.parameters = inherited.parameters
        self.defaults = defaults
        self._own_key = own_key
        self._inherited = {name: value for name, value in defaults if value is not None and not _decides(own, name)}
        self.values = own.model_copy(update=self._inherited)

    def key(self, name: str) -> Key:
        """Where that key is written; if nowhere, where it would belong."""
        if name in self._inherited:
            return ("sensor", name)
        return (*self._own_key, name)


class NodeNames:
    """Finds the nodes that links and faults name."""

    def __init__(self, document: Document, names: list[str]) -> None:
        self._document = document
        self.in_order = names
        self._positions = {name: position for position, name in enumerate(names)}

    def __len__(self) -> int:
        return len(self.in_order)

    def position(self, key: Key, name: str) -> int | None:
        """None after a complaint."""
        if name not in self._positions:
            self._document.add_problem(key, f"is '{name}', but no node has that name; {suggest(name, self.in_order)}")
        return self._positions.get(name)


def read_nodes(document: Document, of_the_scenario: Definitions) -> list[NodeSettings | None]:
    """None for a node whose keys cannot be used."""
    sensor = document.data.get("sensor") or {}
    shared = of_the_scenario | read_definitions(document, ("sensor",), sensor)

    def inherit(definitions: Definitions) -> _Inherited:
        parameters = evaluate(document, definitions)
        return _Inherited(
            definitions, parameters, read_section(document, ("sensor",), SensorSection, sensor, parameters)
        )

    # Only if some node needs them, since the defaults may use a parameter that each node sets for itself.
    plain_defaults = functools.cache(lambda: inherit(shared))
    written = document.data.get("nodes")
    nodes: list[NodeSettings | None] = []
    for position in range(_count_nodes(document, written)):
        own_data: Any = {}
        own_key: Key = ("sensor",)  # nodes that are only counted have no keys of their own
        if isinstance(written, list):
            own_key = ("nodes", position)
            if written[position] is not None:
                own_data = written[position]
        own_definitions = read_definitions(document, own_key, own_data)
        inherited = inherit(shared | own_definitions) if own_definitions else plain_defaults()
        own = read_section(document, own_key, NodeSection, own_data, inherited.parameters)
        if own and inherited.defaults:
            nodes.append(NodeSettings(position, own, inherited.defaults, own_key, inherited))
        else:
            nodes.append(None)
    if not nodes:
        plain_defaults()  # for their mistakes
    return nodes


def node_names(document: Document, count: int) -> NodeNames:
    """Taken from the raw data, so that links are checked even where a node has a mistake."""
    names = [_default_name(position) for position in range(count)]
    written = document.data["nodes"]
    if isinstance(written, list):
        for i, node in enumerate(written):
            if isinstance(node, dict):
                with contextlib.suppress(ValueError):  # it has none, or a bad one that its section has reported
                    names[i] = scalars.name(node.get("name"))
            first = names.index(names[i])
            if first < i:
                document.add_problem(("nodes", i, "name"), f"is '{names[i]}', as is that of nodes[{first}]")
    return NodeNames(document, names)


def _default_name(position: int) -> str:
    return str(position + 1)


def _decides(node: NodeSection, name: str) -> bool:
    """Whether the node sets that key itself, or one that excludes it."""
    return any(getattr(node, key) is not None for key in (name, *alternatives_to(name)))


def _count_nodes(document: Document, written: Any) -> int:
    """0 after a complaint."""
    if written is None:
        return 0
    try:
        count = len(written) if isinstance(written, list) else scalars.integer(in_value(written, document.parameters))
    except ValueError:
        document.add_problem(("nodes",), f"must be a list of nodes or a count, not {scalars.describe(written)}")
        return 0
    if not 1 <= count <= limits.NODES:
        document.add_problem(("nodes",), f"must be from 1 to {limits.NODES:,} nodes, not {count:,}")
        return 0
    return count
