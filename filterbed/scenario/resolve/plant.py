"""The plant, from its checked section to its part of the plan."""

from filterbed.errors import counted
from filterbed.inputs import limits
from filterbed.inputs.document import Document
from filterbed.inputs.matrices import MatrixText
from filterbed.inputs.scalars import names_python
from filterbed.model.code import FunctionPlan
from filterbed.model.plan import NORMAL, Entries, MultiplicativePlan, NoiseLaw, NonlinearityPlan, PlantPlan
from filterbed.model.substeps import FEWEST_SUBSTEPS
from filterbed.scenario.resolve.expression_scope import Scope, state_numbers
from filterbed.scenario.resolve.matrix_shapes import IDENTITY, Shapes, Size, one_for_each
from filterbed.scenario.resolve.python_function import OF_THE_STATE, WITH_A_GENERATOR, FunctionResolver
from filterbed.scenario.schema.plant_and_nodes import NoiseSection, PlantSection

_TABLE_COLUMNS = ("trial", "step", "node", "covariance")  # states are columns beside these
_ZERO = MatrixText("identity", [[0.0]])


def state_names(plant: PlantSection) -> list[str]:
    return plant.states or [f"x{i + 1}" for i in range(_count_states(plant))]


def noise_law(section: NoiseSection | None) -> NoiseLaw:
    if section is None:
        return NORMAL
    return NoiseLaw(section.kind, section.degrees or 0.0, section.correlation or 0.0)


def resolve_plant(
    document: Document, shapes: Shapes, functions: FunctionResolver, plant: PlantSection, period: float | None
) -> PlantPlan:
    n = _count_states(plant)
    if n > limits.DIMENSION:
        document.add_problem(("plant",), f"has {n:,} states; the limit is {limits.DIMENSION}")
        document.stop_on_problems()
    names = state_names(plant)
    if len(names) != n:
        sized_by = f"A has {counted(n, 'row')}" if plant.A else f"f has {counted(n, 'expression')}"
        document.add_problem(("plant", "states"), f"has {counted(len(names), 'name')}, but {sized_by}")
    if len(set(names)) < len(names) or set(names) & set(_TABLE_COLUMNS):
        document.add_problem(("plant", "states"), f"must differ from each other and from {', '.join(_TABLE_COLUMNS)}")
    _check_the_keys_together(document, plant, period)

    states = one_for_each(n, "state", "the plant has")
    B = shapes.matrix(("plant", "B"), plant.B or IDENTITY, states, None)
    noises = states
    if plant.B is not None:
        noises = one_for_each(len(B[0]), "column", "B has") if B else None
    square = Size(n, f"it has {counted(n, 'row')} and must be square")
    truth = None
    if plant.truth_in_python and names_python(plant.truth_in_python):
        truth = functions.resolve(("plant", "truth"), plant.truth_in_python, WITH_A_GENERATOR, document.parameters)
    return PlantPlan(
        states=names,
        A=shapes.matrix(("plant", "A"), plant.A or _ZERO, states, square),
        B=B,
        Q=shapes.matrix(("plant", "Q"), plant.Q, noises, noises, covariance=True),
        x0=shapes.vector(("plant", "x0"), plant.x0, states),
        P0=shapes.matrix(("plant", "P0"), plant.P0, states, states, covariance=True),
        nonlinearity=[
            NonlinearityPlan(
                direction=shapes.vector(("plant", "nonlinearity", i, "direction"), term.direction, states),
                weights=shapes.vector(("plant", "nonlinearity", i, "weights"), term.weights, states),
                variance=term.variance,
            )
            for i, term in enumerate(plant.nonlinearity)
        ],
        multiplicative=[
            MultiplicativePlan(
                shapes.matrix(("plant", "multiplicative", i, "G"), term.G, states, states), term.variance
            )
            for i, term in enumerate(plant.multiplicative)
        ],
        position=state_numbers(document, ("plant", "position"), plant.position, names),
        angles=state_numbers(document, ("plant", "angles"), plant.angles, names),
        f=_motion(document, functions, plant, names),
        input=plant.input and shapes.vector(("plant", "input"), plant.input, states),
        continuous=period if plant.continuous else None,
        substeps=FEWEST_SUBSTEPS if plant.continuous and plant.f else 0,
        noise=noise_law(plant.noise),
        truth=truth,
    )


def _motion(
    document: Document, functions: FunctionResolver, plant: PlantSection, names: list[str]
) -> Entries | FunctionPlan | None:
    key = ("plant", "f")
    if isinstance(plant.f, str):
        return functions.resolve(key, plant.f, OF_THE_STATE, document.parameters)
    if plant.f and Scope(document, names, document.parameters).accepts(key, plant.f):
        return plant.f
    return None


def _check_the_keys_together(document: Document, plant: PlantSection, period: float | None) -> None:
    if plant.A is None and plant.f is None:
        document.add_problem(("plant", "A"), "is missing; a plant needs A or f")
    if plant.continuous and period is None:
        document.add_problem(("plant", "continuous"), "needs the scenario's period, such as 100ms")
    if plant.continuous and (plant.nonlinearity or plant.multiplicative):
        key = "nonlinearity" if plant.nonlinearity else "multiplicative"
        document.add_problem(("plant", key), "is a noise of a step, which a plant in continuous time cannot have")
    if plant.truth and plant.truth.file and plant.truth.file.endswith(".py"):
        document.add_problem(("plant", "truth"), f"needs the name of a function too: {plant.truth.file}:name")


def _count_states(plant: PlantSection) -> int:
    """From the first key that tells. A number in place of a matrix does not."""
    if plant.A and plant.A.shape:
        return plant.A.shape.rows
    if isinstance(plant.f, list):
        return len(plant.f)
    if plant.states:
        return len(plant.states)
    if plant.P0.shape:
        return plant.P0.shape.rows
    return len(plant.x0)
