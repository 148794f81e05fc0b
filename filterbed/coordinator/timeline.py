"""How a running coordinator makes an injected fault part of its timeline.

An injected fault is checked like one in the file, and added to the scenario in the run folder.
"""

from pathlib import Path
from typing import Any

from filterbed.errors import InputError, brief
from filterbed.inputs.document import Document
from filterbed.network.registry import KindChecker
from filterbed.protocol import messages
from filterbed.results.recorder import Recorder
from filterbed.scenario.overrides import plain_data
from filterbed.scenario.resolve_network import NetworkResolver


def apply_injection(recorder: Recorder, request: messages.Inject, step: int) -> str:
    """Change the recorder's model and scenario from `step` on, and return what was done, in words."""
    model, written = recorder.model, recorder.prepared.scenario.setdefault("faults", [])
    if request.fault.get("kind") == "heal":
        healed = [
            i
            for i, fault in enumerate(model.faults)
            if fault["kind"] != "sensor" and fault["start"] < step < fault["end"]
        ]
        if not healed:
            raise InputError("there is nothing to heal")
        label = f"healed {brief(model.faults[i]['label'] for i in healed)}"
        model.faults = [fault | {"end": step} if i in healed else fault for i, fault in enumerate(model.faults)]
        for i in healed:
            written[i] = written[i] | {"end": step}
    else:
        fault = plain_data(request.fault) | {"start": step} | ({"end": step + request.steps} if request.steps else {})
        model.faults = [*model.faults, _resolved(recorder, fault)]
        written.append(fault)
        label = model.faults[-1]["label"]
    recorder.injections.append({"step": step, "action": label})
    recorder.event(step, "injection", detail=label)
    recorder.write_scenario()
    return label


def _resolved(recorder: Recorder, fault: dict[str, Any]) -> dict[str, Any]:
    model, document = recorder.model, Document("inject", Path(), {})
    if fault.get("kind") not in ("link", "partition", "crash"):
        raise InputError("only link faults, partitions and crashes can be injected")
    if any(isinstance(value, dict) and "file" in value for value in fault.values()):
        raise InputError("a trace cannot be injected, since the nodes were handed theirs on joining")
    resolver = NetworkResolver(document, model.names, model.period, KindChecker(document, model.period, {}))
    resolved = resolver.fault(("fault",), fault, model.plan["links"], model.plan["nodes"])
    document.stop_on_problems()
    assert resolved
    return resolved
