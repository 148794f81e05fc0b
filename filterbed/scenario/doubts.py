"""What a valid scenario does that its author can hardly have meant. Unlike `advice`, every run says these."""

import re
from collections.abc import Iterator

from filterbed.model.faults import LinkChange, LinkFaults
from filterbed.model.plan import Plan
from filterbed.network.long_run import typical_delays
from filterbed.scenario.model_doubts import doubts_on_the_model

_AS_TC_SPELLS_BYTES = re.compile(r".*\d\s*([kmgt]i?)?bps")


def doubts(plan: Plan) -> list[str]:
    return [*doubts_on_the_model(plan), *_of_delays(plan), *_of_rates(plan)]


def delay_that_rounds_away(plan: Plan, faults: LinkFaults) -> str | None:
    """The end of a sentence about the delay, if no packet is ever late by it. Behind a queue, fractions add up."""
    if faults.delay is None or faults.bandwidth or typical_delays(plan, faults).any():
        return None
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
    rates = [str(faults.bandwidth.settings["rate"]).strip() for faults in plan.link_faults() if faults.bandwidth]
    if rate := next(filter(_AS_TC_SPELLS_BYTES.fullmatch, rates), None):
        stem = rate.removesuffix("bps")
        yield f"the bandwidth {rate} is taken as bits, though tc means bytes by it; write {stem}bit or {stem}B/s"
