"""What a valid scenario does that its author can hardly have meant. Unlike `advice`, every run says these."""

import re
from collections.abc import Iterator

from filterbed.errors import brief
from filterbed.filters.base import uses_step
from filterbed.filters.loading import load_filter
from filterbed.model.faults import LinkChange, LinkFaults, Tamper
from filterbed.model.plan import Plan
from filterbed.network.link_statistics import typical_delays
from filterbed.network.tampering import note_on_a_missing_field
from filterbed.scenario.checks.model_doubts import doubts_on_the_model

_AS_TC_SPELLS_BYTES = re.compile(r".*\d\s*([kmgt]i?)?bps")


def doubts(plan: Plan) -> list[str]:
    return [*doubts_on_the_model(plan), *doubts_on_the_links(plan), *_of_rounds(plan), *_of_lies(plan)]


def doubts_on_the_links(plan: Plan) -> list[str]:
    return [*_of_delays(plan), *_of_rates(plan)]


def delay_that_rounds_away(plan: Plan, faults: LinkFaults) -> str | None:
    """The end of a sentence about the delay, if no packet is ever late by it. Behind a queue, fractions add up."""
    if faults.delay is None or faults.bandwidth or typical_delays(plan, faults, plan.rounds).any():
        return None
    if plan.share_lost_by_the_delay(faults):
        return None
    if plan.rounds > 1:
        return f"has no effect: it is shorter than 1/{plan.rounds} of a step, and delays are rounded down to rounds"
    step = "a step" if plan.period is None else f"the period of {plan.period * 1000:g} ms"
    return f"has no effect: it is shorter than {step}, and delays are rounded down to whole steps"


def _of_delays(plan: Plan) -> Iterator[str]:
    one_of_each = {(repr(faults.delay), faults.bandwidth is None): faults for faults in plan.profiles}
    causes = [delay_that_rounds_away(plan, faults) for faults in one_of_each.values()]
    if cause := next(filter(None, causes), None):
        yield f"the delay of {'every link' if all(causes) else 'some links'} {cause}"
    has_queues = any(faults.bandwidth for faults in plan.profiles)
    for fault in plan.faults:
        if isinstance(fault, LinkChange) and not has_queues and (cause := delay_that_rounds_away(plan, fault.changes)):
            yield f"the delay of the fault “{fault.label}” {cause}"


def _of_rates(plan: Plan) -> Iterator[str]:
    bandwidths = [faults.bandwidth for faults in plan.link_faults() if faults.bandwidth]
    rates = [str(bandwidth.settings.get("rate", "")).strip() for bandwidth in bandwidths]
    if rate := next(filter(_AS_TC_SPELLS_BYTES.fullmatch, rates), None):
        stem = rate.removesuffix("bps")
        yield f"the bandwidth {rate} is taken as bits, though tc means bytes by it; write {stem}bit or {stem}B/s"


def _of_rounds(plan: Plan) -> Iterator[str]:
    if plan.rounds == 1 or any(filter.is_external for filter in plan.filters()):  # whose run says so, if need be
        return
    filters = {filter.label: load_filter(filter) for filter in plan.filters()}
    speaking = [label for label, filter in filters.items() if filter.sends != ()]
    if speaking and not any(map(uses_step, filters.values())):
        yield f"{brief(speaking)} sends once in a step, and makes no use of network.rounds"


def _of_lies(plan: Plan) -> Iterator[str]:
    """Of a filter that does not declare its fields, only the run can tell."""
    for fault in plan.faults:
        if not isinstance(fault, Tamper):
            continue
        filter = plan.nodes[fault.node].filter
        sent = load_filter(filter).sends
        if not any(link.sender == fault.node for link in plan.links):
            yield f"the fault “{fault.label}” has no effect: nobody hears that node"
        elif sent and fault.field not in (None, *sent):
            yield note_on_a_missing_field(fault, filter.label, sent)
