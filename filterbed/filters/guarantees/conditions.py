"""Lists the ways in which a scenario departs from linear sensors on a perfect network.

Each built-in filter declares those under which its error bound is guaranteed.
"""

import contextlib
from collections.abc import Iterable, Iterator
from enum import Enum

import numpy as np

from filterbed.errors import ModelError
from filterbed.inputs.expression import BUILTIN_NAMES, Entry, names_in_entries
from filterbed.model.dynamics import near_initial_state
from filterbed.model.faults import Fault, LinkChange, LinkFaults, SensorFault, Tamper
from filterbed.model.model import Model
from filterbed.model.plan import NodePlan, Plan
from filterbed.network.loss import LOSSES
from filterbed.network.loss.base import VaryingLoss
from filterbed.network.registry import build


class Condition(Enum):
    """One such departure. Its value completes the warning "it does not model ..."."""

    LOSS = "packet loss"
    BURSTS = "packet loss that is not independent"
    CHANGING_LOSS = "a rate of loss that changes"
    DELAY = "late packets"
    SCHEDULE = "a transmission schedule"
    TRIGGER = "event-triggered sending"
    OUTAGE = "crashes, cuts or overflowing queues"
    FADING = "fading or missed detections"
    RESOLUTION = "coarse resolution"
    SATURATION = "saturation"
    CORRELATION = "correlated noises"
    SAMPLING = "sampling periods or Round-Robin components"
    GAPS = "components that go missing unpredictably"
    STATE_DEPENDENT_VIEW = "readings that go missing depending on the state"
    STATE_DEPENDENT_LINKS = "links whose quality depends on the state"
    CHOSEN_COMPONENTS = "try-once-discard"
    SENSOR_FAULT = "a faulty sensor"
    MIXED = "other filters on other nodes"
    LINEARISATION = "the error of linearising"
    COLOURED = "coloured noise"
    MISMATCH = "a true system that may differ from the assumed model"
    OTHER_STATES = "how states that a node leaves out drive its own"
    ROUNDING = "the rounding of packets"
    TAMPERING = "tampered packets"
    DISAGREEMENT = "nodes with different information, as when not all hear each other"  # most filters cover it


NETWORK = frozenset(
    {Condition.LOSS, Condition.BURSTS, Condition.CHANGING_LOSS, Condition.DELAY, Condition.SCHEDULE, Condition.OUTAGE}
)
ALTERED_PACKETS = frozenset({Condition.ROUNDING, Condition.TAMPERING})
MISSING_READINGS = frozenset({Condition.SAMPLING, Condition.GAPS})
EXACT_MODEL = frozenset(Condition) - {  # those under which the filter's model is still exact
    Condition.LINEARISATION,
    Condition.COLOURED,
    Condition.MISMATCH,
    Condition.OTHER_STATES,
    Condition.STATE_DEPENDENT_VIEW,
}

_COMPONENT_SCHEDULE_CONDITIONS = {
    "round_robin": Condition.SAMPLING,
    "random": Condition.GAPS,
    "try_once_discard": Condition.CHOSEN_COMPONENTS,
}


def conditions(model: Model) -> set[Condition]:
    """The conditions that the scenario specifies. Others can arise during a run."""
    present = set(_system_conditions(model))
    present.update(_model_conditions(model))
    for faults in model.plan.profiles:
        present.update(_link_conditions(faults, model.plan))
    for node in model.plan.nodes:
        present.update(_sensor_conditions(node))
    for fault in model.faults:
        if fault.start < model.steps:
            present.update(_fault_conditions(fault, model.plan))
    return present


