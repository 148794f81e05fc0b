"""The key `assume`: a second document, in which the filters' beliefs have taken the place of the truth."""

import copy
from dataclasses import replace
from typing import Any

from filterbed.errors import suggest
from filterbed.inputs.document import Document, Key, Problem
from filterbed.model.plan import Plan
from filterbed.scenario.overrides import SECTIONS, Override, apply_override, without_brackets

_ASSUMABLE = ("parameters", "plant", "sensor", "nodes", "network", "cross_covariance")
_OF_THE_TRUTH_ALONE = ("truth", "recording", "columns", "read", "sees", "noise")  # no filter is told these
_OF_THE_NODE_ITSELF = ("filter", "states", "name")


def flatten_assumptions(document: Document) -> None:
    """{sensor: {R: 4}} becomes {sensor.R: 4}, and nodes[2].R becomes nodes.2.R, so that --set finds each."""
    written = document.data.get("assume")
    if not isinstance(written, dict):
        return
    flat: dict[str, Any] = {}
    document.lines = dict(document.lines)
    for name, value in written.items():
        parts: list[tuple[Key, Any]] = [((name,), value)]
        if name in SECTIONS and isinstance(value, dict):
            parts = [((name, inner), item) for inner, item in value.items()]
        for key, item in parts:
            dotted = without_brackets(".".join(map(str, key)))
            flat[dotted] = item
            if line := document.lines.get(("assume", *key)):
                document.lines["assume", dotted] = line
    document.data["assume"] = flat


class Assumptions:
    def __init__(self, truth: Document, left_out: str | None = None) -> None:
        self._truth = truth
        data = copy.deepcopy(truth.data)
        written = data.pop("assume")
        self.document = Document(truth.label, truth.folder, data, dict(truth.lines), matrices=truth.matrices)
        self._origins: dict[Key, str] = {}  # for each key that was set, the assumption that did
        for dotted, value in written.items():
            if dotted != left_out and self._may_be_assumed(dotted):
                self._apply(dotted, value)
        self.document.overridden = {key for key in truth.overridden if self.where_written(key) == key}
        self.document.overridden |= {key for key in self._origins if truth.is_overridden(self.where_written(key))}
        for key, dotted in self._origins.items():  # a key within an assumption, such as its file
            within = [inner[2:] for inner in truth.overridden if inner[:2] == ("assume", dotted)]
            self.document.overridden |= {(*key, *rest) for rest in within}

    def where_written(self, key: Key) -> Key:
        """A key of the second document, as one of the first."""
        for length in range(len(key), 0, -1):
            if dotted := self._origins.get(key[:length]):
                return ("assume", dotted, *key[length:])
        return key

    def hand_over(self) -> None:
        """What was found in the second document, to the first."""
        truth = self._truth
        truth.problems += [Problem(line, f"{message} (under assume)") for line, message in self.document.problems]
        truth.diagnostics += self.document.diagnostics
        truth.taken += self.document.taken
        truth.data_files |= {self.where_written(key): path for key, path in self.document.data_files.items()}

    def _may_be_assumed(self, dotted: str) -> bool:
        section = dotted.partition(".")[0]
        name = _key_within_its_section(dotted)
        cause = None
        if section not in _ASSUMABLE:
            cause = f"is not part of what a filter is told; {suggest(section, _ASSUMABLE)}"
        elif name in _OF_THE_TRUTH_ALONE:
            cause = "belongs to the truth alone: filters are never told it"
        elif name in _OF_THE_NODE_ITSELF:
            cause = "cannot differ between the truth and the filters; set it outside assume"
        if cause:
            self._truth.add_problem(("assume", dotted), cause)
        return cause is None

    def _apply(self, dotted: str, value: Any) -> None:
        document = self.document
        document.overridden.clear()
        apply_override(document, Override(dotted, value))
        for _, message in document.problems:
            self._truth.add_problem(("assume", dotted), message.partition(f": {dotted} ")[2])
        document.problems.clear()
        depth = dotted.count(".") + 1
        keys_set = [key for key in document.overridden if len(key) == depth]
        for key in keys_set:
            self._origins[key] = dotted
            document.lines = {other: line for other, line in document.lines.items() if other[:depth] != key}
            if document.lines:
                document.lines[key] = self._truth.line_of(("assume", dotted))


def _key_within_its_section(dotted: str) -> str:
    """R, for sensor.R and for nodes.2.R. Empty if there is none, and for a parameter, whose name is the user's."""
    section, *rest = dotted.split(".")
    if section == "nodes":
        rest = rest[1:]
    if section == "parameters" or not rest:
        return ""
    return rest[0]


def with_assumptions(document: Document, truth: Plan, told: Plan) -> Plan:
    """The filters' options, too, may use parameters that are assumed."""
    if cause := _misfit(truth, told):
        document.add_problem(("assume",), f"changes {cause}, which the truth and the filters must share")
        return truth
    nodes = [replace(node, filter=as_told.filter) for node, as_told in zip(truth.nodes, told.nodes, strict=True)]
    return replace(truth, nodes=nodes, assumed=replace(told, recording=None, truth=None, faults=()))


def _misfit(truth: Plan, told: Plan) -> str | None:
    if truth.plant.states != told.plant.states:
        return "the states"
    if [(node.name, node.states) for node in truth.nodes] != [(node.name, node.states) for node in told.nodes]:
        return "the nodes"
    if [node.size for node in truth.nodes] != [node.size for node in told.nodes]:
        return "the number of components in a reading"
    if _who_hears_whom(truth) != _who_hears_whom(told):
        return "who hears whom"
    if (truth.rounds, truth.symmetric) != (told.rounds, told.symmetric):
        return "network.rounds or network.symmetric"
    return None


def _who_hears_whom(plan: Plan) -> list[tuple[int, int]]:
    return [(link.sender, link.receiver) for link in plan.links]
