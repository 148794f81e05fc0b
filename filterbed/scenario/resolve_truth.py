"""A table of true states, from its file to its part of the plan; and which states are scored."""

import numpy as np

from filterbed.errors import InputError, brief
from filterbed.inputs.document import Document
from filterbed.inputs.table import Table, column_key
from filterbed.model.formula import Formula
from filterbed.model.model import Model
from filterbed.model.plan import Plan, RecordingPlan
from filterbed.protocol.codec import to_bytes
from filterbed.scenario.scope import state_numbers

_KEY = ("plant", "truth")


def read_truth_table(document: Document, file: str, states: list[str]) -> RecordingPlan | None:
    wanted = set(map(column_key, states))
    try:
        table = Table(document.data_file(_KEY, file), lambda key: key in wanted, f"a state, such as '{states[0]}',")
        known = [name for name in states if table.has(name)]
        table.drop_empty_rows(known)
        table.drop_empty_rows_at_the_end()  # a step always has a true state
        if len(set(map(column_key, known))) < len(known) and not set(known) <= set(table.names):
            raise InputError("its columns must be spelt exactly as the states, since some of these differ only in case")
        columns = {name: table.column(name, missing_allowed=False) for name in known}
    except InputError as error:
        document.complain(_KEY, f"cannot be used: {error}")
        return None
    rows = len(columns[known[0]])
    if unknown := [name for name in states if name not in known]:
        document.notes.append(f"plant.truth has no column for {brief(unknown)}, so the metrics leave that out")
    truth = np.column_stack([columns.get(name, np.full(rows, np.nan)) for name in states])
    return RecordingPlan(rows, scored=list(map(states.index, known)), truth=to_bytes(truth), readings=[])


def check_what_the_sensors_need(document: Document, model: Model) -> None:
    """They are simulated from the table. What the user's Python needs shows only when it runs."""
    assert model.plan.truth
    states = model.plan.plant.states
    for node in model.nodes:
        if lacking := sorted(_needed_states(model, node) - set(model.plan.truth.scored)):
            document.complain(_KEY, f"has no column for {states[lacking[0]]}, which node {model.names[node]} senses")
            return


def scored_states(document: Document, written: list[str] | None, plan: Plan) -> tuple[int, ...]:
    key, states = ("score",), plan.plant.states
    if written == []:
        document.complain(key, "is empty")
    score = state_numbers(document, key, written, states)
    table = plan.table_of_the_truth
    if table and table.scored and (lacking := [states[i] for i in score if i not in table.scored]):
        document.complain(key, f"names {brief(lacking)}, for which the table has no true value")
    estimated = {i for node in plan.nodes for i in node.states or range(len(states))}
    if score and plan.nodes and estimated.isdisjoint(score):
        document.complain(key, "names no state that any node estimates")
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
