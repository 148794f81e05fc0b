"""From a document to a plan, collecting every mistake on the way.

After a mistake the work goes on with what is left, so that one mistake hides no other. A section that cannot be used
is then None, and a refused matrix is empty. A plan with such holes never leaves `resolve`.
"""

import contextlib
import copy
from dataclasses import replace
from typing import NamedTuple

from filterbed.inputs import scalars
from filterbed.inputs.document import Document, Key
from filterbed.model.plan import FilterPlan, NodePlan, Plan, PlantPlan, RecordingPlan
from filterbed.scenario.correlation import check_joint_noise, resolve_cross_covariance
from filterbed.scenario.durations import whole_steps
from filterbed.scenario.node_settings import NodeSettings, node_names, read_nodes
from filterbed.scenario.overrides import Overrides, apply_override
from filterbed.scenario.resolve_choice import ChoiceResolver
from filterbed.scenario.resolve_faults import FaultResolver
from filterbed.scenario.resolve_filter import DEFAULT_FILTER, FilterResolver
from filterbed.scenario.resolve_network import read_network, resolve_network
from filterbed.scenario.resolve_node import resolve_node
from filterbed.scenario.resolve_plant import resolve_plant, state_names
from filterbed.scenario.resolve_recording import read_recording
from filterbed.scenario.sections import PlantSection, ScenarioSection, read_section
from filterbed.scenario.shapes import Shapes
from filterbed.usercode.sources import Sources

_NO_PLANT = PlantPlan(states=[], A=[], B=[], Q=[], x0=[], P0=[], nonlinearity=[], multiplicative=[])


class Resolved(NamedTuple):
    document: Document  # a copy, with the overrides applied
    plan: Plan
    filters: dict[Key, FilterPlan]  # by where they were written
    sources: dict[str, Sources]  # of the user's filters, by kind
    notes: list[str]  # for the user


class _Length(NamedTuple):
    steps: int
    burn_in: int


def resolve(original: Document, overrides: Overrides) -> Resolved:
    """Raises InputError with all that is wrong."""
    document = Document(
        original.label, original.folder, copy.deepcopy(original.data), original.lines, problems=list(original.problems)
    )
    for override in overrides:
        document.notes += apply_override(document, override)
    filters = FilterResolver(document)
    plan = _resolve_document(document, filters)
    document.stop_on_problems()
    return Resolved(document, plan, filters.by_key, filters.sources, list(dict.fromkeys(document.notes)))


def _resolve_document(document: Document, filters: FilterResolver) -> Plan:
    data = {name: value for name, value in document.data.items() if name != "$schema"}
    top = read_section(document, (), ScenarioSection, data)
    period = _period(document)
    plant_section = None
    if data.get("plant") is not None:
        plant_section = read_section(document, ("plant",), PlantSection, data["plant"])
    settings = read_nodes(document)
    usable_settings = [node for node in settings if node]

    recording = None
    if plant_section and plant_section.recording and settings and all(settings):
        recording = read_recording(document, plant_section.recording, state_names(plant_section), usable_settings)
    needs_steps = plant_section is not None and not plant_section.recording
    steps, burn_in = _length(document, top, period, recording, needs_steps)

    shapes = Shapes(document, steps)
    plant = resolve_plant(document, shapes, plant_section) if plant_section else _NO_PLANT
    default_filter = filters.resolve(("filter",), data.get("filter") or DEFAULT_FILTER)
    nodes = [
        resolve_node(document, shapes, filters, node, plant, period, default_filter) if node else None
        for node in settings
    ]
    usable_nodes = [node for node in nodes if node]
    cross_covariance = None
    if top and top.cross_covariance:
        cross_covariance = resolve_cross_covariance(document, shapes, top.cross_covariance, usable_nodes)

    plan = Plan(
        steps=steps,
        burn_in=burn_in,
        period=period,
        trials=top.trials if top else 1,
        seed=top.seed if top else 0,
        plant=plant,
        nodes=usable_nodes,
        cross_covariance=cross_covariance,
        recording=recording,
    )
    if nodes and all(nodes):
        check_joint_noise(document, shapes, plan, _key_of_correlation(plan, usable_settings))
    return _with_network(document, plan, nodes)


def _period(document: Document) -> float | None:
    """In seconds, ahead of the rest. A bad one is reported with its section, and here stands as a second."""
    written = document.data.get("period")
    if written is None:
        return None
    with contextlib.suppress(ValueError):
        return scalars.duration(written).amount or 1.0
    return 1.0


def _length(
    document: Document,
    top: ScenarioSection | None,
    period: float | None,
    recording: RecordingPlan | None,
    needs_steps: bool,
) -> _Length:
    steps = recording.rows if recording else 1
    if top is None:
        return _Length(steps, 0)
    problems_before = len(document.problems)
    if top.steps is not None:
        steps = whole_steps(document, ("steps",), top.steps, period, least=1)
        if recording and steps > recording.rows:
            document.complain(("steps",), f"is {steps:,}, but the recording has {recording.rows:,} rows")
    elif needs_steps and not any("did you mean 'steps'" in problem.message for problem in document.problems):
        document.complain(("steps",), "is missing")
    burn_in = whole_steps(document, ("burn_in",), top.burn_in, period)
    both_are_known = (top.steps or recording) and len(document.problems) == problems_before
    if both_are_known and burn_in >= steps:
        document.complain(("burn_in",), f"is {burn_in}, which leaves none of the {steps} steps for the summary")
    return _Length(steps, burn_in)


def _key_of_correlation(plan: Plan, settings: list[NodeSettings]) -> Key:
    """Where to report noises that are correlated too strongly."""
    if not plan.cross_covariance:
        for node in settings:
            if node.values.S:
                return node.key("S")
    return ("cross_covariance",)


def _with_network(document: Document, plan: Plan, nodes: list[NodePlan | None]) -> Plan:
    """The plan with its links, its schedule and its timeline."""
    sections = read_network(document)
    if not nodes:
        return plan
    choices = ChoiceResolver(document, plan.period)
    names = node_names(document, len(nodes))
    network = resolve_network(document, sections, names, choices)
    known_links = network.links if network.is_whole else None
    resolver = FaultResolver(document, names, choices, nodes, known_links)
    written = document.data.get("faults")
    faults = []
    if isinstance(written, list):
        faults = [resolver.resolve(("faults", i), fault) for i, fault in enumerate(written)]
    return replace(
        plan,
        links=network.links,
        profiles=network.profiles,
        schedule=network.schedule,
        faults=tuple(fault for fault in faults if fault),
        traces=choices.traces,
    )
