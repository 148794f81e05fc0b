"""The `doubts` that concern the plant and the sensors."""

import contextlib
import re
from collections.abc import Iterator

import numpy as np

from filterbed.errors import ModelError, brief
from filterbed.filters import FILTERS
from filterbed.inputs.expression import parse, spelling
from filterbed.inputs.tape import Tape
from filterbed.model.code import FunctionPlan
from filterbed.model.dynamics import near_the_start
from filterbed.model.model import Model
from filterbed.model.plan import NodePlan, Plan, PlantPlan
from filterbed.model.positions import AXES, coordinates_sensed

_NAME_OF_A_RATE = re.compile(r"v_?[xyzne]?|d[xyz]|[xyz]_?dot|vel.*|speed", re.IGNORECASE)


def doubts_on_the_model(plan: Plan) -> list[str]:
    return [*_of_ranges(plan), *_of_angles(plan), *_of_readings_left_out(plan)]


def _of_ranges(plan: Plan) -> Iterator[str]:
    plant = plan.plant
    dimensions = max(map(coordinates_sensed, plan.nodes))
    if plant.position or not 0 < dimensions < len(plant.states):
        return
    leading = plant.states[:dimensions]
    passes_over_a_coordinate = any(name.lower() in AXES[:dimensions] for name in plant.states[dimensions:])
    if passes_over_a_coordinate or any(map(_NAME_OF_A_RATE.fullmatch, leading)) or _holds_a_rate(plant, dimensions):
        yield (
            f"ranges are taken over the leading states, {' and '.join(leading)}, which do not look like a place; "
            "name the right ones in plant.position"
        )


def _holds_a_rate(plant: PlantPlan, leading: int) -> bool:
    """Whether one of the leading states adds up another."""
    A = plant.A
    pairs = [(i, j) for i in range(leading) for j in range(leading) if i != j]
    return any(A[i][i] == 1 and A[i][j] != 0 and A[j][i] == 0 for i, j in pairs)


def _of_angles(plan: Plan) -> Iterator[str]:
    unmarked = {
        node.name: component
        for node in plan.nodes
        for component in _components_like_angles(node, plan.plant)
        if component not in node.angles
    }
    if unmarked:
        component = next(iter(unmarked.values()))
        yield (
            f"component {component} of node {brief(name for name in unmarked if unmarked[name] == component)} looks "
            f"like an angle, but its residual does not wrap at ±π; add `angles: {component}` to the node"
        )


def _components_like_angles(node: NodePlan, plant: PlantPlan) -> list[int]:
    if node.h is None:
        return [component for component, row in enumerate(node.H) if any(row[i] in (1, -1) for i in plant.angles)]
    if isinstance(node.h, FunctionPlan):
        return []
    names = {spelling(plant.states[i]) for i in plant.angles}
    if node.position:
        names.add("bearing")
    expressions = {component: parse(entry) for component, entry in enumerate(node.h) if isinstance(entry, str)}
    return [component for component, each in expressions.items() if _sums_an_angle(each.tape, each.result, names)]


def _sums_an_angle(tape: Tape, result: int, names: set[str]) -> bool:
    is_angle: dict[int, bool] = {}
    for position in tape.needed_for([result]):
        operation, arguments, text = tape.terms[position]
        if operation in ("+", "-", "negative"):
            is_angle[position] = any(is_angle[argument] for argument in arguments)
        else:
            is_angle[position] = operation in ("atan2", "wrap") or (operation == "name" and text in names)
    return is_angle[result]


def _of_readings_left_out(plan: Plan) -> Iterator[str]:
    model = Model(plan)
    partial = [number for number, node in enumerate(plan.nodes) if node.states and node.filter.kind in FILTERS]
    if not partial:
        return
    x = near_the_start(plan.plant)
    names = []
    for node in partial:
        with contextlib.suppress(ModelError), np.errstate(all="ignore"):
            signal = model.seen_by(node).sensor(node).signal(0, x[model.states_of(node)])
            if np.isnan(signal).any():
                names.append(model.names[node])
    if names:
        yield (
            f"the reading of node {brief(names)} depends on states that the node does not estimate, and a built-in "
            "filter leaves those components out"
        )
