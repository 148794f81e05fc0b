"""The cases that the search tries, in waves. They depend on the seed, and on nothing that a run has shown.

Each kind comes alone first, at its harshest and then at half strength, since one extreme can hide what lies between.
Then come mixtures, chosen so that every two kinds soon meet.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from filterbed.experiments.stress.base_scenario import Subject
from filterbed.experiments.stress.case import KINDS, Case, Trouble
from filterbed.experiments.stress.fault_space import Space, round_numbers

Item = TypeVar("Item")

_WAVE = 8  # mixtures; it must not depend on the number of workers, or the result would
_MOST_KINDS = 3  # in a mixture
_DRAWS_FOR_A_WAVE = 200  # after which a small space has nothing new to give


def waves(subject: Subject, space: Space) -> Iterator[list[Case]]:
    base = subject.as_written
    harshest = [space.harshest(kind, mode) for kind in space.kinds for mode in space.modes(kind)]
    seen: set[Case] = set()

    def new(cases: Iterator[Case], most: int | None = None) -> list[Case]:
        wave = []
        for case in cases:
            if case not in seen:
                seen.add(case)
                wave.append(case)
            if len(wave) == most:
                break
        return wave

    if not harshest:
        return
    yield new(map(base.plus, harshest))
    yield new(base.plus(_at_half_strength(trouble, space)) for trouble in harshest)
    mixer = _Mixer(subject, space)
    while wave := new((replace(base, troubles=mixer.draw()) for _ in range(_DRAWS_FOR_A_WAVE)), _WAVE):
        yield wave


def _at_half_strength(trouble: Trouble, space: Space) -> Trouble:
    if shares := space.shares(trouble.kind):
        trouble = replace(trouble, share=min(shares, key=lambda share: abs(share - shares[-1] / 2)))
    if sizes := space.sizes(trouble.kind, trouble.mode):
        trouble = replace(trouble, size=sizes[(len(sizes) - 1) // 4])
    if trouble.end is not None:
        lengths = round_numbers(1, space.longest_outage)
        trouble = replace(trouble, end=trouble.start + int(lengths[(len(lengths) - 1) // 2]))
    if KINDS[trouble.kind].is_an_outage and trouble.nodes:  # and where the harshest was not
        trouble = replace(trouble, nodes=trouble.nodes[-1:])
    return trouble


class _Mixer:
    def __init__(self, subject: Subject, space: Space) -> None:
        self._subject = subject
        self._space = space
        self._rng = np.random.default_rng(subject.plan.seed)
        self._meetings: Counter[tuple[str, str]] = Counter()
        self._mixtures = [
            kinds
            for count in range(1, _MOST_KINDS + 1)
            for kinds in itertools.combinations(space.kinds, count)
            if len({KINDS[kind].pending or kind for kind in kinds}) == count
        ]

    def draw(self) -> tuple[Trouble, ...]:
        """Outages overlap, so that they can work together."""
        gains = [self._first_meetings(kinds) for kinds in self._mixtures]
        most = max(gains)
        kinds = self._one_of([kinds for kinds, gain in zip(self._mixtures, gains, strict=True) if gain == most])
        self._meetings.update(itertools.combinations(kinds, 2))
        start = int(self._rng.integers(self._space.first_step, self._subject.plan.steps - self._space.longest_outage))
        return tuple(self._trouble(kind, start) for kind in kinds)

    def _first_meetings(self, kinds: tuple[str, ...]) -> int:
        return sum(pair not in self._meetings for pair in itertools.combinations(kinds, 2))

    def _trouble(self, kind: str, start: int) -> Trouble:
        space, names = self._space, self._subject.names
        mode = self._one_of(space.modes(kind))
        trouble = Trouble(kind, mode)
        if shares := space.shares(kind):
            trouble = replace(trouble, share=self._one_of(shares[len(shares) // 2 :]))  # a rare one hardly shows
        if sizes := space.sizes(kind, mode):
            trouble = replace(trouble, size=self._one_of(sizes))
        if KINDS[kind].is_an_outage:
            lengths = round_numbers(1, space.longest_outage)
            trouble = replace(trouble, start=start, end=start + int(self._one_of(lengths[len(lengths) // 3 :])))
        count = self._one_of([1, max(len(names) // 2, 1), len(names)])
        if KINDS[kind].acts_on == "links" and not KINDS[kind].is_an_outage and self._rng.random() < 0.5:
            count = len(names)  # else it would seldom meet the others
        return space.placed(trouble, tuple(names[node] for node in self._rng.permutation(len(names))[:count]))

    def _one_of(self, items: Sequence[Item]) -> Item:
        return items[int(self._rng.integers(len(items)))]
