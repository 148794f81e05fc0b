"""Whether the nodes' filters can run on a scenario, and whether their bounds are guaranteed there."""

from collections.abc import Iterator

from filterbed.filters import FILTERS
from filterbed.filters.base import Filter
from filterbed.filters.conditions import Condition
from filterbed.filters.loading import filter_label, load_filter
from filterbed.model.model import Model


def _classes(model: Model) -> list[tuple[str, type[Filter]]]:
    distinct = {node["filter"]["kind"]: node["filter"] for node in model.plan["nodes"]}
    loaded = {kind: (filter_label(resolved), load_filter(resolved)) for kind, resolved in distinct.items()}
    return [loaded[node["filter"]["kind"]] for node in model.plan["nodes"]]


def _first_refusal(kind: type[Filter], model: Model, nodes: list[int]) -> tuple[int, str] | None:
    return next(((node, reason) for node in nodes if (reason := kind._refusal(model, node))), None)


def refusals(model: Model) -> Iterator[tuple[int, str]]:
    """A node, and the rest of a sentence about its key `filter`; once for each distinct cause."""
    classes = _classes(model)
    for label, kind in dict.fromkeys(classes):
        nodes = [node for node, (_, own) in enumerate(classes) if own is kind]
        if refused := _first_refusal(kind, model, nodes):
            able = [name for name, other in FILTERS.items() if not _first_refusal(other, model, nodes)]
            yield refused[0], f"{label} {refused[1]}; these filters can run here: {', '.join(able)}"
    pairs = {(classes[link.sender], classes[link.receiver]): link for link in reversed(model.links)}
    for ((sender, speaks), (receiver, listens)), link in pairs.items():
        if speaks is listens or speaks.sends == () or listens.needs == ():
            continue
        if speaks.sends is None or listens.needs is None:
            cause = "to mix filters, declare their `sends` and `needs`"
        elif missing := [field for field in listens.needs if field not in speaks.sends]:
            cause = f"its packets lack {', '.join(missing)}"
        else:
            continue
        names = model.names[link.receiver], model.names[link.sender]
        yield (link.receiver, f"{receiver} on node {names[0]} cannot listen to {sender} on node {names[1]}: {cause}")


def caveats(model: Model, present: set[Condition]) -> list[str]:
    notes = []
    for label, kind in dict.fromkeys(_classes(model)):
        if kind._guaranteed_under is None or kind not in FILTERS.values():
            continue
        if broken := [each.value for each in Condition if each in present - kind._guaranteed_under]:
            notes.append(f"the bound of {label} is not guaranteed here: it does not model {'; '.join(broken)}")
    return notes
