"""Links and the fault timeline, from checked sections to their part of the plan."""

import json
from collections.abc import Callable
from typing import Any

from filterbed.errors import InputError, counted, suggest
from filterbed.inputs import limits
from filterbed.inputs.document import Document, Key
from filterbed.inputs.validation import validate_kind
from filterbed.inputs.values import Duration
from filterbed.model.model import Plan
from filterbed.scenario import sections
from filterbed.scenario.topology import Pair, k7_losses, named_topology

# Checks the value at a key against the registry of a topic ("loss", "schedule", "filter", ...), and returns it
# resolved. Later packages own those registries.
KindResolver = Callable[[str, Key, Any], Any]

NEVER = 2**31 - 1  # the end of a fault that has none


def whole_steps(document: Document, key: Key, duration: Duration, period: float | None, least: int = 0) -> int:
    """A duration in steps, rounded down if it is a time; `least` after a complaint."""
    try:
        steps = duration.steps(period)
        if not duration.is_time and steps % 1:
            raise ValueError(f"must be a whole number of steps, not {steps:g}")
        if steps < least:
            raise ValueError(f"must be at least {counted(least, 'step')}")
        if steps > limits.STEPS:
            raise ValueError(f"is {steps:,.0f} steps; the limit is {limits.STEPS:,}")
    except ValueError as error:
        document.complain(key, str(error))
        return least
    return int(steps)


