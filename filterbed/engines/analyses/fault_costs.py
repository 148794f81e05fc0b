"""What each fault costs, measured against a twin: a run on the same draws, with that one fault left out.

Twins run inline, after the run itself, and only up to the fault's end. The work is judged from the plan and not by a
clock, so that the same seed gives the same summary. The user's Python gets no twins: it may write files, or be slow.
"""

import math
import threading
from dataclasses import replace
from typing import Any

import numpy as np

from filterbed.coordinator.monitor import Interrupted
from filterbed.engines.inline import InlineEngine
from filterbed.errors import RunError
from filterbed.filters import FILTERS
from filterbed.filters.loading import NodeFilter
from filterbed.filters.numerics.window import default_window
from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.model.plan import Plan
from filterbed.protocol.messages import Report, Telemetry
from filterbed.results.confidence_intervals import margin
from filterbed.results.metrics.recovery import Cost
from filterbed.results.metrics.scoring import squared_errors
from filterbed.results.reported_steps import ReportedSteps, SentPackets

# Trials cost little beside steps, so a twin has enough for an interval even where the run had a single one.
_FEWEST_TRIALS = 30
_MOST_TRIALS = 200

# Work is counted in steps of one node with one trial of three states, each about 0.2 ms.
_MOST_WORK = 10_000
_TRIALS_THAT_DOUBLE_IT = 100
_NEIGHBOURS_THAT_DOUBLE_IT = 8
_NODES_OF_A_SMALL_NETWORK = 10
_WORK_OF_SLOW_FILTERS = {"fading_consensus": 3, "soft_measurement": 2, "correlated_noise": 2}


def measure_fault_costs(plan: Plan, interrupt: threading.Event) -> dict[int, Cost]:
    """By position in the timeline. Empty where that is not cheap, and after Ctrl-C."""
    spans = {i: range(fault.start, min(fault.end, plan.steps)) for i, fault in enumerate(plan.faults)}
    spans = {i: steps for i, steps in spans.items() if steps}
    is_all_built_in = all(code.kind in FILTERS for code in plan.code())
    has_a_truth = plan.recording is None or plan.recording.scored
    if plan.is_realtime or not (spans and is_all_built_in and has_a_truth):
        return {}
    ends = [steps.stop for steps in spans.values()]
    trials = _affordable_trials(plan, steps=sum(ends) + max(ends))
    if trials < _FEWEST_TRIALS:
        return {}

    plan = replace(plan, trials=trials, record=0, central=False)
    costs = {}
    try:
        with_all = _errors(plan, plan, spans, interrupt)
        for i, steps in spans.items():
            # An empty span, so that the other faults keep their positions.
            faults = (*plan.faults[:i], replace(plan.faults[i], end=steps.start), *plan.faults[i + 1 :])
            excess = with_all[i] - _errors(replace(plan, faults=faults), plan, {i: steps}, interrupt)[i]
            if np.isfinite(excess).all():
                mean, spread = float(excess.mean()), margin(excess)
                costs[i] = Cost(mean, mean - spread, mean + spread, "same draws", trials)
    except (Interrupted, RunError):  # a twin may diverge in a trial that the run did not have
        return {}
    return costs


def _affordable_trials(plan: Plan, steps: int) -> int:
    work_of = dict(_WORK_OF_SLOW_FILTERS)
    for filter in plan.filters():
        if filter.kind in ("relay", "hybrid"):  # they may filter their whole window again in each step
            options: Any = FILTERS[filter.kind].Options.model_validate(filter.options)
            work_of[filter.kind] = options.window or default_window(Model(plan))
    of_filters = sum(work_of.get(node.filter.kind, 1) for node in plan.nodes)
    if of_filters > len(plan.nodes):  # the slow filters also grow with the network
        of_filters *= math.ceil(len(plan.nodes) / _NODES_OF_A_SMALL_NETWORK)
    of_one_trial = steps * (of_filters + plan.rounds * len(plan.links) / _NEIGHBOURS_THAT_DOUBLE_IT)
    if plan.plant.f:
        of_one_trial *= 2 + plan.plant.substeps
    size = max(1, (len(plan.plant.states) / 3) ** 2)  # of a trial's arrays
    affordable = int((_MOST_WORK / of_one_trial - 1) * _TRIALS_THAT_DOUBLE_IT / size)
    return min(affordable, max(plan.trials, _FEWEST_TRIALS), _MOST_TRIALS)


def _errors(plan: Plan, original: Plan, spans: dict[int, range], interrupt: threading.Event) -> dict[int, Array]:
    """For each span, the mean squared error of each trial."""
    plan = replace(plan, steps=max(steps.stop for steps in spans.values()))
    listener = _SpanErrors(original, spans)
    InlineEngine(plan, [NodeFilter(node.filter) for node in plan.nodes], listener).run(interrupt)
    with np.errstate(all="ignore"):
        return {i: listener.sums[i] / listener.counts[i] for i in spans}


class _SpanErrors:
    """Over the nodes that are live in the original, or leaving out a poor node would pass for a gain."""

    def __init__(self, original: Plan, spans: dict[int, range]) -> None:
        self._original = Model(original)
        self._spans = spans
        self.sums = {i: np.zeros(original.trials) for i in spans}
        self.counts = {i: np.zeros(original.trials) for i in spans}

    def add_steps(self, reported: ReportedSteps) -> None:
        steps, trials = np.array(reported.chunk.steps), reported.chunk.trials
        errors = squared_errors(self._original, reported.estimates, reported.truth)  # [node, step, trial]
        live = ~np.array([self._original.is_crashed(node, steps) for node in self._original.nodes])
        for i, span in self._spans.items():
            counted = (live & (steps >= span.start) & (steps < span.stop))[..., None] & ~np.isnan(errors)
            self.sums[i][trials] += errors.sum(axis=(0, 1), where=counted)
            self.counts[i][trials] += counted.sum(axis=(0, 1))

    def add_flags(self, node: int, report: Report) -> None:
        """Of no interest, like what follows."""

    def add_telemetry(self, node: int, item: Telemetry) -> None:
        pass

    def add_packets(self, packets: SentPackets) -> None:
        pass
