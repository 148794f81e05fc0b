"""Reads the timestamps of a table's rows, and assigns the rows to steps."""

import math
import re
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from filterbed.arrow_columns import Column, as_array, integers, word
from filterbed.diagnostics import Code
from filterbed.inputs.scalars import Duration
from filterbed.inputs.tables import cells
from filterbed.inputs.tables.column_names import is_step_name, seconds_per_unit, unit_name
from filterbed.inputs.tables.dates import SECOND, Instants, InvalidDate, describe_dates, parse_instants
from filterbed.inputs.tables.table import Table
from filterbed.linalg import Array

_TOO_LATE_FOR_SECONDS = 1e11  # after the year 5000
_MAX_SECONDS = 9e9  # in 64 bits of nanoseconds
_COMPACT_DATE = r"(19\d\d|20\d\d)(0\d|1[012])([0-3]\d)([012]\d)([0-5]\d)([0-5]\d)"
_NANOSECONDS_IN = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}


class Times(NamedTuple):
    """The timestamps of the rows, in seconds, or in steps if there is no period.

    They are split into an exact start and offsets, since a float that counts from 1970 would be too coarse.
    """

    start: Fraction  # the time of the earliest row
    offsets: Array  # [row], from `start`; NaN for a row with no time
    kind: str  # a description for the user, such as "in ms"

    def in_steps(self, origin: Fraction, period: float | None) -> Array:
        """Return the fractional step of each row, rounded so that 0.3 s / 0.1 s is not 2.999..."""
        return np.round((self.offsets + float(self.start - origin)) / (period or 1), 6)

    def describe(self, names: list[str]) -> str:
        return " and ".join(f"`{name}`" for name in names) + f" {self.kind}"


def read_times(table: Table, names: list[str], unit: Duration | None, period: float | None) -> Times:
    """Read the timestamps from one column, or from two that hold the date and the time of day."""
    written = table.cells(names[0])
    if len(names) > 1:
        parts = [cells.as_strings(table.cells(name)) for name in names]
        written = pc.binary_join_element_wise(*parts, word(" "))
    if unit is None and cells.is_text(written):
        written = _as_dates_or_durations(written)
    if holds_dates(table, written):
        if unit:
            raise table.contents.error(f"the column '{names[0]}' holds dates or times of day; leave out `time_unit`")
        times = _times_from_dates(table, written)
    else:
        times = _times_from_numbers(table, names[0], unit, period)
    if period is None and times.kind != "in steps":
        raise table.contents.error("is placed by its times, so the scenario needs a period")
    return times


def _as_dates_or_durations(written: Column) -> Column:
    """Convert two special forms: 20240131120000 would be read as a number, and MATLAB's `0.5 sec` as a date."""
    first = cells.as_strings(written[:1])[0].as_py()
    if re.fullmatch(_COMPACT_DATE, first):
        return pc.replace_substring_regex(cells.as_strings(written), f"^{_COMPACT_DATE}$", r"\1-\2-\3 \4:\5:\6")
    if (found := re.fullmatch(r"[\d.]+( ?[a-z]+)", first)) and (seconds := seconds_per_unit(found[1])):
        amounts = cells.as_numbers(pc.replace_substring(written, found[1], ""), ()) * seconds
        if not (np.abs(amounts) > _MAX_SECONDS).any():
            nanoseconds = integers(np.round(np.nan_to_num(amounts) * SECOND), missing=np.isnan(amounts))
            return pa.chunked_array([nanoseconds.cast(pa.duration("ns"))])
    return written


def holds_dates(table: Table, written: Column) -> bool:
    if not cells.is_text(written):
        return bool(pa.types.is_temporal(written.type))
    strings = cells.as_strings(written[:1000])
    filled = strings.filter(pc.invert(cells.is_missing(strings, table.options.missing or ())))
    return len(filled) > 0 and not cells.is_number(filled[0].as_py())


def _times_from_numbers(table: Table, name: str, unit: Duration | None, period: float | None) -> Times:
    values = table.column(name)
    if np.isnan(values).all():
        raise table.contents.error(f"the column '{name}' has no times")
    earliest, largest = float(np.nanmin(values)), float(np.nanmax(np.abs(values)))
    if unit is None and (seconds := table.time_unit(name)):
        unit = Duration(seconds, is_time=True)
    elif unit is None and is_step_name(name):
        unit = Duration(1)
    elif unit is None and largest >= _TOO_LATE_FOR_SECONDS:
        raise table.contents.error(
            f"the times in '{name}' reach {largest:.3g}, too large for seconds; give `time_unit`"
        )
    unit = unit or Duration(1, is_time=True)

    # Digits beyond the precision of a float of this size are noise, which could tip a row into the next step.
    digits = min(-math.ceil(math.log10(4 * np.spacing(largest or 1))), 20)
    values -= earliest
    seconds = unit.amount if unit.is_time else period or 1
    start = Fraction(repr(earliest)) * Fraction(repr(seconds))
    kind = f"in {unit_name(seconds)}" if unit.is_time else "in steps"
    return Times(start, np.round(values, max(digits, 0)) * seconds, kind)


