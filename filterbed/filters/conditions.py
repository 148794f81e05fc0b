"""What a scenario does beyond a plain linear network. A filter's bound is guaranteed under some of these."""

from enum import Enum

from filterbed.model.model import Model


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


def conditions(model: Model) -> set[Condition]:
    plan = model.plan
    found = {
        Condition.CORRELATION: model.correlated,
        Condition.MIXED: any(node["filter"] != plan["nodes"][0]["filter"] for node in plan["nodes"]),
        Condition.GAPS: bool(plan["recording"]),
    }
    present = {condition for condition, holds in found.items() if holds}
    if plan["schedule"] and plan["links"]:
        present.add(Condition.TRIGGER if plan["schedule"]["kind"] == "event" else Condition.SCHEDULE)
    for faults in plan["profiles"]:
        for loss in filter(None, (faults.get("loss"), faults.get("corrupt"))):
            present.add(Condition.LOSS if loss["kind"] == "bernoulli" else Condition.BURSTS)
        if faults.get("delay") or faults.get("bandwidth"):
            present.add(Condition.DELAY)
        if faults.get("bandwidth"):
            present.add(Condition.OUTAGE)
    for fault in model.faults:
        if fault["start"] < model.steps:
            sensor = Condition.GAPS if fault.get("mode") == "silent" else Condition.SENSOR_FAULT
            present.add(sensor if fault["kind"] == "sensor" else Condition.OUTAGE)
    for node in plan["nodes"]:
        schedule = node["schedule"] if len(node["bias"]) > 1 else None
        found = {
            Condition.FADING: len(node["gains"]) > 1,
            Condition.RESOLUTION: bool(node["resolution"]),
            Condition.SATURATION: bool(node["saturation"]),
            Condition.SAMPLING: node["every"] > 1 or schedule == "round_robin",
            Condition.GAPS: schedule == "random",
            Condition.CHOSEN_COMPONENTS: schedule == "try_once_discard",
        }
        present |= {condition for condition, holds in found.items() if holds}
    return present
