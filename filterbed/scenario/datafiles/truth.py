"""A table of true states, from its file to its part of the plan."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from filterbed.diagnostics import Code
from filterbed.errors import InputError, brief
from filterbed.inputs.document import Document
from filterbed.inputs.tables.column_names import column_key
from filterbed.linalg import Array
from filterbed.model.plan import RecordingPlan
from filterbed.protocol.codec import to_bytes
from filterbed.scenario.datafiles.log_reader import LogFiles, NamedLog, Series, drop_padding
from filterbed.scenario.resolve.plant import state_names
from filterbed.scenario.schema.plant_and_nodes import PlantSection

_KEY = ("plant", "truth")


class TrueColumns(NamedTuple):
    series: Series
    states: list[str]  # those that have a column


class PlacedTable(NamedTuple):
    plan: RecordingPlan
    origin: Fraction | None  # the time of step 0, if it has times


def truth_for_simulated_sensors(document: Document, plant: PlantSection, period: float | None) -> PlacedTable | None:
    """Every step needs a true state. None after a complaint."""
    truth = read_truth(document, LogFiles(), plant, period, gaps_allowed=False)
    if truth is None:
        return None
    series, states = truth.series, state_names(plant)
    scored = list(map(states.index, truth.states))
    series.place(origin=None)
    with document.reading(_KEY):
        series.check_its_length(len(states))
        values = _by_step(truth, plant, series.steps)
        for step, column in np.argwhere(np.isnan(values[:, scored]))[:1]:
            raise InputError(f"{series.log.path}: has no value of {truth.states[column]} around step {step:,}")
        series.report([], truth.states)
        plan = RecordingPlan(series.steps, scored, to_bytes(values), readings=[])
        return PlacedTable(plan, series.times.start if series.times else None)
    return None


def read_truth(
    document: Document, files: LogFiles, plant: PlantSection, period: float | None, gaps_allowed: bool
) -> TrueColumns | None:
    """Of plant.truth. None after a complaint."""
    options, states = plant.truth, state_names(plant)
    assert options and options.file is not None
    problems_before = len(document.problems)
    with document.reading(_KEY):
        log = NamedLog(_KEY, document.data_file(_KEY, options.file), options)
        table = files.table(log, states, f"a state, such as '{states[0]}',")
        known = [name for name in states if table.has(name)] or states[:1]  # which is then refused
        drop_padding(table, known)
        table.drop_empty_rows_at_the_end()
        if len(set(map(column_key, known))) < len(known) and not set(known) <= set(table.names):
            raise InputError("its columns must be spelt exactly as the states, since some of these differ only in case")
        series = Series(document, log, table, period)
        series.read(known, missing_allowed=gaps_allowed or bool(options.time_columns))
    if len(document.problems) > problems_before:
        return None
    if unknown := [name for name in states if name not in known]:
        document.warn(
            ("plant", "truth"),
            Code.PARTIAL_TRUTH,
            f"plant.truth has no column for {brief(unknown)}, so the metrics leave that out",
        )
    return TrueColumns(series, known)


def truth_of_recordings(document: Document, truth: TrueColumns | None, plant: PlantSection, steps: int) -> Array:
    """[step, state], with NaN where it is not known."""
    if truth is None:
        return np.full((steps, len(state_names(plant))), np.nan)
    values = _by_step(truth, plant, steps)
    covered = int((np.count_nonzero(~np.isnan(values), axis=1) == len(truth.states)).sum())
    if truth.series.times and covered < steps:
        document.warn(
            ("plant", "truth"),
            Code.PARTIAL_TRUTH,
            f"the truth in {truth.series.table.file_name} covers {covered:,} of the {steps:,} steps, "
            "and the metrics leave out the others",
        )
    return values


def _by_step(truth: TrueColumns, plant: PlantSection, steps: int) -> Array:
    states = state_names(plant)
    values = np.full((steps, len(states)), np.nan)
    for name in truth.states:
        values[:, states.index(name)] = truth.series.truth(name, steps, is_an_angle=name in (plant.angles or ()))
    return values
