"""What a link does in the long run, outside the faults of the timeline. Filters that know their links ask this."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from filterbed.errors import ModelError
from filterbed.linalg import Array
from filterbed.model.faults import Choice, LinkFaults
from filterbed.model.link_distances import LinkDistances
from filterbed.model.plan import Link, Plan
from filterbed.network.bandwidth import BANDWIDTHS
from filterbed.network.delay import DELAYS
from filterbed.network.draws import Draws, draws_for
from filterbed.network.fates import in_rounds, whole_delays
from filterbed.network.loss import LOSSES
from filterbed.network.loss.base import VaryingLoss
from filterbed.network.registry import build, needs_distance
from filterbed.network.schedules import SCHEDULES

_SAMPLE_TRIALS = 2048  # for a figure that has no formula
_LINKS_SAMPLED = 64
_EARLY_STEPS = 128
_LARGEST_FRAME = 127  # bytes, of IEEE 802.15.4; it stands in for a packet's size


def _sample_draws(plan: Plan) -> Draws:
    """From a seed of their own, so that a filter's design does not change with the run's."""
    return draws_for(replace(plan, seed=0), range(_SAMPLE_TRIALS), 0, "long run")


def typical_delays(plan: Plan, faults: LinkFaults, rounds: int = 1) -> Array:
    """A sample of a link's delays in whole steps, or in whole rounds of so many to a step. It leaves out the queue."""
    if faults.delay is None:
        return np.zeros(1, int)
    sample = build(DELAYS, faults.delay).sample(_sample_draws(plan))
    return whole_delays(in_rounds(sample, rounds)).ravel()


def bytes_per_step(plan: Plan, bandwidth: Choice) -> float:
    return build(BANDWIDTHS, bandwidth).bytes_per_step(_sample_draws(plan))


def schedule_share(plan: Plan) -> float:
    """The share of steps in which the schedule lets a node through."""
    if plan.schedule is None:
        return 1.0
    return float(build(SCHEDULES, plan.schedule).share(len(plan.nodes)))


def survival_rate(plan: Plan, link: Link) -> float:
    """The share of a link's packets that are neither lost nor corrupted."""
    faults = plan.faults_of(link)
    rate = 1 - plan.share_lost_by_the_delay(faults)
    for choice in filter(None, (faults.loss, faults.corrupt)):
        hazard = build(LOSSES, choice)
        if isinstance(hazard, VaryingLoss):
            rate *= 1 - _early_rate(plan, link, hazard)
        else:
            rate *= 1 - float(hazard.rate(_sample_draws(plan)))
    return rate


def median_survival_rate(plan: Plan) -> float:
    if any(map(needs_distance, plan.profiles)):
        rates = [survival_rate(plan, link) for link in plan.links[:: math.ceil(len(plan.links) / _LINKS_SAMPLED)]]
    else:
        one_of_each = {link.profile: link for link in plan.links}
        by_profile = {profile: survival_rate(plan, link) for profile, link in one_of_each.items()}
        rates = [by_profile[link.profile] for link in plan.links]
    return float(np.median(rates or [1]))


def _early_rate(plan: Plan, link: Link, hazard: VaryingLoss) -> float:
    """At the distance of step 0. It does not go by the length of the run, which a replay may cut short."""
    odds = hazard.odds(_sample_draws(plan))
    distance = LinkDistances(plan).at_the_start(link)
    rates = []
    for k in range(1 if hazard.is_steady else _EARLY_STEPS):
        with contextlib.suppress(ModelError):  # the link reports that, if the run gets so far
            rates.append(odds(k, distance, _LARGEST_FRAME).mean())
    return float(np.mean(rates or [0]))


def delivery_rate(plan: Plan, link: Link) -> float:
    """The share of packets that arrive in the step they were sent."""
    faults = plan.faults_of(link)
    on_time = float((typical_delays(plan, faults) == 0).mean())
    return schedule_share(plan) * on_time * survival_rate(plan, link)
