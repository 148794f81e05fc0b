"""The troubles that are within bounds. Each value is a rung of a ladder of round numbers, from mild to harsh."""

import math
from collections import Counter
from dataclasses import replace

from filterbed.experiments.stress.base_scenario import Subject
from filterbed.experiments.stress.case import KINDS, Names, Trouble
from filterbed.experiments.stress.search_limits import Bounds
from filterbed.results.expectations import Summary

_MODES: dict[str, tuple[str | None, ...]] = {
    "schedule": ("round_robin", "random", "aloha"),
    "sensor": ("outliers", "drift", "stuck"),
    "tamper": ("offset", "noise", "scale", "replay"),
}
_SHARES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9)
_MOST_IN_BURSTS = 0.5  # of the packets
_SHARES_OF_THE_TRAFFIC = (2, 1, 0.7, 0.5, 0.25)  # as a bandwidth


def round_numbers(low: float, high: float) -> list[float]:
    """1, 2, 3, 5, 10, 20 and so on, with both ends included."""
    if not 0 < low <= high:
        return []
    powers = range(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)
    numbers = [float(f"{digit}e{power}") for power in powers for digit in (1, 2, 3, 5)]
    return [_plain(number) for number in numbers if low <= number <= high]


def _whole_delays(limit: float) -> list[float]:
    """Every small one, since the exact delay at which a filter breaks often gives the bug away."""
    return [*range(1, 10), *round_numbers(10, limit)]


def _plain(number: float) -> float:
    """So that a file has 3 and not 3.0."""
    return int(number) if number == int(number) else number


def _up_to(rungs: list[float], limit: float) -> list[float]:
    if limit <= 0:
        return []
    return [*(rung for rung in rungs if rung < limit), _plain(limit)]


class Space:
    def __init__(self, subject: Subject, bounds: Bounds, clean: Summary) -> None:
        """`clean` is of a run without faults. It tells how large the packets and the errors are."""
        self._subject = subject
        self._plan = plan = subject.plan
        self.limits = bounds.limits
        self._traffic = clean["bytes_sent"] / (clean["steps"] * clean["trials"] * max(len(plan.links), 1))
        self._error = math.sqrt(clean["mse"] or clean["bound"] or 1)
        variances = [row[i] for node in plan.nodes for i, row in enumerate(node.R)]
        self._noise = math.sqrt(max((each for each in variances if not isinstance(each, str)), default=0) or 1)

        self.first_step = max(plan.burn_in, 1)  # at which a trouble counts, and a filter has something to forget
        self.longest_outage = int(min(self.limits["outage"], plan.steps - self.first_step - 1))
        degrees = Counter(name for link in subject.links for name in link)
        self._best_connected = tuple(sorted(subject.names, key=lambda name: -degrees[name]))
        self.kinds = [kind for kind in bounds.kinds if self._is_possible(kind)]

    def modes(self, kind: str) -> tuple[str | None, ...]:
        return _MODES.get(kind, (None,))

    def shares(self, kind: str) -> list[float]:
        """Empty for a kind that has none, as with `sizes`."""
        if kind == "burst":
            return _up_to(list(_SHARES), min(self.limits["loss"], _MOST_IN_BURSTS))
        if kind in ("loss", "corrupt", "duplicate"):
            return _up_to(list(_SHARES), self.limits[kind])
        return []

    def sizes(self, kind: str, mode: str | None) -> list[float]:
        limit = self.limits.get(kind, 0)
        match kind, mode:
            case "delay", _:
                one_round = _plain(math.ceil(1000 / self._plan.rounds) / 1000)
                rungs = sorted({one_round, *_whole_delays(limit)})
                return _up_to(rungs, limit) if limit >= one_round else []
            case "reorder", _:
                return _up_to(_whole_delays(limit), math.floor(limit))
            case "burst", _:
                return _up_to(round_numbers(2, limit), limit) if limit >= 2 else []
            case "bandwidth", _:
                return self._rates(least=limit)
            case "schedule", _:
                nodes = len(self._subject.names)
                slots = {limit, nodes // 4, nodes // 2, nodes - 1}
                return sorted((each for each in slots if limit <= each < nodes), reverse=True)
            case "sensor", "outliers":
                return round_numbers(self._noise, 100 * self._noise)
            case "sensor", "drift":
                return round_numbers(self._noise / 1000, self._noise)
            case "tamper", "offset" | "noise":
                return round_numbers(self._error / 10, 100 * self._error)
            case "tamper", "scale":
                return [1.1, 1.2, 1.5, 2, 5, 10]
            case "tamper", "replay":
                return round_numbers(1, 20)
        return []

    def harshest(self, kind: str, mode: str | None) -> Trouble:
        """On as many links or nodes as it may have."""
        shares, sizes = self.shares(kind), self.sizes(kind, mode)
        trouble = Trouble(kind, mode, shares[-1] if shares else None, sizes[-1] if sizes else None)
        if KINDS[kind].is_an_outage:
            spare = self._plan.steps - self.first_step - self.longest_outage
            start = int(round_numbers(1, self.first_step + spare // 3)[-1])
            start = max(start, self.first_step)
            trouble = replace(trouble, start=start, end=start + self.longest_outage)
        return self.placed(trouble, self._subject.names if kind == "partition" else self._best_connected)

    def placed(self, trouble: Trouble, nodes: Names) -> Trouble:
        """On the first of these nodes, as many as its limit allows; or on the links into them."""
        everyone = self._subject.names
        acts_on = KINDS[trouble.kind].acts_on
        if acts_on == "network":
            return trouble
        if trouble.kind == "partition":
            nodes = nodes[: len(everyone) // 2]
        elif acts_on == "nodes":
            nodes = nodes[: int(self.limits[trouble.kind])]
        else:
            listeners = {receiver for _, receiver in self._subject.links}
            nodes = tuple(name for name in nodes if name in listeners) or (self._subject.links[0][1],)
        trouble = replace(trouble, nodes=tuple(name for name in everyone if name in nodes), senders=None)
        if acts_on == "links" and len(self._subject.links_of(trouble)) == len(self._subject.links):
            trouble = replace(trouble, nodes=None)
        if trouble.kind == "cut" and len(self._subject.links_of(trouble)) > self.limits["cut"]:
            return self._fewer_cuts(trouble, nodes)
        return trouble

    def _fewer_cuts(self, trouble: Trouble, nodes: Names) -> Trouble:
        if len(nodes) > 1:
            return self.placed(trouble, nodes[: len(nodes) // 2])
        senders = tuple(sender for sender, _ in self._subject.links_of(trouble))
        return replace(trouble, senders=senders[: int(self.limits["cut"])])

    def _rates(self, least: float) -> list[float]:
        """In bytes per step, with two digits. A rate at which no packet ever waits is none."""
        rates = [_plain(float(f"{share * self._traffic:.2g}")) for share in _SHARES_OF_THE_TRAFFIC]
        if not least:
            return rates
        if least > self._traffic * self._plan.rounds * max(_SHARES_OF_THE_TRAFFIC):
            return []
        return [*(rate for rate in rates if rate > least), math.ceil(least)]

    def _is_possible(self, kind: str) -> bool:
        if KINDS[kind].is_an_outage and self.longest_outage < 1:
            return False
        needs_packets = KINDS[kind].acts_on != "nodes" or kind in ("partition", "tamper")
        if needs_packets and not self._subject.links:
            return False
        if kind == "bandwidth" and not self._traffic:
            return False
        has_a_size = kind in ("delay", "reorder", "burst", "bandwidth", "schedule")
        return not has_a_size or bool(self.sizes(kind, None))
