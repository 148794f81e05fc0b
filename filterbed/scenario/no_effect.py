"""Finds overrides that have no effect, such as a default that every link overrides."""

import contextlib
from typing import Any

from filterbed.errors import InputError
from filterbed.inputs.document import Document
from filterbed.model.model import Plan
from filterbed.scenario.overrides import Overrides
from filterbed.scenario.resolving import resolve_with

_CAUSES = {
    "network": "no link takes it (each sets its own, or there is none), or it is the default already",
    "sensor": "every node sets its own, or it is the default already",
    "filter": "every node sets its own filter",
}


def idle_overrides(original: Document, overrides: Overrides, plan: Plan, count: int | None = None) -> list[str]:
    """A note for each of the first `count` overrides that changes the file and yet not the plan."""
    notes = []
    for i, (key, _) in enumerate(overrides[:count]):
        if any(key == later for later, _ in overrides[i + 1 :]):
            notes.append(f"{key} has no effect: it is set again, or varied")
        elif key.partition(".")[0] in _CAUSES and not key.endswith(".file"):
            with contextlib.suppress(InputError):  # the scenario may well need it
                without = resolve_with(original, overrides[:i] + overrides[i + 1 :])
                if same_plan(without.plan, plan) and _is_shadowed(without.document.data, *overrides[i]):
                    notes.append(no_effect(key))
    return notes


def _is_shadowed(data: dict[str, Any], key: str, value: Any) -> bool:
    """False where an override only spells out what held anyway, such as a loss of 0."""
    section, _, name = key.partition(".")
    if section == "filter":
        nodes = data["nodes"] if isinstance(data["nodes"], list) else []
        return any("filter" in (each or {}) for each in [data.get("sensor"), *nodes])
    written = data.get(section) or {}
    if value is None or written.get(name) == value:
        return False
    return section == "sensor" or value not in (0, "none") or bool(written.get("links"))


def same_plan(one: Plan, other: Plan) -> bool:
    def essence(plan: Plan) -> Plan:
        used = repr([plan["profiles"], plan["faults"]])
        traces = {name: data for name, data in plan["traces"].items() if repr(name) in used}
        schedule = plan["schedule"] if plan["links"] else None
        return plan | {"traces": traces, "schedule": schedule, "clock": None, "record": None, "central": None}

    return essence(one) == essence(other)


def no_effect(key: str) -> str:
    return f"{key} has no effect: {_CAUSES.get(key.partition('.')[0], 'the scenario comes out the same')}"
