"""Makes a case smaller while it still breaks: fewer kinds, fewer links and nodes, a shorter time, milder values."""

import bisect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, Protocol

from filterbed.experiments.stress.base_scenario import Subject
from filterbed.experiments.stress.case import KINDS, Case, Names, OwnFault, Trouble
from filterbed.experiments.stress.fault_space import Space, round_numbers

_FEWEST_SCORED_STEPS = 20
_FEW = 4  # nodes, of which each is left out in turn; more are halved


class StillBreaks(Protocol):
    def __call__(self, case: Case, narrowly: bool = False) -> bool:
        """With `narrowly`, a smaller margin will do."""


class SmallerCases:
    def __init__(self, subject: Subject, space: Space, case: Case, victim: str | None, breaks: StillBreaks) -> None:
        """The victim is the node that suffers most, which is where to look first."""
        self._subject = subject
        self._space = space
        self._case = case
        self._victim = victim
        self._still_breaks = breaks

    def __iter__(self) -> Iterator[Case]:
        """Each is smaller than the one before, and still breaks."""
        yield from self._fewer_kinds()
        yield from self._plainer_kinds()
        positions = range(len(self._case.troubles))
        for position in positions:
            yield from self._fewer_places(position)
        for position in positions:
            yield from self._least_of(self._earlier_starts(position))
        yield from self._least_of(self._shorter_runs())  # early, since it makes all further runs cheaper
        for position in positions:
            yield from self._least_of(self._smaller_sizes(position))  # a slight delay tells more than a brief one
            yield from self._least_of(self._shorter_times(position))
        yield from self._least_of(self._shorter_runs())
        for position in positions:
            yield from self._least_of(self._smaller_shares(position))
        yield from self._fewer_kinds()

    def _first_of(self, cases: Sequence[Case], narrowly: bool = False) -> Iterator[Case]:
        for case in cases:
            if self._still_breaks(case, narrowly):
                self._case = case
                yield case
                return

    def _least_of(self, ladder: Sequence[Case]) -> Iterator[Case]:
        """By bisection, as if each rung broke whatever the one below it does."""
        rung = bisect.bisect_left(ladder, True, key=self._still_breaks)
        if rung < len(ladder):
            self._case = ladder[rung]
            yield self._case

    # Kinds

    def _fewer_kinds(self) -> Iterator[Case]:
        """The scenario's own faults go first, since they cannot be made smaller."""
        if len(self._case.own) > 1 and self._case.troubles:
            yield from self._first_of([replace(self._case, own=())])
        faults: list[OwnFault | Trouble] = [*self._case.own, *reversed(self._case.troubles)]
        for fault in faults:
            if (smaller := self._case.without(fault)).has_faults:
                yield from self._first_of([smaller])

    def _plainer_kinds(self) -> Iterator[Case]:
        for own in self._case.own:
            yield from self._first_of(self._in_place_of(own, own.similar))
        for trouble in self._case.troubles:
            yield from self._first_of(self._in_place_of(trouble, KINDS[trouble.kind].plainer))

    def _in_place_of(self, fault: OwnFault | Trouble, kinds: Sequence[str]) -> list[Case]:
        rest, space = self._case.without(fault), self._space
        taken = {KINDS[trouble.kind].pending or trouble.kind for trouble in rest.troubles}
        usable = [kind for kind in kinds if kind in space.kinds and (KINDS[kind].pending or kind) not in taken]
        cases = []
        for kind in usable:
            harshest = space.harshest(kind, space.modes(kind)[0])
            if isinstance(fault, Trouble) and fault.kind == "reorder" and kind == "delay":
                cases.append(rest.plus(replace(fault, kind=kind, size=min(fault.size or 1, harshest.size or 1))))
            cases.append(rest.plus(harshest))
        return cases

    # Links and nodes

    def _fewer_places(self, position: int) -> Iterator[Case]:
        acts_on = KINDS[self._case.troubles[position].kind].acts_on
        if acts_on != "network":
            yield from self._fewer_ends(position, "nodes")
        if acts_on == "links":
            yield from self._fewer_ends(position, "senders")

    def _fewer_ends(self, position: int, end: Literal["nodes", "senders"]) -> Iterator[Case]:
        """A single link tells more than any mild value does, so this may use up more of the margin."""
        while True:
            case = self._case
            trouble = case.troubles[position]
            subsets = self._subsets(self._names_at(trouble, end))
            if end == "nodes":
                fewer = [replace(trouble, nodes=subset) for subset in subsets]
            else:
                fewer = [replace(trouble, senders=subset) for subset in subsets]
            yield from self._first_of([case.with_trouble(position, each) for each in fewer], narrowly=True)
            if self._case == case:
                return

    def _names_at(self, trouble: Trouble, end: str) -> Names:
        if KINDS[trouble.kind].acts_on == "nodes":
            return trouble.nodes or self._subject.names
        present = {receiver if end == "nodes" else sender for sender, receiver in self._subject.links_of(trouble)}
        return tuple(name for name in self._subject.names if name in present)

    def _subsets(self, names: Names) -> list[Names]:
        """The victim, its neighbourhood, either half, and then all but one."""
        near = {name for link in self._subject.links if self._victim in link for name in link}
        half = len(names) // 2
        subsets = [
            tuple(name for name in names if name == self._victim),
            tuple(name for name in names if name in near),
            names[:half],
            names[half:],
        ]
        if len(names) <= _FEW:
            subsets += [names[:i] + names[i + 1 :] for i in range(len(names))]
        return [subset for subset in dict.fromkeys(subsets) if 0 < len(subset) < len(names)]

    # Time

    def _earlier_starts(self, position: int) -> list[Case]:
        trouble, first = self._case.troubles[position], self._space.first_step
        if trouble.end is None:
            return []
        starts = sorted({first, *map(int, round_numbers(first, trouble.start))} - {trouble.start})
        return [self._case.with_trouble(position, trouble.moved_to(start)) for start in starts]

    def _shorter_times(self, position: int) -> list[Case]:
        trouble = self._case.troubles[position]
        if KINDS[trouble.kind].acts_on == "network":
            return []
        start = max(trouble.start, self._space.first_step)
        lengths = round_numbers(1, (trouble.end or self._case.steps) - start - 1)
        shorter = [replace(trouble, start=start, end=start + int(length)) for length in lengths]
        return [self._case.with_trouble(position, each) for each in shorter]

    def _shorter_runs(self) -> list[Case]:
        """Never under the user's `expect`, whose numbers are those of the whole run."""
        if self._subject.expectations:
            return []
        ends = [trouble.end + 1 for trouble in self._case.troubles if trouble.end]
        ends += [self._subject.plan.faults[own.key].start + 1 for own in self._case.own if isinstance(own.key, int)]
        least = max([self._subject.plan.burn_in + _FEWEST_SCORED_STEPS, *ends])
        return [replace(self._case, steps=int(steps)) for steps in round_numbers(least, self._case.steps - 1)]

    # Values

    def _smaller_sizes(self, position: int) -> list[Case]:
        trouble = self._case.troubles[position]
        sizes = _below(self._space.sizes(trouble.kind, trouble.mode), trouble.size)
        return [self._case.with_trouble(position, replace(trouble, size=size)) for size in sizes]

    def _smaller_shares(self, position: int) -> list[Case]:
        trouble = self._case.troubles[position]
        shares = _below(self._space.shares(trouble.kind), trouble.share)
        return [self._case.with_trouble(position, replace(trouble, share=share)) for share in shares]


def _below(ladder: list[float], rung: float | None) -> list[float]:
    if rung is None or rung not in ladder:
        return []
    return ladder[: ladder.index(rung)]
