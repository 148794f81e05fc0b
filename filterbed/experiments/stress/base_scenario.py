"""The scenario under test, and any case of it as a scenario of its own.

Troubles go on the timeline, of which filters are not told. Only a schedule cannot.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from filterbed.errors import InputError
from filterbed.experiments.stress.case import KINDS, Case, Names, OwnFault, Trouble
from filterbed.filters.loading import load_filter
from filterbed.inputs.document import Document
from filterbed.model.faults import EFFECTS, Fault, LinkChange, SensorFault
from filterbed.model.python_function import Programs
from filterbed.scenario.checks.unused_overrides import check_overrides
from filterbed.scenario.overrides import Overrides
from filterbed.scenario.prepare import Prepared, RunOptions, Source, open_scenario, prepare_document
from filterbed.scenario.resolve.expect import EACH

QUEUE = 3  # packets, behind a limit of bandwidth

_OPTIONS = RunOptions("inline", record=0)
# In each run. Trials cost batched code little, and other code their full share.
_TRIALS_OF_BATCHED_CODE = 50
_TRIALS_OF_OTHER_CODE = 8
_MOST_TRIALS_FOR_A_SHORT_RUN = 4  # times as many
_SUMS_OVER_TRIALS = {"packets", "bytes_sent", "numbers_sent", "gate", "trials", "steps_per_second"}
_KEY_OF_A_WRONG_READING = {"drift": "rate", "outliers": "size"}


class Subject:
    """Raises InputError for a scenario that cannot be searched."""

    def __init__(self, source: Source, overrides: Overrides) -> None:
        self.name, self._original = open_scenario(source)
        prepared = prepare_document(self.name, self._original, overrides, _OPTIONS)
        self.plan = plan = prepared.plan
        self.diagnostics = prepared.diagnostics  # the search adds its own to them
        self.diagnostics.extend(check_overrides(self._original, overrides, plan))
        self.expectations = prepared.expectations
        self.names: Names = tuple(node.name for node in plan.nodes)
        self.links = [(self.names[link.sender], self.names[link.receiver]) for link in plan.links]
        self._written = _with_paths(prepared.scenario, {place: str(path) for place, path in prepared.inputs.items()})
        self.as_written = Case(plan.steps, tuple(self._own_faults()))

        paths = [path for expectation in self.expectations for path in expectation.paths]
        if any(path[0] == "faults" and path[1] != EACH for path in paths):
            raise InputError("the search changes the timeline, so expect cannot name a fault by number; write faults.*")
        was_asked_for = any(override.key == "trials" for override in overrides)
        self.has_fixed_trials = was_asked_for or any(_SUMS_OVER_TRIALS.intersection(path) for path in paths)
        self._trials = plan.trials if self.has_fixed_trials else self._affordable_trials()

    def trials(self, case: Case) -> int:
        """A shorter run gets more, so that chance counts for as little."""
        if self.has_fixed_trials:
            return self._trials
        times_shorter = (self.plan.steps - self.plan.burn_in) // (case.steps - self.plan.burn_in)
        return self._trials * min(times_shorter, _MOST_TRIALS_FOR_A_SHORT_RUN)

    def links_of(self, trouble: Trouble) -> list[tuple[str, str]]:
        senders, receivers = set(trouble.senders or self.names), set(trouble.nodes or self.names)
        return [(sender, receiver) for sender, receiver in self.links if sender in senders and receiver in receivers]

    def prepared(self, case: Case, seed: int, trials: int, guard: str | None = None) -> Prepared:
        """`guard` is a condition for a scenario that has none. The user's code is as it was at the start."""
        data = self._without_what_is_dropped(case)
        data.update(steps=case.steps, seed=seed, trials=trials)
        for trouble in case.troubles:
            if trouble.kind == "schedule":
                data["network"]["schedule"] = self._schedule(trouble)
            else:
                data.setdefault("faults", []).extend(self._entries(trouble))
        if guard and not self.expectations:
            data["expect"] = guard
        document = Document(self._original.label, self._original.folder, data)
        prepared = prepare_document(self.name, document, [], _OPTIONS)
        prepared.plan = replace(prepared.plan, sources=self.plan.sources)
        return prepared

    def _affordable_trials(self) -> int:
        programs = Programs(self.plan.sources)
        code = [*map(load_filter, self.plan.filters()), *map(programs.function, self.plan.functions())]
        if all(getattr(each, "batched", False) for each in code):
            return _TRIALS_OF_BATCHED_CODE
        return _TRIALS_OF_OTHER_CODE

    # The scenario's own faults

    def _own_faults(self) -> Iterator[OwnFault]:
        for effect in EFFECTS:
            if any(getattr(faults, effect) for faults in self.plan.profiles) and any(
                effect in section for section in _sections_with_effects(self._written)
            ):
                yield OwnFault(effect, f"the scenario's own `{effect}`", (effect,))
        if self.plan.schedule:
            yield OwnFault("schedule", "the scenario's own `schedule`", ("schedule",))
        for position, fault in enumerate(self.plan.faults):
            yield OwnFault(position, f"the scenario's own fault “{fault.label}”", _kinds_like(fault))

    def _without_what_is_dropped(self, case: Case) -> dict[str, Any]:
        data: dict[str, Any] = copy.deepcopy(self._written)
        kept = {fault.key for fault in case.own}
        dropped = {fault.key for fault in self.as_written.own} - kept
        for section in _sections_with_effects(data):
            for key in dropped:
                section.pop(key, None)
        timeline = data.pop("faults", None) or []
        if faults := [fault for position, fault in enumerate(timeline) if position in kept]:
            data["faults"] = faults
        return data

    # Troubles, in the keys of a scenario

    def _schedule(self, trouble: Trouble) -> dict[str, Any]:
        assert trouble.size
        if trouble.mode == "aloha":
            probability = float(f"{trouble.size / len(self.names):.2g}")
            return {"kind": "random", "slots": trouble.size, "probability": probability}
        return {"kind": trouble.mode, "slots": trouble.size}

    def _entries(self, trouble: Trouble) -> list[dict[str, Any]]:
        time: dict[str, int] = {}
        if trouble.end is not None:
            time = {"start": trouble.start, "end": trouble.end}
        if KINDS[trouble.kind].acts_on == "links":
            return [{"kind": "link", **ends, **_effect(trouble), **time} for ends in self._ends(trouble)]
        nodes = trouble.nodes or self.names
        if trouble.kind == "partition":
            return [{"kind": "partition", "groups": [list(nodes)], **time}]
        return [_fault_of_a_node(trouble, node) | time for node in nodes]

    def _ends(self, trouble: Trouble) -> list[dict[str, str]]:
        links = self.links_of(trouble)
        if len(links) == 1 or (trouble.senders and trouble.nodes):
            return [{"from": sender, "to": receiver} for sender, receiver in links]
        if trouble.senders:
            return [{"from": sender} for sender in dict.fromkeys(sender for sender, _ in links)]
        if trouble.nodes:
            return [{"to": receiver} for receiver in dict.fromkeys(receiver for _, receiver in links)]
        return [{}]


