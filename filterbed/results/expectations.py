"""Whether a summary meets the scenario's `expect`. A condition on a number that is unknown does not hold."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from filterbed.inputs.comparison import KeyPath, parse_comparison, path_text
from filterbed.scenario.resolve.expect import EACH, Expectation

Summary = Mapping[str, Any]

_AFTER_AN_ORDINARY_TIME = {"mse_before", "steps_to_recover", "cost", "cost_low", "cost_high"}
_AFTER_THE_END = {"end", "mse_after", "steps_to_recover"}


class Judgement(NamedTuple):
    held: bool
    excess: float  # as `Comparison.excess`
    found: dict[str, float | None]  # by name; under a *, those of the worst node or fault


def judge(expectation: Expectation, summary: Summary) -> Judgement:
    """With a * that stands for nothing, it holds and has found nothing."""
    sections = sorted({path[0] for path in expectation.paths if path[1:2] == (EACH,)})
    members = [_members(section, expectation.paths, summary) for section in sections]
    judgements = [
        _judge_one(expectation, summary, dict(zip(sections, each, strict=True))) for each in itertools.product(*members)
    ]
    return max(judgements, key=lambda each: (not each.held, each.excess), default=Judgement(True, -1.0, {}))


def entries_of_the_summary(expectations: Sequence[Expectation], summary: Summary) -> list[dict[str, Any]]:
    """Only a completed run is judged."""
    entries = []
    for expectation in expectations:
        entry: dict[str, Any] = {"condition": expectation.text, "held": None, "found": {}}
        if summary["status"] == "completed":
            judgement = judge(expectation, summary)
            entry |= {"held": judgement.held, "found": judgement.found}
        entries.append(entry)
    return entries


def unmet(summary: Summary) -> list[str]:
    """A sentence for each condition that failed."""
    return [in_words(entry) for entry in summary.get("expect", []) if entry["held"] is False]


def in_words(entry: Mapping[str, Any]) -> str:
    verdict = "holds" if entry["held"] else "fails"
    return f"expect {entry['condition']} {verdict}: {numbers_in_words(entry['found']) or 'there is nothing to test'}"


def numbers_in_words(found: Mapping[str, float | None]) -> str:
    return ", ".join(f"{name} is {_number_in_words(value)}" for name, value in found.items())


def number_at(summary: Summary, path: KeyPath) -> float | None:
    """A list counts as its length."""
    value: Any = summary
    for part in path:
        if isinstance(value, list):
            value = dict(enumerate(value)).get(int(part))
        elif value is not None:
            value = value.get(part)
    if isinstance(value, list):
        return len(value)
    if value is None or not math.isfinite(value):
        return None
    number: float = value
    return number


def _number_in_words(value: float | None) -> str:
    if value is None:
        return "unknown in this run"
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.4g}"


def _judge_one(expectation: Expectation, summary: Summary, chosen: Mapping[str, str]) -> Judgement:
    """`chosen` has the node or the fault for which a * stands."""
    values: dict[KeyPath, float] = {(name,): value for name, value in expectation.parameters.items()}
    found = {}
    for path in expectation.paths:
        actual = path
        if path[1:2] == (EACH,):
            actual = (path[0], chosen[path[0]], *path[2:])
        number = found[path_text(actual)] = number_at(summary, actual)
        if number is not None:
            values[path] = float(number)
    if None in found.values():
        return Judgement(False, 1.0, found)
    comparison = parse_comparison(expectation.text)
    return Judgement(comparison.holds(values), comparison.excess(values), found)


def _members(section: str, paths: list[KeyPath], summary: Summary) -> list[str]:
    """Those for which a * stands: all but the ones that cannot have such numbers, whatever the filter does."""
    asked = {path[2] for path in paths if path[:2] == (section, EACH)}
    if section == "faults":
        return [str(i) for i, fault in enumerate(summary["faults"]) if _can_have(fault, asked)]
    if asked & {"mse", "bound", "nees"} and number_at(summary, ("mse",)) is not None:
        return [name for name in summary["nodes"] if number_at(summary, ("nodes", name, "mse")) is not None]
    return list(summary["nodes"])


def _can_have(fault: Mapping[str, Any], asked: set[str]) -> bool:
    if fault["end"] is None and asked & _AFTER_THE_END:
        return False
    return fault["mse_before"] is not None or not asked & _AFTER_AN_ORDINARY_TIME
