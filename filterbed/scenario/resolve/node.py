"""One node, from its settings to its part of the plan."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

from filterbed.errors import ModelError, counted
from filterbed.inputs import limits, scalars
from filterbed.inputs.document import Document
from filterbed.inputs.expression import Entry
from filterbed.inputs.matrices import MatrixText
from filterbed.inputs.scalars import Duration
from filterbed.model.code import FilterPlan, FunctionPlan
from filterbed.model.formula import GEOMETRY
from filterbed.model.plan import ComponentSchedule, Entries, NodePlan, PlantPlan, Rows
from filterbed.scenario.checks.model_functions import count_outputs, has_all_its_matrices
from filterbed.scenario.resolve.durations import whole_steps
from filterbed.scenario.resolve.expression_scope import Scope, Viewpoint, state_numbers
from filterbed.scenario.resolve.filter import FilterResolver
from filterbed.scenario.resolve.matrix_shapes import IDENTITY, Shapes, Size, one_for_each
from filterbed.scenario.resolve.node_settings import NodeSettings
from filterbed.scenario.resolve.parameters import refuse_names
from filterbed.scenario.resolve.plant import noise_law
from filterbed.scenario.resolve.position import PositionResolver
from filterbed.scenario.resolve.python_function import OF_THE_STATE, WITH_A_GENERATOR, FunctionResolver
from filterbed.scenario.schema.plant_and_nodes import NodeSection


class NodeContext(NamedTuple):
    """What all nodes of a scenario are resolved against."""

    document: Document
    shapes: Shapes
    filters: FilterResolver
    functions: FunctionResolver
    positions: PositionResolver
    plant: PlantPlan
    period: float | None
    default_filter: FilterPlan


class _Signal(NamedTuple):
    """What the sensor measures."""

    H: Rows
    range_to: Entries | None
    components: int  # 0 if a mistake leaves it unknown
    h: Entries | FunctionPlan | None = None


_NO_SIGNAL = _Signal([], None, components=0)


class _NodeShapes:
    """`Shapes` for the optional keys of one node. The result is None for a key that is absent or refused."""

    def __init__(self, document: Document, shapes: Shapes, node: NodeSettings) -> None:
        self._document = document
        self._shapes = shapes
        self._node = node

    def add_problem(self, name: str, cause: str) -> None:
        self._document.add_problem(self._node.key(name), cause)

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
            self.add_problem(name, "must be above 0")
        return entries


class NodeResolver:
    """Where a mistake leaves a size unknown, the checks that need it are left out."""

    def __init__(self, around: NodeContext, node: NodeSettings) -> None:
        self._around = around
        self._node = node
        self._written = node.values
        self._sized = _NodeShapes(around.document, around.shapes, node)
        self._position = around.positions.resolve(node)
        self._place = self._position if self._position is not None else node.values.range_to
        self._scope = Scope(around.document, around.plant.states, node.parameters, Viewpoint(self._place, around.plant))

    def resolve(self) -> NodePlan:
        node, written, sized = self._node, self._written, self._sized
        document, plant = self._around.document, self._around.plant
        if self._position:
            refuse_names(document, node.definitions, GEOMETRY, "part of the way from a node to the plant")
        own_filter = self._around.default_filter
        if written.filter:
            own_filter = self._around.filters.resolve(node.key("filter"), written.filter, node.parameters)

        signal = self._signal()
        components = one_for_each(signal.components, "component", "the sensor reads")
        if written.columns and components and len(written.columns) != components.length:
            sized.add_problem("columns", f"must name {counted(components.length, 'column')}, one for each component")
        D = sized.matrix("D", written.D, components, None)
        noises = components
        if written.D is not None:
            noises = one_for_each(len(D[0]), "column", "D has") if D else None
        R, R_follows_the_state = self._noise_covariance(noises)
        own_states, estimated = self._own_states()

        fading = _fading(written)
        return NodePlan(
            name=node.name,
            every=whole_steps(document, node.key("every"), written.every or Duration(1), self._around.period, least=1),
            schedule=cast("ComponentSchedule | None", written.schedule),
            gains=[gain for gain, _ in fading],
            probabilities=[probability for _, probability in fading],
            range_to=signal.range_to,
            H=signal.H,
            D=D or IDENTITY.expand(signal.components or 1),
            R=R,
            S=sized.matrix("S", written.S, one_for_each(len(plant.Q), "row", "Q has"), noises),
            bias=sized.vector("bias", written.bias, components) or [0.0] * (signal.components or 1),
            resolution=sized.positive_vector("resolution", written.resolution, components),
            saturation=sized.positive_vector("saturation", written.saturation, components),
            x0=sized.vector("x0", written.x0, estimated),
            P0=sized.matrix("P0", written.P0, estimated, estimated, covariance=True),
            filter=own_filter,
            position=self._position or None,
            h=signal.h,
            R_follows_the_state=R_follows_the_state,
            angles=self._angles(signal),
            sees=self._view(),
            read=None if written.read is None else self._function("read", written.read, WITH_A_GENERATOR),
            noise=noise_law(written.noise),
            states=own_states,
        )

    def _signal(self) -> _Signal:
        written, sized, plant = self._written, self._sized, self._around.plant
        n = len(plant.A)
        if range_to := sized.vector("range_to", written.range_to, None):
            if plant.position and len(range_to) != len(plant.position):
                sized.add_problem(
                    "range_to", f"has {len(range_to)} entries, but plant.position has {len(plant.position)}"
                )
            elif 0 < n < len(range_to):
                sized.add_problem("range_to", f"has {len(range_to)} entries, but the plant has {n}")
            return _Signal([[0.0] * (n or 1)], range_to, components=1)
        if written.h is not None:
            return self._signal_of_h(written.h)
        if written.H is not None:
            H = sized.matrix("H", written.H, None, one_for_each(n, "state", "the plant has")) or []
            components = written.H.shape.rows if written.H.shape else n
            if components > limits.DIMENSION:  # H has been refused for it
                components = 0
            return _Signal(H, None, components)
        if written.range_to is None:
            sized.add_problem("H", "is missing; a sensor needs H, h or range_to")
        return _NO_SIGNAL

    def _signal_of_h(self, written: list[Entry] | str) -> _Signal:
        h: Entries | FunctionPlan | None = None
        if isinstance(written, str):
            h = self._function("h", written, OF_THE_STATE)
            components = self._count_components(h) if h else 0
        else:
            components = len(written)
            if self._scope.accepts(self._node.key("h"), written):
                h = written
        if components > limits.DIMENSION:
            self._sized.add_problem("h", f"has {components:,} components; the limit is {limits.DIMENSION}")
            return _NO_SIGNAL
        H = [[0.0] * len(self._around.plant.A)] * components if h else []
        return _Signal(H, None, components, h)

    def _count_components(self, h: FunctionPlan) -> int:
        """0 if it cannot be told."""
        if not has_all_its_matrices(self._around.plant) or self._position == []:
            return 0
        try:
            return count_outputs(h, self._around.functions.programs, self._around.plant, self._place)
        except ModelError as error:
            noise = self._written.D or self._written.R
            if self._written.sees is not None and noise and noise.shape:  # the plant may start out of its view
                return noise.shape.rows
            self._sized.add_problem("h", str(error).lstrip())
            return 0

    def _function(self, name: str, written: str, leading: tuple[str, ...]) -> FunctionPlan | None:
        node = self._node
        return self._around.functions.resolve(
            node.key(name), written, leading, node.parameters, self._place is not None
        )

    def _noise_covariance(self, noises: Size | None) -> tuple[Rows, bool]:
        """R, and whether it follows the state."""
        key, R = self._node.key("R"), self._written.R
        if R is None:
            self._sized.add_problem("R", "is missing")
            return [], False
        entries = [entry for row in R.rows for entry in row]
        if self._scope.follows_the_state(entries):
            if not self._scope.accepts(key, entries):
                return [], False
            return self._around.shapes.sized(key, R, noises, noises, covariance=True), True
        try:
            R = replace(R, rows=[[scalars.entry(entry) for entry in row] for row in R.rows])
        except ValueError as error:
            self._sized.add_problem("R", str(error))
            return [], False
        return self._sized.matrix("R", R, noises, noises, covariance=True) or [], False

    def _own_states(self) -> tuple[tuple[int, ...], Size | None]:
        """Those that it estimates if not simply all, and the size of its x0 and P0."""
        plant, written = self._around.plant, self._written.states
        if written is None:
            return (), one_for_each(len(plant.A), "state", "the plant has")
        if not written:
            self._sized.add_problem("states", "is empty")
        own = state_numbers(self._around.document, self._node.key("states"), written, plant.states)
        size = one_for_each(len(own), "state", "the node estimates")
        if own == tuple(range(len(plant.states))):
            return (), size
        return own, size

    def _angles(self, signal: _Signal) -> tuple[int, ...]:
        angles = set(self._written.angles or ())
        if angles and 0 < signal.components <= max(angles):
            reads = counted(signal.components, "component")
            self._sized.add_problem("angles", f"has {max(angles)}, but the sensor reads {reads}, counted from 0")
        if isinstance(signal.h, list) and self._place:
            angles |= {component for component, entry in enumerate(signal.h) if str(entry).strip() == "bearing"}
        if angles and _fading(self._written) != [(1.0, 1.0)]:
            key = "detection" if self._written.detection is not None else "fading"
            self._sized.add_problem(key, "is a gain on the reading, which has no meaning for an angle")
        return tuple(sorted(angles))

    def _view(self) -> Entry | None:
        sees = self._written.sees
        if sees is None or not self._scope.accepts(self._node.key("sees"), [sees]):
            return None
        return sees


def _fading(written: NodeSection) -> list[tuple[float, float]]:
    """Each gain that can occur, with its probability."""
    pairs = [(1.0, 1.0)]
    if written.detection is not None:
        pairs = [(0.0, 1 - written.detection), (1.0, written.detection)]
    elif written.fading is not None:
        pairs = list(zip(written.fading.gains, written.fading.probabilities, strict=True))
    total = sum(probability for _, probability in pairs)
    return [(gain, probability / total) for gain, probability in pairs if probability > 0]