def _effect(trouble: Trouble) -> dict[str, Any]:
    match trouble.kind:
        case "cut":
            return {}
        case "delay":
            return {"delay": trouble.size}
        case "reorder":
            return {"delay": {"kind": "uniform", "high": trouble.size}}
        case "bandwidth":
            return {"bandwidth": {"rate": trouble.size, "queue": QUEUE}}
        case "burst":
            assert trouble.size and trouble.share
            r = 1 / trouble.size
            p = r * trouble.share / (1 - trouble.share)  # since the share of bad steps is p / (p + r)
            return {"loss": {"kind": "gilbert_elliott", "p": float(f"{p:.3g}"), "r": float(f"{r:.3g}")}}
    return {trouble.kind: trouble.share}


def _fault_of_a_node(trouble: Trouble, node: str) -> dict[str, Any]:
    if trouble.kind == "crash":
        return {"kind": "crash", "node": node}
    if trouble.kind == "tamper":
        return {"kind": "tamper", "node": node, "mode": trouble.mode, "value": trouble.size}
    fault: dict[str, Any] = {"kind": "sensor", "node": node, "mode": trouble.mode or "silent"}
    if trouble.mode in _KEY_OF_A_WRONG_READING:
        fault[_KEY_OF_A_WRONG_READING[trouble.mode]] = trouble.size
    return fault


def _kinds_like(fault: Fault) -> tuple[str, ...]:
    if isinstance(fault, LinkChange):
        return fault.changes.named or ("cut",)
    if isinstance(fault, SensorFault) and fault.mode == "silent":
        return ("silent",)
    return (fault.kind,)


def _sections_with_effects(scenario: Mapping[str, Any]) -> list[dict[Any, Any]]:
    network = scenario.get("network") or {}
    return [network, *(network.get("links") or [])]


def _with_paths(value: Any, paths: Mapping[str, str]) -> Any:
    """A scenario as a run folder keeps it, with each data file named by where it really is."""
    if isinstance(value, dict):
        return {key: _with_paths(item, paths) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_paths(item, paths) for item in value]
    if isinstance(value, str):
        return paths.get(value, value)
    return value
