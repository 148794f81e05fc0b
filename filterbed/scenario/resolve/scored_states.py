"""Which states are scored, and whether a table of the truth has those that are needed."""

from filterbed.errors import brief
from filterbed.inputs.document import Document
from filterbed.model.formula import Formula
from filterbed.model.model import Model
from filterbed.model.plan import Plan
from filterbed.scenario.resolve.expression_scope import state_numbers

_KEY = ("plant", "truth")


def check_what_the_sensors_need(document: Document, model: Model) -> None:
    """They are simulated from the table. What the user's Python needs shows only when it runs."""
    assert model.plan.truth
    states = model.plan.plant.states
    for node in model.nodes:
        if lacking := sorted(_needed_states(model, node) - set(model.plan.truth.scored)):
            document.add_problem(_KEY, f"has no column for {states[lacking[0]]}, which node {model.names[node]} senses")
            return


def scored_states(document: Document, written: list[str] | None, plan: Plan) -> tuple[int, ...]:
    key, states = ("score",), plan.plant.states
    if written == []:
        document.add_problem(key, "is empty")
    score = state_numbers(document, key, written, states)
    table = plan.table_of_the_truth
    if table and table.scored and (lacking := [states[i] for i in score if i not in table.scored]):
        document.add_problem(key, f"names {brief(lacking)}, for which the table has no true value")
    estimated = {i for node in plan.nodes for i in node.states or range(len(states))}
    if score and plan.nodes and estimated.isdisjoint(score):
        document.add_problem(key, "names no state that any node estimates")
    return score


def _needed_states(model: Model, node: int) -> set[int]:
    plan, sensor = model.plan.nodes[node], model.sensor(node)
    formulas = [sensor.view]
    needed = set()
    if plan.read is None:
        formulas += [sensor.h if isinstance(sensor.h, Formula) else None, sensor.R_at_a_state]
        needed = {state for row in plan.H for state, entry in enumerate(row) if entry != 0}
        if plan.range_to:
            needed.update(model.plan.plant.position or range(len(plan.range_to)))
    return needed.union(*(formula.needed_states for formula in formulas if formula))