def _times_from_dates(table: Table, written: Column) -> Times:
    if cells.is_text(written):
        strings = cells.as_strings(written)
        has_time = ~as_array(cells.is_missing(strings, table.options.missing or ()), bool)
        try:
            instants = parse_instants(cells.select_rows(strings, has_time))
        except InvalidDate as error:
            row = int(np.flatnonzero(has_time)[error.row])
            cause = (
                f"{strings[row].as_py()[:40]!r} is not a date or time like the others, such as 2024-01-31 12:00:00.5"
            )
            raise table.error(row, cause) from None
    else:
        has_time = as_array(written.is_valid(), bool)
        table.require(has_time | has_time.any(), "has no time, nor has any other row")
        instants = _instants_from_temporal_column(written.drop_null())
    if instants.ambiguity:
        table.warn(Code.DATE_FORMAT, f"in {table.file_name}, {instants.ambiguity}")
    earliest = int(instants.nanoseconds.min())
    offsets = np.full(len(has_time), np.nan)
    offsets[has_time] = (instants.nanoseconds - earliest) / SECOND
    return Times(Fraction(earliest, SECOND), offsets, instants.kind)


def _instants_from_temporal_column(written: Column) -> Instants:
    if pa.types.is_date(written.type):
        written = written.cast(pa.timestamp("s"))
    elif pa.types.is_time(written.type):
        written = written.cast(pa.time64("ns"))
    kind = "as times"
    if pa.types.is_timestamp(written.type):
        kind = describe_dates(written.type.tz is not None)
    return Instants(as_array(written, np.int64) * _NANOSECONDS_IN[written.type.unit], kind)


class Placement:
    """Resamples rows onto steps, given the fractional step of each row.

    Each row belongs to the nearest step, or to the later one in a tie. Rows with no time are dropped. The methods take
    `values` as [row], in the table's order.
    """

    def __init__(self, in_steps: Array) -> None:
        self._row_count = len(in_steps)
        self._rows: Array | slice = slice(None)  # sorts the rows by time; a slice avoids a copy if they are sorted
        self._out_of_order = 0
        if not (in_steps[1:] >= in_steps[:-1]).all():
            timed = np.flatnonzero(~np.isnan(in_steps))
            self._out_of_order = int(np.count_nonzero(np.diff(in_steps[timed]) < 0))
            self._rows = timed[np.argsort(in_steps[timed], kind="stable")]
        self._fractional_steps = in_steps[self._rows]
        nearest = np.clip(self._fractional_steps, -(2**62), 2**62)
        nearest += 0.5
        self._steps = np.floor(nearest, out=nearest).astype(np.int64)
        self.first_step, self.last_step = int(self._steps[0]), int(self._steps[-1])
        self.latest_row = int(np.nanargmax(in_steps))
        self._occupied_steps = int(np.count_nonzero(_is_last_of_run(self._steps)))

    def latest(self, values: Array, steps: int) -> Array:
        """Return [step]: the last value that is not NaN within each step, or NaN if there is none."""
        in_order = values[self._rows]
        has_value = ~np.isnan(in_order)
        at, in_order = self._steps[has_value], in_order[has_value]
        is_latest = _is_last_of_run(at)
        placed = np.full(steps, np.nan)
        placed[at[is_latest]] = in_order[is_latest]
        return placed

    def held(self, values: Array, steps: int) -> Array:
        """Return [step] by zero-order hold. Steps before the first row get that row's value."""
        latest_rows = np.searchsorted(self._steps[1:], np.arange(steps), side="right")
        held: Array = values[self._rows][latest_rows]
        return held

    def interpolated(self, values: Array, steps: int, is_angle: bool) -> Array:
        """Return [step] by linear interpolation, with NaN before the first row's step and after the last's."""
        in_order = values[self._rows]
        used = np.flatnonzero(~np.isnan(in_order))
        used = used[_is_last_of_run(self._fractional_steps[used])]
        placed = np.full(steps, np.nan)
        if not len(used):
            return placed
        covered = np.arange(min(max(self._steps[used[0]], 0), steps), min(self._steps[used[-1]] + 1, steps))
        known = in_order[used]
        if not is_angle:
            placed[covered] = np.interp(covered, self._fractional_steps[used], known)
            return placed
        # Interpolate along the shorter arc, and keep the multiple of 2π of the preceding row.
        unwrapped = np.unwrap(known)
        before = np.maximum(np.searchsorted(self._fractional_steps[used], covered, side="right") - 1, 0)
        placed[covered] = np.interp(covered, self._fractional_steps[used], unwrapped) + (known - unwrapped)[before]
        return placed

    def gaps(self, values: Array) -> Array:
        """Return the intervals, in steps, between the distinct times that have a value."""
        gaps: Array = np.diff(self._fractional_steps[~np.isnan(values[self._rows])])
        return gaps[gaps > 0]

    def describe(self, merges: bool = True) -> str:
        """Describe how many rows were merged, dropped or out of order."""
        facts = [f"{self._row_count - len(self._fractional_steps):,} dropped for having no time"]
        if merges:
            facts.insert(
                0, f"{len(self._fractional_steps) - self._occupied_steps:,} merged into a step with a later one"
            )
        if self._out_of_order:
            facts.append(f"{self._out_of_order:,} out of order")
        return ", ".join(facts)


def _is_last_of_run(values: Array) -> Array:
    return np.append(values[1:] != values[:-1], True)[: len(values)]
