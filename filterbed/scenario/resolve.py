"""From a document to a plan, collecting every mistake on the way."""

from typing import Any

from filterbed.inputs import limits, values
from filterbed.inputs.document import Document, Key
from filterbed.inputs.validation import Section, validate
from filterbed.model.model import Model, Plan
from filterbed.scenario import sections
from filterbed.scenario.recording import read_recording
from filterbed.scenario.resolve_network import KindResolver, NetworkResolver, whole_steps
from filterbed.scenario.resolve_system import (
    Settings,
    check_joint_noise,
    resolve_cross_covariance,
    resolve_plant,
    resolve_sensor,
    state_names,
)
from filterbed.scenario.shapes import Shapes

DEFAULT_FILTER = "intersection"


def _section(document: Document, key: Key, section: type[Section], data: Any) -> Section | None:
    return validate(document, key, section, data, sections.STAND_INS.get(section))


def read_period(document: Document) -> float | None:
    """The period in seconds, ahead of the rest. A bad one is reported once, and then stands as a second."""
    try:
        written = document.data.get("period")
        return None if written is None else values.duration(written).amount or 1.0
    except ValueError:
        return 1.0


def resolve(document: Document, kinds: KindResolver) -> Plan:
    """Raises InputError with all that is wrong."""
    data = {name: value for name, value in document.data.items() if name != "$schema"}
    top = _section(document, (), sections.Scenario, data)
    period = read_period(document)
    plant = None if data.get("plant") is None else _section(document, ("plant",), sections.Plant, data["plant"])
    nodes = _node_settings(document, data)
    usable = [node for node in nodes if node]

    recording = None
    if plant and plant.recording and nodes and all(nodes):
        recording = read_recording(document, plant.recording, state_names(plant), usable)
    steps, burn_in = _length(document, top, period, recording, recorded=not plant or bool(plant.recording))
    shapes = Shapes(document, steps)
    plant_plan = resolve_plant(document, shapes, plant) if plant else None
    default_filter = kinds("filter", ("filter",), data.get("filter") or DEFAULT_FILTER)
    sensors: list[Plan] = []
    for node in nodes:
        sensors.append({})
        if node:
            every = whole_steps(document, node.key("every"), node["every"] or values.Duration(1), period, least=1)
            own = node["filter"] and kinds("filter", node.key("filter"), node["filter"])
            sensors[-1] = resolve_sensor(document, shapes, node, plant_plan, every) | {"filter": own or default_filter}
    cross = None
    if top and top.cross_covariance:
        cross = resolve_cross_covariance(document, shapes, top.cross_covariance, [plan for plan in sensors if plan])
    plan: Plan = {
        "steps": steps,
        "burn_in": burn_in,
        "period": period,
        "trials": top.trials if top else 1,
        "seed": top.seed if top else 0,
        "plant": plant_plan,
        "nodes": sensors,
        "cross_covariance": cross,
        "recording": recording,
        "faults": [],
    }
    if plant_plan and _is_whole(plant_plan, sensors) and (model := Model(plan)).correlated:
        key = next((node.key("S") for node in usable if node["S"]), ("cross_covariance",))
        check_joint_noise(document, shapes, model, ("cross_covariance",) if cross else key)
    plan |= _network(document, data, plan, kinds)
    document.stop_on_problems()
    return plan


def _is_whole(plant: Plan, sensors: list[Plan]) -> bool:
    terms = [part for term in plant["nonlinearity"] + plant["multiplicative"] for part in term]
    parts = [*plant.values(), *terms, *(sensor.get(name) for sensor in sensors for name in ("H", "R"))]
    return (
        bool(sensors)
        and all(part is not None for part in parts)
        and all(not sensor["S"] or len(sensor["S"][0]) == len(sensor["R"]) for sensor in sensors)
    )


def _node_settings(document: Document, data: dict[str, Any]) -> list[Settings | None]:
    defaults = _section(document, ("sensor",), sections.Sensor, data.get("sensor") or {})
    written = data.get("nodes")
    if written is None:
        return []
    try:
        count = len(written) if isinstance(written, list) else values.integer(written)
    except ValueError:
        document.complain(("nodes",), f"must be a list of nodes or a count, not {values.describe(written)}")
        return []
    if not 1 <= count <= limits.NODES:
        document.complain(("nodes",), f"must be from 1 to {limits.NODES:,} nodes, not {count:,}")
        return []
    listed = isinstance(written, list)
    items: list[Any] = written if listed else [{}] * count
    nodes = [
        _section(document, ("nodes", i), sections.Node, {} if item is None else item) for i, item in enumerate(items)
    ]
    return [Settings(i, node, defaults, listed) if node and defaults else None for i, node in enumerate(nodes)]


def _length(
    document: Document, top: sections.Scenario | None, period: float | None, recording: Plan | None, recorded: bool
) -> tuple[int, int]:
    before = len(document.problems)
    steps = recording["rows"] if recording else 1
    if top is None:
        return steps, 0
    if top.steps is not None:
        steps = whole_steps(document, ("steps",), top.steps, period, least=1)
        if recording and steps > recording["rows"]:
            document.complain(("steps",), f"is {steps:,}, but the recording has {recording['rows']:,} rows")
    elif not recorded and not any("did you mean 'steps'" in text for _, text in document.problems):
        document.complain(("steps",), "is missing")
    burn_in = whole_steps(document, ("burn_in",), top.burn_in, period)
    if burn_in >= steps and (top.steps or recording) and len(document.problems) == before:
        document.complain(("burn_in",), f"is {burn_in}, which leaves none of the {steps} steps for the summary")
    return steps, burn_in


def _network(document: Document, data: dict[str, Any], plan: Plan, kinds: KindResolver) -> Plan:
    written, links = data.get("network") or {}, []
    if isinstance(written, dict) and isinstance(written.get("links"), list):
        links = [
            _section(document, ("network", "links", i), sections.Link, each) for i, each in enumerate(written["links"])
        ]
        written = written | {"links": None}
    network = _section(document, ("network",), sections.Network, written)
    names = _names(document, data, len(plan["nodes"]))
    if not names:
        return {}
    resolver = NetworkResolver(document, names, plan["period"], kinds)
    result = resolver.links(network or sections.Network(), links)
    if network:
        result["schedule"] = network.schedule and kinds("schedule", ("network", "schedule"), network.schedule)
    faults = data["faults"] if isinstance(data.get("faults"), list) else []
    known_links = result["links"] if network and all(links) else None
    result["faults"] = [
        resolver.fault(("faults", i), fault, known_links, plan["nodes"]) for i, fault in enumerate(faults)
    ]
    return result


def _names(document: Document, data: dict[str, Any], count: int) -> list[str]:
    """Taken from the raw data, so that links are checked even where a node has a mistake."""
    names = [str(i + 1) for i in range(count)]
    for i, node in enumerate(data["nodes"] if count and isinstance(data["nodes"], list) else []):
        if isinstance(node, dict) and node.get("name") is not None:
            names[i] = values.name(node["name"]) if _is_name(node["name"]) else names[i]
        if names[i] in names[:i]:
            document.complain(("nodes", i, "name"), f"is '{names[i]}', as is that of nodes[{names.index(names[i])}]")
    return names


def _is_name(value: Any) -> bool:
    try:
        values.name(value)
    except ValueError:
        return False
    return True
