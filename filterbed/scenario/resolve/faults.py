"""An entry of `faults`, written in a scenario or injected into a run, to its record on the timeline."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from filterbed.inputs.document import Document, Key
from filterbed.inputs.validation import validate_kind
from filterbed.model.faults import NEVER, Crash, Fault, LinkChange, LinkFaults, Partition, SensorFault, Tamper
from filterbed.model.plan import Link, NodePlan
from filterbed.network.registry import needs_distance
from filterbed.scenario.resolve.durations import whole_steps
from filterbed.scenario.resolve.link_effects import ChoiceResolver
from filterbed.scenario.resolve.link_geometry import ends_of, lack_of_positions
from filterbed.scenario.resolve.node_settings import NodeNames
from filterbed.scenario.schema.network_and_faults import (
    FAULTS,
    CrashSection,
    FaultSection,
    LinkFaultSection,
    PartitionSection,
    SensorFaultSection,
    TamperSection,
)

_UNLISTED = -1  # the side of the nodes that no group of a partition names
_DEFAULT_OUTLIER_PROBABILITY = 0.1


class _Time(NamedTuple):
    start: int
    end: int


class FaultResolver:
    def __init__(
        self,
        document: Document,
        names: NodeNames,
        choices: ChoiceResolver,
        nodes: Sequence[NodePlan | None],
        links: Sequence[Link] | None,
    ) -> None:
        """A node, or the links, are None where mistakes have left them unknown."""
        self._document = document
        self._names = names
        self._choices = choices
        self._nodes = nodes
        self._links = links

    def resolve(self, key: Key, written: Any) -> Fault | None:
        """None only after a complaint."""
        found = validate_kind(self._document.add_problem, key, FAULTS, written, self._document.parameters)
        if found is None:
            return None
        section = found.checked
        time = self._time(key, section)
        if isinstance(section, CrashSection):
            return self._crash(key, section, time)
        if isinstance(section, PartitionSection):
            return self._partition(key, section, time)
        if isinstance(section, LinkFaultSection):
            return self._link_change(key, section, time)
        if isinstance(section, TamperSection):
            return self._tamper(key, section, time)
        assert isinstance(section, SensorFaultSection)
        return self._sensor_fault(key, section, time)

    def _time(self, key: Key, section: FaultSection) -> _Time:
        start = whole_steps(self._document, (*key, "start"), section.start, self._choices.period)
        if section.end is None:
            return _Time(start, NEVER)
        end = whole_steps(self._document, (*key, "end"), section.end, self._choices.period)
        if end <= start:
            self._document.add_problem((*key, "end"), f"must come after the start at step {start}")
        return _Time(start, end)

    def _crash(self, key: Key, section: CrashSection, time: _Time) -> Crash | None:
        node = self._names.position((*key, "node"), section.node)
        if node is None:
            return None
        return Crash(*time, label=f"crash of {section.node}", node=node)

    def _partition(self, key: Key, section: PartitionSection, time: _Time) -> Partition:
        sides = [_UNLISTED] * len(self._names)
        for side, group in enumerate(section.groups):
            for name in group:
                node = self._names.position((*key, "groups", side), name)
                if node is None:
                    continue
                if sides[node] not in (_UNLISTED, side):
                    self._document.add_problem((*key, "groups"), f"puts node {name} in two groups")
                sides[node] = side
        if len(set(sides)) == 1 and sides[0] != _UNLISTED:
            self._document.add_problem((*key, "groups"), "puts every node in the same group")
        groups = " | ".join(",".join(group) for group in section.groups)
        return Partition(*time, label=f"partition {groups}", sides=sides)

    def _link_change(self, key: Key, section: LinkFaultSection, time: _Time) -> LinkChange:
        arrow = "<->" if section.both_ways else "->"
        path = f"{section.sender or 'any'} {arrow} {section.receiver or 'any'}"
        numbers = self._links_named(key, section)
        if numbers == []:
            self._document.add_problem(key, f"names the link {path}, which the network does not have")
        changes = LinkFaults.of(self._choices.effects(key, section))
        if numbers and self._links and all(self._nodes) and needs_distance(changes):
            ends = ends_of([node for node in self._nodes if node], [self._links[number] for number in numbers])
            if cause := lack_of_positions(ends):
                self._document.add_problem(key, cause)
        action = "degraded" if changes.named else "cut"
        return LinkChange(*time, label=f"link {path} {action}", links=numbers or [], changes=changes)

    def _links_named(self, key: Key, section: LinkFaultSection) -> list[int] | None:
        """Their numbers; None if another mistake leaves them unknown."""
        senders = self._one_or_all((*key, "from"), section.sender)
        receivers = self._one_or_all((*key, "to"), section.receiver)
        if not senders or not receivers or self._links is None:
            return None
        numbers = []
        for link in self._links:
            forward = link.sender in senders and link.receiver in receivers
            backward = link.receiver in senders and link.sender in receivers
            if forward or (backward and section.both_ways):
                numbers.append(link.number)
        return numbers

    def _one_or_all(self, key: Key, name: str | None) -> Sequence[int]:
        """The node of that name, or all nodes if there is no name. Empty after a complaint."""
        if name is None:
            return range(len(self._names))
        node = self._names.position(key, name)
        if node is None:
            return []
        return [node]

    def _tamper(self, key: Key, section: TamperSection, time: _Time) -> Tamper | None:
        node = self._names.position((*key, "node"), section.node)
        if node is None:
            return None
        return Tamper(
            *time,
            label=f"node {section.node} lies ({section.mode})",
            node=node,
            field=section.field,
            mode=section.mode,
            amounts=section.value,
            probability=section.probability,
        )

    def _sensor_fault(self, key: Key, section: SensorFaultSection, time: _Time) -> SensorFault | None:
        node = self._names.position((*key, "node"), section.node)
        if node is None:
            return None
        amounts = section.value or section.rate or section.size
        sensor = self._nodes[node]
        if amounts and sensor and len(amounts) not in (1, sensor.size):
            self._document.add_problem(key, f"has {len(amounts)} values, which is not one for each component")
        probability = section.probability
        if probability is None:
            probability = _DEFAULT_OUTLIER_PROBABILITY
        label = f"sensor {section.node} {section.mode}"
        return SensorFault(*time, label=label, node=node, mode=section.mode, amounts=amounts, probability=probability)
