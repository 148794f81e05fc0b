"""The plant, from its checked section to its part of the plan."""

from filterbed.errors import counted, suggest
from filterbed.inputs import limits
from filterbed.inputs.document import Document
from filterbed.model.plan import MultiplicativePlan, NonlinearityPlan, PlantPlan
from filterbed.scenario.sections import PlantSection
from filterbed.scenario.shapes import IDENTITY, Shapes, Size, one_for_each

_TABLE_COLUMNS = ("trial", "step", "node", "covariance")  # states are columns beside these


def state_names(plant: PlantSection) -> list[str]:
    return plant.states or [f"x{i + 1}" for i in range(_count_states(plant))]


def resolve_plant(document: Document, shapes: Shapes, plant: PlantSection) -> PlantPlan:
    n = _count_states(plant)
    if n > limits.DIMENSION:
        document.complain(("plant",), f"has {n:,} states; the limit is {limits.DIMENSION}")
        document.stop_on_problems()
    names = state_names(plant)
    if len(names) != n:
        document.complain(("plant", "states"), f"has {counted(len(names), 'name')}, but A has {counted(n, 'row')}")
    if len(set(names)) < len(names) or set(names) & set(_TABLE_COLUMNS):
        document.complain(("plant", "states"), f"must differ from each other and from {', '.join(_TABLE_COLUMNS)}")

    states = one_for_each(n, "state", "the plant has")
    B = shapes.matrix(("plant", "B"), plant.B or IDENTITY, states, None)
    noises = states
    if plant.B is not None:
        noises = one_for_each(len(B[0]), "column", "B has") if B else None
    square = Size(n, f"it has {counted(n, 'row')} and must be square")
    return PlantPlan(
        states=names,
        A=shapes.matrix(("plant", "A"), plant.A, states, square),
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
        position=_position(document, plant.position or [], names),
    )


def _position(document: Document, written: list[str], states: list[str]) -> tuple[int, ...]:
    for name in written:
        if name not in states:
            document.complain(("plant", "position"), f"names no state: '{name}'; {suggest(name, states)}")
    if len(set(written)) < len(written):
        document.complain(("plant", "position"), "names a state twice")
    if not set(written) <= set(states):
        return ()
    return tuple(map(states.index, written))


def _count_states(plant: PlantSection) -> int:
    """From the first key that tells. A number in place of a matrix does not."""
    if plant.A.shape:
        return plant.A.shape.rows
    if plant.states:
        return len(plant.states)
    if plant.P0.shape:
        return plant.P0.shape.rows
    return len(plant.x0)
