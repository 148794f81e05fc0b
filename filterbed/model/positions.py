"""Finds the positions of the plant and the nodes in a plan."""

from filterbed.inputs.expression import Entry, names_in_entries, spelling
from filterbed.model.formula import GEOMETRY
from filterbed.model.plan import NodePlan, Plan, PlantPlan

AXES = ("x", "y", "z")

_POSITION_NAMES = (["x", "y"], ["px", "py"])


def moves(node: NodePlan) -> bool:
    """Whether the node's position depends on the step or on the state."""
    return any(isinstance(entry, str) for entry in node.place or ())


def coordinates_sensed(node: NodePlan) -> int:
    """How many coordinates of the plant's position the sensor uses, as in a range or a bearing; 0 if none."""
    entries: list[Entry | None] = [node.sees, *(entry for row in node.R for entry in row)]
    if isinstance(node.h, list):
        entries += node.h
    if node.position and names_in_entries(entries) & GEOMETRY.keys():
        return len(node.position)
    return len(node.range_to or ())


def plant_position_states(plan: Plan) -> list[int]:
    """The states that are the plant's position; empty unless the scenario states or implies that it has one."""
    plant = plan.plant
    if plant.position:
        return list(plant.position)
    coordinates = max(coordinates_sensed(node) for node in plan.nodes)
    if not coordinates and any(node.position for node in plan.nodes) and list(plant.states[:2]) in _POSITION_NAMES:
        coordinates = 2
    return list(range(coordinates))


def position_states(node: NodePlan, plant: PlantPlan) -> list[int]:
    """The states that are the node's position, if that is written as a plain list of states; otherwise empty."""
    names = list(map(spelling, plant.states))
    written = [spelling(str(entry).strip()) for entry in node.position or ()]
    if not set(written) <= set(names):
        return []
    return list(map(names.index, written))
