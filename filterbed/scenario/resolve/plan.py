"""From a document to a plan, collecting every mistake on the way.

After a mistake the work goes on with what is left, so that one mistake hides no other. A section that cannot be used
is then None, and a refused matrix is empty. A plan with such holes never leaves `resolve`.
"""

import contextlib
import copy
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from filterbed.diagnostics import Code
from filterbed.filters import FILTERS
from filterbed.filters.general_base import shared_options
from filterbed.inputs import limits, scalars
from filterbed.inputs.document import Document, Key
from filterbed.inputs.parameters import in_value
from filterbed.model.code import FilterPlan, FunctionPlan
from filterbed.model.model import Model
from filterbed.model.plan import Encoding, NodePlan, Plan, PlantPlan, RecordingPlan
from filterbed.scenario.checks.model_functions import probed
from filterbed.scenario.overrides import Overrides, apply_override
from filterbed.scenario.resolve.assume import Assumptions, flatten_assumptions, with_assumptions
from filterbed.scenario.resolve.durations import whole_steps
from filterbed.scenario.resolve.expect import Expectation, resolve_expect
from filterbed.scenario.resolve.faults import FaultResolver
from filterbed.scenario.resolve.filter import DEFAULT_FILTER, FilterResolver
from filterbed.scenario.resolve.link_effects import ChoiceResolver
from filterbed.scenario.resolve.link_geometry import gap_in_the_table, has_changing_distances
from filterbed.scenario.resolve.matrix_shapes import Shapes
from filterbed.scenario.resolve.network import read_network, resolve_network
from filterbed.scenario.resolve.node import NodeContext, NodeResolver
from filterbed.scenario.resolve.node_settings import NodeSettings, node_names, read_nodes
from filterbed.scenario.resolve.noise_correlation import check_joint_noise, resolve_cross_covariance
from filterbed.scenario.resolve.parameters import evaluate, read_definitions, refuse_names
from filterbed.scenario.resolve.plant import resolve_plant, state_names
from filterbed.scenario.resolve.position import PositionResolver
from filterbed.scenario.resolve.python_function import FunctionResolver
from filterbed.scenario.resolve.scored_states import check_what_the_sensors_need, scored_states
from filterbed.scenario.schema.network_and_faults import NetworkSection
from filterbed.scenario.schema.plant_and_nodes import PlantSection
from filterbed.scenario.schema.top_level import ScenarioSection, read_section

_NO_PLANT = PlantPlan(states=[], A=[], B=[], Q=[], x0=[], P0=[], nonlinearity=[], multiplicative=[])


class Resolved(NamedTuple):
    document: Document  # a copy, with the overrides applied
    plan: Plan
    filters: dict[Key, FilterPlan]  # by where they were written
    functions: dict[Key, FunctionPlan]
    ignored: Sequence[Code]  # the diagnostics to hide
    expectations: Sequence[Expectation] = ()


class _Tables(NamedTuple):
    recording: RecordingPlan | None = None
    truth: RecordingPlan | None = None
    origin: Fraction | None = None  # the time of step 0, if they have times
    is_named: bool = False  # even if it cannot be used


class _Length(NamedTuple):
    steps: int
    burn_in: int


def resolve(original: Document, overrides: Overrides) -> Resolved:
    """Raises InputError with all that is wrong."""
    document = Document(original.label, original.folder, copy.deepcopy(original.data), original.lines)
    document.problems += original.problems
    document.diagnostics += original.diagnostics
    for override in overrides:
        flatten_assumptions(document)
        apply_override(document, override)
    flatten_assumptions(document)
    resolved = _resolve_document(document)
    expectations = resolve_expect(document, resolved.plan)
    document.stop_on_problems()
    if document.data.get("assume"):
        resolved = _with_what_is_assumed(resolved)
        document.stop_on_problems()
    plan = replace(resolved.plan, central_options=shared_options(resolved.plan, FILTERS))
    return resolved._replace(plan=plan, expectations=expectations)