class NetworkResolver:
    def __init__(self, document: Document, names: list[str], period: float | None, kinds: KindResolver) -> None:
        self._document, self._names, self._period, self._kinds = document, names, period, kinds
        self._positions = {name: position for position, name in enumerate(names)}

    def links(self, network: sections.Network, listed_links: list[sections.Link | None]) -> Plan:
        """`links` as [sender, receiver, weight, profile], and the distinct fault `profiles` that they share."""
        defaults = self._link_faults(("network",), network)
        links = {pair: (weight, defaults | faults) for pair, (weight, faults) in self._base_links(network).items()}
        listed: set[Pair] = set()
        for i, link in enumerate(listed_links):
            if link is None:
                continue
            key = ("network", "links", i)
            sender, receiver = (self._node((*key, "from"), link.sender), self._node((*key, "to"), link.receiver))
            faults = self._link_faults(key, link)
            if sender is None or receiver is None:
                continue
            pair = (sender, receiver)
            if sender == receiver:
                self._document.complain(key, f"leads from node {link.sender} to itself")
            elif pair in listed:
                self._document.complain(key, f"repeats the link from {link.sender} to {link.receiver}")
            listed.add(pair)
            weight, inherited = links.get(pair, (network.weight, defaults))
            links[pair] = (weight if link.weight is None else link.weight, inherited | faults)
        profiles: dict[str, int] = {}
        rows = [
            [*pair, weight, profiles.setdefault(json.dumps(faults, sort_keys=True), len(profiles))]
            for pair, (weight, faults) in sorted(links.items())
            if weight > 0
        ]
        return {"links": rows, "profiles": [json.loads(text) for text in profiles]}

    def fault(self, key: Key, data: Any, links: list[list[Any]] | None, sensors: list[Plan]) -> Plan | None:
        """One entry of the timeline. `links` is None where the network itself could not be resolved."""
        found = validate_kind(self._document, key, sections.FAULTS, data)
        if found is None:
            return None
        kind, fault = found
        start = whole_steps(self._document, (*key, "start"), fault.start, self._period)
        end = NEVER
        if fault.end is not None:
            end = whole_steps(self._document, (*key, "end"), fault.end, self._period)
            if end <= start:
                self._document.complain((*key, "end"), f"must come after the start at step {start}")
        plan: Plan = {"kind": kind, "start": start, "end": end}
        if isinstance(fault, sections.Crash):
            plan |= {"node": self._node((*key, "node"), fault.node), "label": f"crash of {fault.node}"}
        elif isinstance(fault, sections.Partition):
            plan |= self._partition(key, fault)
        elif isinstance(fault, sections.LinkFault):
            plan |= self._link_fault(key, fault, links)
        elif isinstance(fault, sections.SensorFault):
            plan |= self._sensor_fault(key, fault, sensors)
        return plan

    def _node(self, key: Key, name: str) -> int | None:
        if name not in self._positions:
            self._document.complain(key, f"is '{name}', but no node has that name; {suggest(name, self._names)}")
        return self._positions.get(name)

    def _link_faults(self, key: Key, section: sections.LinkFaults) -> dict[str, Any]:
        written = {name: getattr(section, name) for name in sections.LINK_FAULTS}
        return {name: self._kinds(name, (*key, name), value) for name, value in written.items() if value is not None}

    def _base_links(self, network: sections.Network) -> dict[Pair, tuple[float, dict[str, Any]]]:
        nodes, topology, key = len(self._names), network.topology, ("network", "topology")
        if topology and network.adjacency:
            self._document.complain(key, "and network.adjacency both say who hears whom; keep one")
        elif network.adjacency:
            return {pair: (weight, {}) for pair, weight in self._adjacency(network).items()}
        elif topology and topology.file:
            try:
                losses = k7_losses(self._document.data_file((*key, "file"), topology.file), nodes, topology.channel)
            except InputError as error:
                self._document.complain((*key, "file"), f"cannot be used: {error}")
                return {}
            return {pair: (network.weight, {"loss": self._kinds("loss", key, p)}) for pair, p in losses.items()}
        elif topology and topology.kind == "full" and nodes * (nodes - 1) > limits.LINKS:
            self._document.complain(key, f"has {nodes * (nodes - 1):,} links; the limit is {limits.LINKS:,}")
        elif topology:
            return dict.fromkeys(named_topology(topology.kind, nodes, topology.columns), (network.weight, {}))
        return {}

    def _adjacency(self, network: sections.Network) -> dict[Pair, float]:
        nodes, key = len(self._names), ("network", "adjacency")
        assert network.adjacency
        if (shape := network.adjacency.shape or (nodes, nodes)) != (nodes, nodes):
            self._document.complain(key, f"is {shape[0]} by {shape[1]}, but there are {counted(nodes, 'node')}")
            return {}
        weights = {}
        for i, row in enumerate(network.adjacency.expand(nodes)):
            for j, weight in enumerate(row):
                if isinstance(weight, str) or (weight < 0 and i != j):
                    self._document.complain(key, f"must have a constant of 0 or more in row {i + 1}, column {j + 1}")
                elif weight > 0 and i != j:
                    weights[j, i] = weight
        return weights

    def _partition(self, key: Key, fault: sections.Partition) -> Plan:
        sides = [-1] * len(self._names)
        for g, group in enumerate(fault.groups):
            for name in group:
                if (node := self._node((*key, "groups", g), name)) is None:
                    continue
                if sides[node] not in (-1, g):
                    self._document.complain((*key, "groups"), f"puts node {name} in two groups")
                sides[node] = g
        if len(set(sides)) == 1 and sides[0] >= 0:
            self._document.complain((*key, "groups"), "puts every node in the same group")
        return {"sides": sides, "label": "partition " + " | ".join(",".join(group) for group in fault.groups)}

    def _link_fault(self, key: Key, fault: sections.LinkFault, links: list[list[Any]] | None) -> Plan:
        ends = {"from": fault.sender, "to": fault.receiver}
        a, b = (name and self._node((*key, end), name) for end, name in ends.items())
        known = all(name is None or name in self._positions for name in ends.values())
        chosen = [
            number
            for number, (sender, receiver, *_) in enumerate(links or [])
            if (a in (None, sender) and b in (None, receiver))
            or (fault.both_ways and a in (None, receiver) and b in (None, sender))
        ]
        path = f"{fault.sender or 'any'} {'<->' if fault.both_ways else '->'} {fault.receiver or 'any'}"
        if known and links is not None and not chosen:
            self._document.complain(key, f"names the link {path}, which the network does not have")
        changes = self._link_faults(key, fault)
        return {"links": chosen, "changes": changes, "label": f"link {path} {'degraded' if changes else 'cut'}"}

    def _sensor_fault(self, key: Key, fault: sections.SensorFault, sensors: list[Plan]) -> Plan:
        node = self._node((*key, "node"), fault.node)
        amounts = fault.value or fault.rate or fault.size
        if amounts and node is not None and sensors[node] and len(amounts) not in (1, len(sensors[node]["bias"])):
            self._document.complain(key, f"has {len(amounts)} values, which is not one for each component")
        return {
            "node": node,
            "mode": fault.mode,
            "amounts": amounts,
            "probability": 0.1 if fault.probability is None else fault.probability,
            "label": f"sensor {fault.node} {fault.mode}",
        }
