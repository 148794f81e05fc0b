"""One node, from its settings to its part of the plan."""

from collections.abc import Sequence
from typing import NamedTuple, cast

from filterbed.errors import counted
from filterbed.inputs import limits
from filterbed.inputs.document import Document
from filterbed.inputs.matrices import MatrixText
from filterbed.inputs.scalars import Duration
from filterbed.model.plan import ComponentSchedule, Entries, FilterPlan, NodePlan, PlantPlan, Rows
from filterbed.scenario.durations import whole_steps
from filterbed.scenario.node_settings import NodeSettings
from filterbed.scenario.resolve_filter import FilterResolver
from filterbed.scenario.sections import NodeSection
from filterbed.scenario.shapes import IDENTITY, Shapes, Size, one_for_each


class _Signal(NamedTuple):
    """What the sensor measures."""

    H: Rows
    range_to: Entries | None
    components: int  # 0 if a mistake leaves it unknown


class _NodeShapes:
    """`Shapes` for the optional keys of one node. The result is None for a key that is absent or refused."""

    def __init__(self, document: Document, shapes: Shapes, node: NodeSettings) -> None:
        self._document = document
        self._shapes = shapes
        self._node = node

    def complain(self, name: str, cause: str) -> None:
        self._document.complain(self._node.key(name), cause)

    def matrix(
        self, name: str, text: MatrixText | None, rows: Size | None, columns: Size | None, covariance: bool = False
    ) -> Rows | None:
        if text is None:
            return None
        return self._shapes.matrix(self._node.key(name), text, rows, columns, covariance) or None

    def vector(self, name: str, entries: Entries | None, size: Size | None) -> Entries | None:
        if entries is None:
            return None
        return self._shapes.vector(self._node.key(name), entries, size) or None

    def positive_vector(self, name: str, numbers: Sequence[float] | None, size: Size | None) -> Entries | None:
        entries = self.vector(name, numbers, size)
        if entries and numbers and min(numbers) <= 0:
            self.complain(name, "must be above 0")
        return entries


def resolve_node(
    document: Document,
    shapes: Shapes,
    filters: FilterResolver,
    node: NodeSettings,
    plant: PlantPlan,
    period: float | None,
    default_filter: FilterPlan,
) -> NodePlan:
    """Where a mistake leaves a size unknown, the checks that need it are left out."""
    written = node.values
    sized = _NodeShapes(document, shapes, node)
    every = whole_steps(document, node.key("every"), written.every or Duration(1), period, least=1)
    own_filter = default_filter
    if written.filter:
        own_filter = filters.resolve(node.key("filter"), written.filter)

    states = one_for_each(len(plant.A), "state", "the plant has")
    signal = _signal(sized, written, states, plant.position)
    components = one_for_each(signal.components, "component", "the sensor reads")
    if written.R is None:
        sized.complain("R", "is missing")
    D = sized.matrix("D", written.D, components, None)
    noises = components
    if written.D is not None:
        noises = one_for_each(len(D[0]), "column", "D has") if D else None

    fading = _fading(written)
    plan = NodePlan(
        name=node.name,
        every=every,
        schedule=cast("ComponentSchedule | None", written.schedule),
        gains=[gain for gain, _ in fading],
        probabilities=[probability for _, probability in fading],
        range_to=signal.range_to,
        H=signal.H,
        D=D or IDENTITY.expand(signal.components or 1),
        R=sized.matrix("R", written.R, noises, noises, covariance=True) or [],
        S=sized.matrix("S", written.S, one_for_each(len(plant.Q), "row", "Q has"), noises),
        bias=sized.vector("bias", written.bias, components) or [0.0] * (signal.components or 1),
        resolution=sized.positive_vector("resolution", written.resolution, components),
        saturation=sized.positive_vector("saturation", written.saturation, components),
        x0=sized.vector("x0", written.x0, states),
        P0=sized.matrix("P0", written.P0, states, states, covariance=True),
        filter=own_filter,
    )
    if written.columns and components and len(written.columns) != components.length:
        sized.complain("columns", f"must name {counted(components.length, 'column')}, one for each component")
    return plan


def _signal(sized: _NodeShapes, written: NodeSection, states: Size | None, position: Sequence[int]) -> _Signal:
    n = states.length if states else 0
    if range_to := sized.vector("range_to", written.range_to, None):
        if position and len(range_to) != len(position):
            sized.complain("range_to", f"has {len(range_to)} entries, but plant.position has {len(position)}")
        elif states and len(range_to) > n:
            sized.complain("range_to", f"has {len(range_to)} entries, but the plant has {n}")
        return _Signal([[0.0] * (n or 1)], range_to, components=1)
    if written.H is not None:
        H = sized.matrix("H", written.H, None, states) or []
        components = written.H.shape.rows if written.H.shape else n
        if components > limits.DIMENSION:  # H has been refused for it
            components = 0
        return _Signal(H, None, components)
    if written.range_to is None:
        sized.complain("H", "is missing; a sensor needs H or range_to")
    return _Signal([], None, components=0)


def _fading(written: NodeSection) -> list[tuple[float, float]]:
    """Each gain that can occur, with its probability."""
    pairs = [(1.0, 1.0)]
    if written.detection is not None:
        pairs = [(0.0, 1 - written.detection), (1.0, written.detection)]
    elif written.fading is not None:
        pairs = list(zip(written.fading.gains, written.fading.probabilities, strict=True))
    total = sum(probability for _, probability in pairs)
    return [(gain, probability / total) for gain, probability in pairs if probability > 0]
