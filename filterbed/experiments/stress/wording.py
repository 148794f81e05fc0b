"""Cases and symptoms in plain words."""

from collections.abc import Sequence
from typing import NamedTuple

from filterbed.diagnostics import Code, diagnostics_in
from filterbed.experiments.stress.base_scenario import Subject
from filterbed.experiments.stress.case import KINDS, Case, Names, Trouble
from filterbed.experiments.stress.fault_space import Space
from filterbed.experiments.stress.symptoms import Symptom
from filterbed.results.expectations import Summary, judge, number_at, numbers_in_words

_MOST_NAMES = 6
_SCHEDULES = {"round_robin": "a Round-Robin schedule", "random": "a random schedule", "aloha": "slotted ALOHA"}


class _Phrase(NamedTuple):
    text: str
    is_plural: bool = False


class _Effect(NamedTuple):
    """Reads as "makes node 1 overconfident: NEES 1.4"."""

    predicate: str
    evidence: str


def listed(words: Sequence[str], most: int | None = None) -> str:
    if most and len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} more"]
    if len(words) == 1:
        return words[0]
    return f"{', '.join(words[:-1])} and {words[-1]}"


def case_in_words(subject: Subject, case: Case, with_its_own: bool = True) -> str:
    return _faults(subject, case, with_its_own).text


def reason(subject: Subject, case: Case, symptom: Symptom, summary: Summary, usual: float | None) -> str:
    """`usual` is the symptom's number without faults."""
    predicate, evidence = _effect(subject, symptom, summary, usual)
    if not case.has_faults:
        return f"the filter fails already without faults: {evidence}"
    faults = _faults(subject, case, with_its_own=True)
    comma = "," if len(case.own) + len(case.troubles) > 1 else ""
    return f"{faults.text}{comma} {'make' if faults.is_plural else 'makes'} {predicate}: {evidence}"


def evidence(subject: Subject, symptom: Symptom, summary: Summary, usual: float | None) -> str:
    text = _effect(subject, symptom, summary, usual).evidence
    if symptom.node and symptom.kind in ("overconfident", "far_off"):
        return f"at node {symptom.node}, {text}"
    return text


def space_in_words(space: Space, kinds: Sequence[str]) -> str:
    """Each kind at its harshest."""
    return listed([_reach(space, kind) for kind in kinds]) if kinds else "nothing"


def _reach(space: Space, kind: str) -> str:
    harshest = space.harshest(kind, space.modes(kind)[0])
    most = int(space.limits.get(kind, 0))
    match kind:
        case "loss" | "duplicate" | "corrupt":
            return f"{kind} up to {_percent(harshest.share)}"
        case "delay" | "reorder" | "burst":
            return f"{kind} up to {_counted(harshest.size, 'step')}"
        case "bandwidth":
            return f"bandwidth down to {harshest.size:g} bytes a step"
        case "schedule":
            return f"schedule down to {_counted(harshest.size, 'slot')}"
        case "partition":
            return f"partition for {_counted(space.longest_outage, 'step')}"
        case "sensor" | "tamper":
            return f"{kind} on {_counted(most, 'node')}"
    places = _counted(most, "link") if kind == "cut" else _counted(len(harshest.nodes or ()), "node")
    return f"{kind} on up to {places} for {_counted(space.longest_outage, 'step')}"


def _faults(subject: Subject, case: Case, with_its_own: bool) -> _Phrase:
    phrases = [_trouble(subject, trouble) for trouble in case.troubles]
    if with_its_own or not phrases:
        phrases += [_Phrase(own.words) for own in case.own]
    if not phrases:
        return _Phrase("no fault")
    if len(phrases) == 1:
        return phrases[0]
    first, *others = (phrase.text for phrase in phrases)
    return _Phrase(f"{first}, together with {listed(others, _MOST_NAMES)}", phrases[0].is_plural)


def _trouble(subject: Subject, trouble: Trouble) -> _Phrase:
    if KINDS[trouble.kind].acts_on == "network":
        return _Phrase(f"{_SCHEDULES[str(trouble.mode)]} with {_counted(trouble.size, 'slot')}")
    if KINDS[trouble.kind].acts_on == "links":
        phrase = _of_links(trouble, _links(subject, trouble))
    else:
        phrase = _of_nodes(trouble, _nodes(subject, trouble.nodes or subject.names))
    if trouble.end is None:
        return phrase
    if trouble.end == trouble.start + 1:
        return phrase._replace(text=f"{phrase.text} at step {trouble.start}")
    return phrase._replace(text=f"{phrase.text} for {trouble.end - trouble.start} steps from step {trouble.start}")