def _with_what_is_assumed(truth: Resolved) -> Resolved:
    document = truth.document
    assumptions = Assumptions(document)
    told = _resolve_document(assumptions.document)
    assumptions.hand_over()
    if document.problems:
        return truth
    for dotted in document.data["assume"]:
        without_it = _resolve_document(Assumptions(document, left_out=dotted).document)
        if without_it.plan == told.plan:
            cause = "nothing changes"
            if dotted.startswith("sensor."):
                cause = "every node sets its own, or it is so already"
            document.warn(("assume", dotted), Code.UNUSED_ASSUMPTION, f"assume {dotted} has no effect: {cause}")
    plan = with_assumptions(document, truth.plan, told.plan)
    functions = {assumptions.where_written(key): function for key, function in told.functions.items()}
    return truth._replace(
        plan=replace(plan, sources={**told.plan.sources, **plan.sources}), functions=functions | truth.functions
    )


def _resolve_document(document: Document) -> Resolved:
    data = {name: value for name, value in document.data.items() if name != "$schema"}
    definitions = read_definitions(document, (), data)
    document.parameters = evaluate(document, definitions)
    top = read_section(document, (), ScenarioSection, data)
    period = _period(document)
    plant_section = None
    if data.get("plant") is not None:
        plant_section = read_section(document, ("plant",), PlantSection, data["plant"])
    settings = read_nodes(document, definitions)
    usable_settings = [node for node in settings if node]

    tables = _Tables(is_named=True)
    if plant_section:
        tables = _read_tables(document, plant_section, settings, period)
        for each in (definitions, *(node.definitions for node in usable_settings)):
            refuse_names(document, each, state_names(plant_section), "a state")
    steps, burn_in = _length(document, top, period, tables)
    seed = top.seed if top else 0

    shapes = Shapes(document, steps)
    filters = FilterResolver(document)
    functions = FunctionResolver(document)
    plant = resolve_plant(document, shapes, functions, plant_section, period) if plant_section else _NO_PLANT
    default_filter = filters.resolve(("filter",), data.get("filter") or DEFAULT_FILTER, document.parameters)
    positions = PositionResolver(document, shapes, plant, seed)
    around = NodeContext(document, shapes, filters, functions, positions, plant, period, default_filter)
    nodes = [NodeResolver(around, node).resolve() if node else None for node in settings]
    usable_nodes = [node for node in nodes if node]
    cross_covariance = None
    if top and top.cross_covariance:
        cross_covariance = resolve_cross_covariance(document, shapes, top.cross_covariance, usable_nodes)

    plan = Plan(
        steps=steps,
        burn_in=burn_in,
        period=period,
        trials=top.trials if top else 1,
        seed=seed,
        plant=plant,
        nodes=usable_nodes,
        cross_covariance=cross_covariance,
        recording=tables.recording,
        truth=tables.truth,
        sources=filters.sources | functions.sources,
    )
    plan = replace(plan, score=scored_states(document, top.score if top else None, plan))
    if nodes and all(nodes):
        check_joint_noise(document, shapes, plan, _key_of_correlation(plan, usable_settings))
    plan = _with_network(document, plan, nodes, tables.origin)
    if plan.truth and not document.problems:
        check_what_the_sensors_need(document, Model(plan, functions.programs))
    if not document.problems:
        plan = probed(document, plan, usable_settings, functions.programs)
    return Resolved(document, plan, filters.by_key, functions.by_key, ignored=top.ignore if top else ())


def _read_tables(
    document: Document, plant: PlantSection, settings: list[NodeSettings | None], period: float | None
) -> _Tables:
    """The readers are imported late, since they need pyarrow."""
    nodes = [node for node in settings if node]
    if plant.recording or any(node.values.recording for node in nodes):
        from filterbed.scenario.datafiles.recording import RecordingResolver

        if plant.truth_in_python:
            document.add_problem(
                ("plant", "truth"), "cannot be Python beside a recording; give a table of the true states"
            )
        elif settings and all(settings) and (placed := RecordingResolver(document, plant, nodes, period).resolve()):
            return _Tables(recording=placed.plan, origin=placed.origin, is_named=True)
    elif plant.truth and not plant.truth_in_python:
        from filterbed.scenario.datafiles.truth import truth_for_simulated_sensors

        if placed := truth_for_simulated_sensors(document, plant, period):
            return _Tables(truth=placed.plan, origin=placed.origin, is_named=True)
    else:
        return _Tables(is_named=not all(settings) and "recording" in _keys_of_the_nodes(document))
    return _Tables(is_named=True)


