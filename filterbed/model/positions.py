"""What in a plan has a place: the plant, and the nodes."""

from filterbed.inputs.expression import Entry, names_in_entries, spelling
from filterbed.model.formula import GEOMETRY
from filterbed.model.plan import NodePlan, Plan, PlantPlan

AXES = ("x", "y", "z")

_NAMES_OF_A_PLACE = (["x", "y"], ["px", "py"])


def moves(node: NodePlan) -> bool:
    """With the step, or with the plant."""
    return any(isinstance(entry, str) for entry in node.place or ())


def coordinates_sensed(node: NodePlan) -> int:
    """How many of the plant's its keys use, as a range or a bearing does; 0 if they use none."""
    entries: list[Entry | None] = [node.sees, *(entry for row in node.R for entry in row)]
    if isinstance(node.h, list):
        entries += node.h
    if node.position and names_in_entries(entries) & GEOMETRY.keys():
        return len(node.position)
    return len(node.range_to or ())


def place_of_the_plant(plan: Plan) -> list[int]:
    """The states that are its position; none unless the scenario gives a sign that it has one."""
    plant = plan.plant
    if plant.position:
        return list(plant.position)
    coordinates = max(coordinates_sensed(node) for node in plan.nodes)
    if not coordinates and any(node.position for node in plan.nodes) and list(plant.states[:2]) in _NAMES_OF_A_PLACE:
        coordinates = 2
    return list(range(coordinates))


def states_of_a_place(node: NodePlan, plant: PlantPlan) -> list[int]:
    """Those that are the node's position, if it is simply a list of states."""
    names = list(map(spelling, plant.states))
    written = [spelling(str(entry).strip()) for entry in node.position or ()]
    if not set(written) <= set(names):
        return []
    return list(map(names.index, written))
