"""What a scenario does beyond a plain linear network. A filter's bound is guaranteed under some of these."""

from collections.abc import Iterator
from enum import Enum

from filterbed.model.faults import Fault, LinkFaults, SensorFault
from filterbed.model.model import Model
from filterbed.model.plan import NodePlan


class Condition(Enum):
    LOSS = "packet loss"
    BURSTS = "packet loss that is not independent"
    DELAY = "late packets"
    SCHEDULE = "a transmission schedule"
    TRIGGER = "event-triggered sending"
    OUTAGE = "crashes, cuts or overflowing queues"
    FADING = "fading or missed detections"
    RESOLUTION = "coarse resolution"
    SATURATION = "saturation"
    CORRELATION = "correlated noises"
    SAMPLING = "sampling periods or Round-Robin components"
    GAPS = "components that go missing unforeseen"
    CHOSEN_COMPONENTS = "try-once-discard"
    SENSOR_FAULT = "a faulty sensor"
    MIXED = "other filters on other nodes"


NETWORK = frozenset({Condition.LOSS, Condition.BURSTS, Condition.DELAY, Condition.SCHEDULE, Condition.OUTAGE})
MISSING_READINGS = frozenset({Condition.SAMPLING, Condition.GAPS})

_OF_A_COMPONENT_SCHEDULE = {
    "round_robin": Condition.SAMPLING,
    "random": Condition.GAPS,
    "try_once_discard": Condition.CHOSEN_COMPONENTS,
}


def conditions(model: Model) -> set[Condition]:
    """Those that the scenario foretells."""
    present = set(_of_the_whole(model))
    for faults in model.plan.profiles:
        present.update(_of_a_link(faults))
    for node in model.plan.nodes:
        present.update(_of_a_sensor(node))
    for fault in model.faults:
        if fault.start < model.steps:
            present.add(_of_a_fault(fault))
    return present


def _of_the_whole(model: Model) -> Iterator[Condition]:
    plan = model.plan
    if model.correlated:
        yield Condition.CORRELATION
    if any(node.filter != plan.nodes[0].filter for node in plan.nodes):
        yield Condition.MIXED
    if plan.recording:
        yield Condition.GAPS
    if plan.schedule and plan.links:
        yield Condition.TRIGGER if plan.schedule.kind == "event" else Condition.SCHEDULE


def _of_a_link(faults: LinkFaults) -> Iterator[Condition]:
    for hazard in (faults.loss, faults.corrupt):
        if hazard:
            yield Condition.LOSS if hazard.kind == "bernoulli" else Condition.BURSTS
    if faults.delay:
        yield Condition.DELAY
    if faults.bandwidth:
        yield Condition.DELAY
        yield Condition.OUTAGE


def _of_a_sensor(node: NodePlan) -> Iterator[Condition]:
    if len(node.gains) > 1:
        yield Condition.FADING
    if node.resolution:
        yield Condition.RESOLUTION
    if node.saturation:
        yield Condition.SATURATION
    if node.every > 1:
        yield Condition.SAMPLING
    if node.schedule and node.size > 1:  # a single component is always the one released
        yield _OF_A_COMPONENT_SCHEDULE[node.schedule]


def _of_a_fault(fault: Fault) -> Condition:
    if not isinstance(fault, SensorFault):
        return Condition.OUTAGE
    if fault.mode == "silent":
        return Condition.GAPS
    return Condition.SENSOR_FAULT
