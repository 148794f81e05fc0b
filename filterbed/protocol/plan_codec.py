"""The plan and the timeline as the plain maps and lists that travel in a frame. docs/protocol.md gives the shape.

A record travels as a map from the names of its fields. A reader skips keys that it does not know, and a field
with a default may be absent, so the plan can grow within one version of the protocol.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from filterbed.model.faults import Choice, Crash, Fault, LinkChange, LinkFaults, Partition, SensorFault, Timeline
from filterbed.model.plan import (
    FilterPlan,
    Link,
    MultiplicativePlan,
    NodePlan,
    NonlinearityPlan,
    Plan,
    PlantPlan,
    RecordingPlan,
)

Record = TypeVar("Record")

_FAULTS = {fault.kind: fault for fault in (Crash, Partition, LinkChange, SensorFault)}


def encode_plan(plan: Plan) -> dict[str, Any]:
    return _to_map(
        plan,
        plant=_to_map(plan.plant),  # its terms are tuples, which travel as lists
        nodes=[_to_map(node, filter=_encode_filter(node.filter)) for node in plan.nodes],
        recording=plan.recording and _to_map(plan.recording),
        faults=encode_timeline(plan.faults),
        links=[[link.sender, link.receiver, link.weight, link.profile] for link in plan.links],
        profiles=[_encode_link_faults(faults) for faults in plan.profiles],
        schedule=_encode_choice(plan.schedule),
    )


def decode_plan(data: Mapping[str, Any]) -> Plan:
    return _from_map(
        Plan,
        data,
        plant=_decode_plant(data["plant"]),
        nodes=[_from_map(NodePlan, node, filter=_from_map(FilterPlan, node["filter"])) for node in data["nodes"]],
        recording=data["recording"] and _from_map(RecordingPlan, data["recording"]),
        faults=decode_timeline(data["faults"]),
        links=[Link(number, *row) for number, row in enumerate(data["links"])],
        profiles=[_decode_link_faults(faults) for faults in data["profiles"]],
        schedule=_decode_choice(data["schedule"]),
    )


def encode_timeline(faults: Timeline) -> list[dict[str, Any]]:
    return [_encode_fault(fault) for fault in faults]


def decode_timeline(data: list[dict[str, Any]]) -> Timeline:
    return tuple(_decode_fault(fault) for fault in data)


def _to_map(record: Any, **encoded: Any) -> dict[str, Any]:
    """`encoded` holds the fields that are not plain data as they stand."""
    plain = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    return plain | encoded


def _from_map(record: type[Record], data: Mapping[str, Any], **decoded: Any) -> Record:
    known = record.__dataclass_fields__  # type: ignore[attr-defined]
    plain = {name: value for name, value in data.items() if name in known}
    return record(**plain | decoded)


def _decode_plant(data: Mapping[str, Any]) -> PlantPlan:
    return _from_map(
        PlantPlan,
        data,
        nonlinearity=[NonlinearityPlan(*term) for term in data["nonlinearity"]],
        multiplicative=[MultiplicativePlan(*term) for term in data["multiplicative"]],
    )


def _encode_filter(plan: FilterPlan) -> dict[str, Any]:
    data = _to_map(plan)
    for name in ("folders", "code"):
        if not data[name]:
            del data[name]
    return data


def _encode_fault(fault: Fault) -> dict[str, Any]:
    data = _to_map(fault, kind=fault.kind)
    if isinstance(fault, LinkChange):
        data["changes"] = _encode_link_faults(fault.changes)
    return data


def _decode_fault(data: Mapping[str, Any]) -> Fault:
    fields = {name: value for name, value in data.items() if name != "kind"}
    if data["kind"] == LinkChange.kind:
        fields["changes"] = _decode_link_faults(data["changes"])
    return _from_map(_FAULTS[data["kind"]], fields)


def _encode_link_faults(faults: LinkFaults) -> dict[str, Any]:
    return {effect: _encode_choice(choice) for effect, choice in faults.choices().items()}


def _decode_link_faults(data: Mapping[Any, Any]) -> LinkFaults:
    return LinkFaults.of({effect: _decode_choice(choice) for effect, choice in data.items()})


def _encode_choice(choice: Choice | None) -> Mapping[str, Any] | None:
    if choice is None:
        return None
    return choice.settings


def _decode_choice(settings: Mapping[str, Any] | None) -> Choice | None:
    if settings is None:
        return None
    return Choice(settings)
