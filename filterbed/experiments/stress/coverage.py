"""What the runs of a search show, taken together: what was tried, the worst of it, and what it cannot see."""

from typing import Any, NamedTuple

from filterbed.diagnostics import Code, Diagnostic
from filterbed.errors import Status, counted
from filterbed.experiments.stress import wording
from filterbed.experiments.stress.case import KINDS, Case
from filterbed.experiments.stress.case_runner import Attempt
from filterbed.experiments.stress.fault_space import Space
from filterbed.experiments.stress.symptoms import CLEAR, Examiner, Symptom

_FAR_FROM_HONEST = 1.25  # as a NEES


class Closest(NamedTuple):
    """How near a run came to breaking."""

    attempt: Attempt
    symptom: Symptom
    score: float


class Survey:
    def __init__(self, examiner: Examiner) -> None:
        self._subject = examiner.subject
        self._bench = examiner.bench
        self._examiner = examiner

        # The search fills these in.
        self.space: Space | None = None
        self.tried: list[Attempt] = []  # the first run of each case, whether or not it was made in the end
        self.suspect: Case | None = None  # while it is being tested
        self.measured_anew: Attempt | None = None  # the worst case

    def check_baseline(self, baseline: list[Attempt]) -> list[Diagnostic]:
        """What the runs without faults show about the search's ability to see overconfidence."""
        if self._subject.expectations:
            return []
        summaries = [self._bench.summaries[attempt] for attempt in baseline]
        if all((summary["nees"] or 0) > _FAR_FROM_HONEST for summary in summaries):
            nees = self._examiner.usual(("nees",), baseline[0])
            text = (
                f"the filter is overconfident already without faults, with a NEES of about {nees:.2g}; only a clear "
                "rise from there counts as broken. To require consistency, add --expect 'nees < 1.2'"
            )
            return [Diagnostic(Code.OVERCONFIDENT_BASELINE, text)]
        if summaries[0]["bound"] is None:
            text = "not every estimate has a covariance, so overconfidence cannot be seen there; consider --expect"
            return [Diagnostic(Code.NO_COVARIANCE, text)]
        return []

    def worst(self) -> Closest | None:
        closest = [each for each in map(self._closest, self._made()) if each]
        return max(closest, key=lambda each: each.score, default=None)

    def other_suspects(self, found: Case) -> list[str]:
        """Kinds that looked clearly bad on their own, in one run, and that the finding does not have."""
        kinds = set()
        for attempt in self._made():
            closest = self._closest(attempt)
            if len(attempt.case.troubles) == 1 and closest and closest.score > CLEAR:
                kinds.add(attempt.case.troubles[0].kind)
        kinds -= {trouble.kind for trouble in found.troubles}
        return [kind for kind in KINDS if kind in kinds]

    def nothing_broke(self, status: Status) -> str:
        made = self._made()
        opening = "nothing broke" if status == "completed" else "nothing has broken so far"
        sentences = [f"{opening} in {counted(len(made), 'case')}"]
        if self.suspect:
            faults = wording.case_in_words(self._subject, self.suspect, with_its_own=False)
            advice = "; raise --runs" if status == "completed" else ""
            sentences = [f"nothing is confirmed, but the search ended while it was testing a suspect: {faults}{advice}"]
        if self.space and made:
            sentences.append(f"Tried: {self._what_was_tried(self.space)}")
        if worst := self.worst():
            if self.measured_anew in self._bench.summaries:
                worst = self._closest(self.measured_anew) or worst
            sentences.append(f"The worst case was {self._in_words(worst)}")
            if worst.score > 0 and not self.suspect:
                sentences.append(
                    "That would count as broken, but too few fresh seeds showed it. It may be chance, "
                    "or come from a few wild trials, which more --trials would bring out"
                )
        if made and (largest := max(made, key=self._examiner.rise)) and self._examiner.rise(largest) > 1:
            faults = wording.case_in_words(self._subject, largest.case, with_its_own=False)
            sentences.append(
                f"The error rose most, to {self._examiner.rise(largest):,.1f} times its size, under {faults}"
            )
        return "\n".join(f"{sentence}." for sentence in sentences)

    def rows(self) -> list[dict[str, Any]]:
        """For stress.json."""
        rows = []
        for attempt in self._made():
            summary, closest = self._bench.summaries[attempt], self._closest(attempt)
            row = {"case": wording.case_in_words(self._subject, attempt.case)}
            measures = {name: summary.get(name) for name in ("status", "mse", "nees")}
            rows.append(row | measures | {"suspect": bool(closest and closest.score > 0)})
        return rows

    def _made(self) -> list[Attempt]:
        return [attempt for attempt in self.tried if attempt in self._bench.summaries]

    def _what_was_tried(self, space: Space) -> str:
        kinds = {trouble.kind for attempt in self._made() for trouble in attempt.case.troubles}
        text = wording.space_in_words(space, [kind for kind in space.kinds if kind in kinds])
        if any(len(attempt.case.troubles) > 1 for attempt in self._made()):
            text += "; alone and mixed"
        if self._subject.as_written.own:
            text += f"; on top of {wording.listed([own.words for own in self._subject.as_written.own], 3)}"
        return text

    def _closest(self, attempt: Attempt) -> Closest | None:
        scores = self._examiner.scores(attempt)
        if not scores:
            return None
        symptom = max(scores, key=lambda each: scores[each])
        return Closest(attempt, symptom, scores[symptom])

    def _in_words(self, closest: Closest) -> str:
        attempt, symptom, _ = closest
        faults = wording.case_in_words(self._subject, attempt.case, with_its_own=False)
        usual = self._examiner.usual(symptom.path, attempt)
        return f"{faults}: {wording.evidence(self._subject, symptom, self._bench.summaries[attempt], usual)}"
