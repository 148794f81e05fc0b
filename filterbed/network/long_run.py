"""What a link does in the long run, outside the faults of the timeline. Filters that know their links ask this."""

import numpy as np

from filterbed.linalg import Array
from filterbed.model.faults import LinkFaults
from filterbed.model.plan import Link, Plan
from filterbed.network.delay import DELAYS
from filterbed.network.draws import Draws
from filterbed.network.fates import whole_delays
from filterbed.network.loss import LOSSES
from filterbed.network.registry import build
from filterbed.network.schedules import SCHEDULES
from filterbed.randomness import Stream

_SAMPLE_TRIALS = 2048  # for a figure that has no formula


def _sample_draws(plan: Plan) -> Draws:
    """From a seed of their own, so that a filter's design does not change with the run's."""
    stream = Stream(0, range(_SAMPLE_TRIALS), "long run")
    return Draws(stream, _SAMPLE_TRIALS, 0, plan.period, plan.traces)


def typical_delays(plan: Plan, faults: LinkFaults) -> Array:
    """A sample of a link's delays in whole steps, leaving out its queue."""
    if faults.delay is None:
        return np.zeros(1, int)
    sample = build(DELAYS, faults.delay).sample(_sample_draws(plan))
    return whole_delays(sample).ravel()


def schedule_share(plan: Plan) -> float:
    """The share of steps in which the schedule lets a node through."""
    if plan.schedule is None:
        return 1.0
    return float(build(SCHEDULES, plan.schedule).share(len(plan.nodes)))


def survival_rate(plan: Plan, faults: LinkFaults) -> float:
    """The share of a link's packets that are neither lost nor corrupted."""
    rate = 1.0
    for hazard in (faults.loss, faults.corrupt):
        if hazard is not None:
            rate *= 1 - float(build(LOSSES, hazard).rate(_sample_draws(plan)))
    return rate


def delivery_rate(plan: Plan, link: Link) -> float:
    """The share of packets that arrive in the step they were sent."""
    faults = plan.faults_of(link)
    on_time = float((typical_delays(plan, faults) == 0).mean())
    return schedule_share(plan) * on_time * survival_rate(plan, faults)