def _keys_of_the_nodes(document: Document) -> set[str]:
    nodes = document.data.get("nodes")
    sections = [document.data.get("sensor"), *(nodes if isinstance(nodes, list) else [])]
    return {key for section in sections if isinstance(section, dict) for key in section}


def _period(document: Document) -> float | None:
    """In seconds, ahead of the rest. A bad one is reported with its section, and here stands as a second."""
    written = document.data.get("period")
    if written is None:
        return None
    with contextlib.suppress(ValueError):
        return scalars.duration(in_value(written, document.parameters)).amount or 1.0
    return 1.0


def _length(document: Document, top: ScenarioSection | None, period: float | None, tables: _Tables) -> _Length:
    table = tables.recording or tables.truth
    steps = table.rows if table else 1
    if top is None:
        return _Length(steps, 0)
    problems_before = len(document.problems)
    if top.steps is not None:
        steps = whole_steps(document, ("steps",), top.steps, period, least=1)
        if table and steps > table.rows:
            name = "the recording" if tables.recording else "plant.truth"
            noun = "rows" if tables.origin is None else "steps"
            document.add_problem(("steps",), f"is {steps:,}, but {name} has {table.rows:,} {noun}")
    elif not tables.is_named and not any("did you mean 'steps'" in problem.message for problem in document.problems):
        document.add_problem(("steps",), "is missing")
    burn_in = whole_steps(document, ("burn_in",), top.burn_in, period)
    both_are_known = (top.steps or table) and len(document.problems) == problems_before
    if both_are_known and burn_in >= steps:
        document.add_problem(("burn_in",), f"is {burn_in}, which leaves none of the {steps} steps for the summary")
    return _Length(steps, burn_in)


def _key_of_correlation(plan: Plan, settings: list[NodeSettings]) -> Key:
    """Where to report noises that are correlated too strongly."""
    if not plan.cross_covariance:
        for node in settings:
            if node.values.S:
                return node.key("S")
    return ("cross_covariance",)


def _with_network(document: Document, plan: Plan, nodes: list[NodePlan | None], origin: Fraction | None) -> Plan:
    """The plan with its links, its schedule and its timeline."""
    sections = read_network(document)
    if not nodes:
        return plan
    choices = ChoiceResolver(document, plan.period, origin)
    names = node_names(document, len(nodes))
    are_known = all(node and node.position != [] and node.range_to != [] for node in nodes)
    network = resolve_network(document, sections, names, choices, plan.nodes if are_known else None)
    known_links = network.links if network.is_whole else None
    resolver = FaultResolver(document, names, choices, nodes, known_links)
    written = document.data.get("faults")
    faults = []
    if isinstance(written, list):
        faults = [resolver.resolve(("faults", i), fault) for i, fault in enumerate(written)]
    section = sections.section or NetworkSection()
    if plan.steps * section.rounds > limits.EXCHANGES:
        cause = f"makes {plan.steps * section.rounds:,} rounds in all; the limit is {limits.EXCHANGES:,}"
        document.add_problem(("network", "rounds"), cause)
    plan = replace(
        plan,
        links=network.links,
        profiles=network.profiles,
        schedule=network.schedule,
        faults=tuple(fault for fault in faults if fault),
        traces=choices.traces,
        rounds=section.rounds,
        symmetric=section.symmetric,
        encoding=Encoding(section.encoding.bits, section.encoding.header) if section.encoding else None,
        reach=network.reach,
    )
    if document.problems or not has_changing_distances(plan):
        return plan
    if gap := gap_in_the_table(plan):
        document.add_problem(("network",), gap)
    return replace(plan, tracks_distances=True)