def _system_conditions(model: Model) -> Iterator[Condition]:
    plan = model.plan
    if model.correlated:
        yield Condition.CORRELATION
    if any(node.filter != plan.nodes[0].filter for node in plan.nodes):
        yield Condition.MIXED
    if plan.recording:
        yield Condition.GAPS
    if plan.schedule and plan.links:
        yield Condition.TRIGGER if plan.schedule.kind == "event" else Condition.SCHEDULE
    if plan.reach is not None and plan.tracks_distances:
        yield Condition.CHANGING_LOSS
    if plan.tracks_distances and any(_depends_on_the_state(node.place or ()) for node in plan.nodes):
        yield Condition.STATE_DEPENDENT_LINKS
    if plan.encoding and plan.encoding.bits < 64 and plan.links:
        yield Condition.ROUNDING
    is_complete_graph = len(plan.links) == len(plan.nodes) * (len(plan.nodes) - 1)
    if not is_complete_graph or any((node.x0, node.P0) != (plan.nodes[0].x0, plan.nodes[0].P0) for node in plan.nodes):
        yield Condition.DISAGREEMENT


def _model_conditions(model: Model) -> Iterator[Condition]:
    plan, assumed = model.plan, model.believed
    if plan.assumed or plan.truth or plan.plant.truth or any(node.read for node in plan.nodes):
        yield Condition.MISMATCH
    if any(law.correlation for law in plan.noise_laws()):
        yield Condition.COLOURED
    has_f_or_h = assumed.plan.plant.f or any(node.h for node in assumed.plan.nodes)
    if (has_f_or_h and not assumed.is_linear) or any(node.R_follows_the_state for node in assumed.plan.nodes):
        yield Condition.LINEARISATION
    state_subsets = {tuple(node.states) for node in plan.nodes if node.states}
    if any(_is_driven_by_other_states(assumed, own) for own in state_subsets):
        yield Condition.OTHER_STATES


def _is_driven_by_other_states(model: Model, own: tuple[int, ...]) -> bool:
    others = [state for state in range(model.plant.size) if state not in own]
    with contextlib.suppress(ModelError):  # the run itself reports it
        for k in range(min(model.steps, 2)):
            if model.plant.linearise(k, near_initial_state(model.plan.plant)).jacobian[np.ix_(own, others)].any():
                return True
    return False


def _link_conditions(faults: LinkFaults, plan: Plan) -> Iterator[Condition]:
    for choice in filter(None, (faults.loss, faults.corrupt)):
        loss_model = build(LOSSES, choice)
        if not isinstance(loss_model, VaryingLoss):
            yield Condition.LOSS if choice.kind == "bernoulli" else Condition.BURSTS
        elif loss_model.is_steady and not (plan.tracks_distances and loss_model.needs_distance):
            yield Condition.LOSS
        else:
            yield Condition.CHANGING_LOSS
    if faults.delay:
        yield Condition.DELAY
    if plan.share_lost_by_the_delay(faults):
        yield Condition.BURSTS
    if faults.bandwidth:
        yield Condition.DELAY
        yield Condition.OUTAGE


def _sensor_conditions(node: NodePlan) -> Iterator[Condition]:
    if len(node.gains) > 1:
        yield Condition.FADING
    if node.resolution:
        yield Condition.RESOLUTION
    if node.saturation:
        yield Condition.SATURATION
    if node.sees is not None:
        yield Condition.STATE_DEPENDENT_VIEW if _depends_on_the_state([node.sees]) else Condition.GAPS
    if node.every > 1:
        yield Condition.SAMPLING
    if node.schedule and node.size > 1:  # a single component is always the one released
        yield _COMPONENT_SCHEDULE_CONDITIONS[node.schedule]


def _depends_on_the_state(entries: Iterable[Entry]) -> bool:
    """Where the state decides what is missing, a gap is information that no built-in filter uses."""
    return bool(names_in_entries(entries) - BUILTIN_NAMES)


def _fault_conditions(fault: Fault, plan: Plan) -> Iterator[Condition]:
    if isinstance(fault, Tamper):
        yield Condition.TAMPERING
    elif isinstance(fault, SensorFault):
        yield Condition.GAPS if fault.mode == "silent" else Condition.SENSOR_FAULT
    elif isinstance(fault, LinkChange) and not fault.cuts:
        yield from _link_conditions(fault.changes, plan)
        named = fault.changes.named  # includes effects that it switches off, which also changes the rate
        if "loss" in named or "corrupt" in named:
            yield Condition.CHANGING_LOSS
    else:
        yield Condition.OUTAGE
