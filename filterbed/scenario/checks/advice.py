"""Warnings about a scenario that is valid but probably not what its author wants."""

from filterbed.errors import brief
from filterbed.filters.guarantees.conditions import conditions
from filterbed.filters.guarantees.suitability import caveats
from filterbed.model.model import Model
from filterbed.scenario.checks.nominal_path import notes_on_the_nominal_path


def advice(model: Model) -> list[str]:
    notes = notes_on_the_nominal_path(model)
    hear_nobody = [node for node in model.nodes if not model.incoming[node]]
    alone = [model.names[node] for node in hear_nobody if not model.outgoing[node]]
    deaf = [model.names[node] for node in hear_nobody if model.outgoing[node]]
    if alone and len(model.nodes) > 1:
        notes.append(f"isolated, with no link in or out: node {brief(alone)}")
    if deaf:
        notes.append(f"isolated on the receiving side, with no link in: node {brief(deaf)}")

    too_late = [fault.label for fault in model.faults if fault.start >= model.steps]
    if too_late:
        notes.append(f"the run ends before these faults start: {brief(too_late)}")
    return notes + caveats(model, conditions(model))
