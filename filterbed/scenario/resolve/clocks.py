"""Checks what the nodes' clocks need of the rest of the scenario."""

from collections.abc import Sequence

from filterbed.diagnostics import Code
from filterbed.errors import counted
from filterbed.inputs.document import Document
from filterbed.model.plan import EXACT_CLOCK, Plan
from filterbed.model.sampling_times import SamplingTimes
from filterbed.scenario.resolve.node_settings import NodeSettings


def check_clocks(document: Document, plan: Plan, settings: Sequence[NodeSettings]) -> None:
    """Report the clocks that cannot work. The plan must be valid otherwise."""
    for node, written in zip(plan.nodes, settings, strict=True):
        if node.clock == EXACT_CLOCK:
            continue
        key = written.key("clock")
        if plan.period is None:
            document.add_problem(key, "needs the scenario's period, such as `period: 100ms`")
        elif abs(node.clock.offset) > plan.steps * plan.period:
            cause = f"is {node.clock.offset:g} s, which is more than the whole run of {plan.steps * plan.period:g} s"
            document.add_problem((*key, "offset"), cause)
        elif plan.recording and not plan.radio:
            cause = "cannot shift readings that are recorded; with a recording it acts only under `network.radio`"
            document.add_problem(key, cause)
        elif plan.recording:
            text = "a clock has no effect on recorded readings; it only shifts when its node sends"
            document.warn(key, Code.UNUSED_RADIO_KEY, text)
    if plan.plant.truth and not document.problems and (more := SamplingTimes(plan).steps_to_simulate() - plan.steps):
        text = f"plant.truth: is called for {counted(more, 'step')} beyond the last, since a node's clock is behind"
        document.input_descriptions.append(text)