def _of_links(trouble: Trouble, links: str) -> _Phrase:
    share, size = _percent(trouble.share), trouble.size
    match trouble.kind:
        case "loss":
            return _Phrase(f"{share} loss on {links}")
        case "burst":
            return _Phrase(f"{share} loss in bursts of {_counted(size, 'step')} on {links}")
        case "corrupt":
            return _Phrase(f"corruption of {share} of the packets on {links}")
        case "duplicate" if trouble.share == 1:
            return _Phrase(f"duplicates on {links}", is_plural=True)
        case "duplicate":
            return _Phrase(f"duplicates of {share} of the packets on {links}", is_plural=True)
        case "delay":
            return _Phrase(f"a delay of {_counted(size, 'step')} on {links}")
        case "reorder":
            return _Phrase(f"random delays of up to {_counted(size, 'step')} on {links}", is_plural=True)
        case "bandwidth":
            return _Phrase(f"a bandwidth of {size:g} bytes a step on {links}")
    return _Phrase(f"a cut of {links}")


def _of_nodes(trouble: Trouble, nodes: str) -> _Phrase:
    size = trouble.size
    match trouble.kind, trouble.mode:
        case "crash", _:
            return _Phrase(f"a crash of {nodes}")
        case "partition", _:
            return _Phrase(f"a partition that splits off {nodes}")
        case "silent", _:
            return _Phrase(f"a silent sensor at {nodes}")
        case "sensor", "stuck":
            return _Phrase(f"a stuck sensor at {nodes}")
        case "sensor", "drift":
            return _Phrase(f"a sensor that drifts by {size:g} a step at {nodes}")
        case "sensor", _:
            return _Phrase(f"outliers of size {size:g} at {nodes}", is_plural=True)
    return _Phrase(f"a lie by {nodes} ({trouble.mode} {size:g})")


def _links(subject: Subject, trouble: Trouble) -> str:
    links = subject.links_of(trouble)
    if len(links) == 1:
        return f"the link {links[0][0]} → {links[0][1]}"
    if len(links) == len(subject.links):
        return "all links"
    if not trouble.senders:
        return f"the links into {_nodes(subject, trouble.nodes or ())}"
    if not trouble.nodes:
        return f"the links out of {_nodes(subject, trouble.senders)}"
    return f"the links {listed([f'{sender} → {receiver}' for sender, receiver in links], _MOST_NAMES)}"


def _nodes(subject: Subject, names: Names) -> str:
    if len(names) == 1:
        return f"node {names[0]}"
    if len(names) == len(subject.names):
        return "every node"
    return f"nodes {listed(names, _MOST_NAMES)}"


def _effect(subject: Subject, symptom: Symptom, summary: Summary, usual: float | None) -> _Effect:
    who = f"node {symptom.node}" if symptom.node else "the nodes"
    match symptom.kind:
        case "unmet":
            assert symptom.expectation is not None
            expectation = subject.expectations[symptom.expectation]
            found = numbers_in_words(judge(expectation, summary).found)
            return _Effect("an expectation fail", f"{found}, where {expectation.text} is expected")
        case "overconfident" | "far_off":
            measure = f"{symptom.path[-1].upper()} {_rounded(number_at(summary, symptom.path))}"
            predicate = f"{who} overconfident" if symptom.kind == "overconfident" else f"{who} diverge"
            return _Effect(predicate, f"{measure}, against {_rounded(usual)} without faults")
        case "grows":
            nodes = _nodes(subject, tuple(summary["diverged"]))
            return _Effect("the filter diverge", f"the error of {nodes} grows more than a thousandfold")
        case "no_covariance":
            flaws = [
                each.text.partition(";")[0] for each in diagnostics_in(summary) if each.code is Code.INVALID_COVARIANCE
            ]
            return _Effect(
                "a covariance invalid", flaws[0].partition(". ")[0] if flaws else f"{who} has no finite NEES"
            )
    first, *rest = summary["error"].strip().splitlines()
    predicate = {"fails": "the filter fail", "overflows": "the filter diverge", "hangs": "the filter hang"}[
        symptom.kind
    ]
    return _Effect(predicate, " ".join([first, *rest[-1:]]))


def _rounded(value: float | None) -> str:
    if value is None:
        return "unknown"
    return f"{float(f'{value:.3g}'):,g}"


def _percent(share: float | None) -> str:
    return f"{100 * (share or 0):g}%"


def _counted(number: float | None, noun: str) -> str:
    return f"{number:,g} {noun}{'s' * (number != 1)}"
