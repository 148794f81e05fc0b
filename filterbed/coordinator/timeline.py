"""Changes the timeline of a running cluster, as an injection asks.

An injected fault is checked like one in the file, and added to the scenario in the run folder. The scenario's `faults`
and the model's timeline stay in step, entry for entry.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

from filterbed.errors import InputError, brief
from filterbed.inputs.document import Document
from filterbed.model.faults import Crash, Fault, LinkChange, Partition, SensorFault
from filterbed.model.model import Model
from filterbed.protocol import messages
from filterbed.results.recorder import Recorder
from filterbed.scenario.link_geometry import has_changing_distances
from filterbed.scenario.node_settings import NodeNames
from filterbed.scenario.overrides import plain_data
from filterbed.scenario.resolve_choice import ChoiceResolver
from filterbed.scenario.resolve_faults import FaultResolver

_INJECTABLE = (LinkChange.kind, Partition.kind, Crash.kind)


def apply_injection(recorder: Recorder, request: messages.Inject, step: int) -> str:
    """Change the recorder's model and scenario from `step` on, and return what was done, in words."""
    written = recorder.prepared.scenario.setdefault("faults", [])
    if request.fault.get("kind") == "heal":
        label = _heal(recorder.model, written, step)
    else:
        label = _add(recorder.model, written, request, step)
    recorder.add_injection(step, label)
    return label


def _heal(model: Model, written: list[dict[str, Any]], step: int) -> str:
    """Ends every fault that is under way, but for those of sensors: the plant has drawn their readings already."""
    timeline = list(model.faults)
    healed = []
    for i, fault in enumerate(model.faults):
        if fault.start < step < fault.end and not isinstance(fault, SensorFault):
            timeline[i] = replace(fault, end=step)
            written[i] = written[i] | {"end": step}
            healed.append(fault.label)
    if not healed:
        raise InputError("there is nothing to heal")
    model.faults = tuple(timeline)
    return f"healed {brief(healed)}"


def _add(model: Model, written: list[dict[str, Any]], request: messages.Inject, step: int) -> str:
    entry = plain_data(request.fault) | {"start": step}
    if request.steps:
        entry["end"] = step + request.steps
    fault = _resolve(model, entry)
    model.faults = (*model.faults, fault)
    written.append(entry)
    return fault.label


def _resolve(model: Model, entry: dict[str, Any]) -> Fault:
    if entry.get("kind") not in _INJECTABLE:
        raise InputError("only link faults, partitions and crashes can be injected")
    if any(isinstance(value, dict) and "file" in value for value in entry.values()):
        raise InputError("a trace cannot be injected, since the nodes were handed theirs on joining")
    document = Document("inject", Path(), {})
    names = NodeNames(document, model.names)
    resolver = FaultResolver(document, names, ChoiceResolver(document, model.period), model.plan.nodes, model.links)
    fault = resolver.resolve(("fault",), entry)
    document.stop_on_problems()
    assert fault
    if not model.plan.tracks_distances and has_changing_distances(replace(model.plan, faults=(fault,))):
        raise InputError("the nodes are not told their distances in this run; put a loss by distance into the scenario")
    return fault
