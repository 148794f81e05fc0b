"""The times of a table's rows, and the steps to which they belong."""

import math
import re
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from filterbed.columns import Column, as_array, integers, word
from filterbed.diagnostics import Code
from filterbed.inputs.scalars import Duration
from filterbed.inputs.tables import cells
from filterbed.inputs.tables.column_names import names_a_step, seconds_in_a_unit, unit_in_words
from filterbed.inputs.tables.dates import SECOND, Instants, NoDate, instants_of, kind_of_dates
from filterbed.inputs.tables.table import Table
from filterbed.linalg import Array

_TOO_LATE_FOR_SECONDS = 1e11  # after the year 5000
_MOST_SECONDS = 9e9  # in 64 bits of nanoseconds
_DIGITS_OF_A_DATE = r"(19\d\d|20\d\d)(0\d|1[012])([0-3]\d)([012]\d)([0-5]\d)([0-5]\d)"
_NANOSECONDS_IN = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}


class Times(NamedTuple):
    """In seconds, or in steps where there is no period. A float since 1970 would be too coarse, hence the two parts."""

    start: Fraction  # of the earliest row
    offsets: Array  # [row], from there; NaN for a row that has no time
    kind: str  # for the user: "in ms"

    def in_steps(self, origin: Fraction, period: float | None) -> Array:
        """Not whole. 0.3 s over 0.1 s must not come to 2.999..."""
        return np.round((self.offsets + float(self.start - origin)) / (period or 1), 6)

    def in_words(self, names: list[str]) -> str:
        return " and ".join(f"`{name}`" for name in names) + f" {self.kind}"


def read_times(table: Table, names: list[str], unit: Duration | None, period: float | None) -> Times:
    """With two names, a date and a time of day."""
    written = table.cells(names[0])
    if len(names) > 1:
        parts = [cells.as_words(table.cells(name)) for name in names]
        written = pc.binary_join_element_wise(*parts, word(" "))
    if unit is None and cells.is_text(written):
        written = _as_dates_or_durations(written)
    if holds_dates(table, written):
        if unit:
            raise table.contents.error(f"the column '{names[0]}' holds dates or times of day; leave out `time_unit`")
        times = _of_dates(table, written)
    else:
        times = _of_numbers(table, names[0], unit, period)
    if period is None and times.kind != "in steps":
        raise table.contents.error("is placed by its times, so the scenario needs a period")
    return times


def _as_dates_or_durations(written: Column) -> Column:
    """20240131120000 would pass for a number, and MATLAB's `0.5 sec` for a date."""
    first = cells.as_words(written[:1])[0].as_py()
    if re.fullmatch(_DIGITS_OF_A_DATE, first):
        return pc.replace_substring_regex(cells.as_words(written), f"^{_DIGITS_OF_A_DATE}$", r"\1-\2-\3 \4:\5:\6")
    if (found := re.fullmatch(r"[\d.]+( ?[a-z]+)", first)) and (seconds := seconds_in_a_unit(found[1])):
        amounts = cells.as_numbers(pc.replace_substring(written, found[1], ""), ()) * seconds
        if not (np.abs(amounts) > _MOST_SECONDS).any():
            nanoseconds = integers(np.round(np.nan_to_num(amounts) * SECOND), missing=np.isnan(amounts))
            return pa.chunked_array([nanoseconds.cast(pa.duration("ns"))])
    return written


def holds_dates(table: Table, written: Column) -> bool:
    if not cells.is_text(written):
        return bool(pa.types.is_temporal(written.type))
    words = cells.as_words(written[:1000])
    filled = words.filter(pc.invert(cells.has_no_value(words, table.options.missing or ())))
    return len(filled) > 0 and not cells.is_a_number(filled[0].as_py())


def _of_numbers(table: Table, name: str, unit: Duration | None, period: float | None) -> Times:
    values = table.column(name)
    if np.isnan(values).all():
        raise table.contents.error(f"the column '{name}' has no times")
    earliest, largest = float(np.nanmin(values)), float(np.nanmax(np.abs(values)))
    if unit is None and (seconds := table.seconds_in_its_unit(name)):
        unit = Duration(seconds, is_time=True)
    elif unit is None and names_a_step(name):
        unit = Duration(1)
    elif unit is None and largest >= _TOO_LATE_FOR_SECONDS:
        raise table.contents.error(f"the times in '{name}' reach {largest:.3g}, too much for seconds; give `time_unit`")
    unit = unit or Duration(1, is_time=True)

    # Digits beyond those that a float of this size holds are noise, which could tip a row into the next step.
    digits = min(-math.ceil(math.log10(4 * np.spacing(largest or 1))), 20)
    values -= earliest
    seconds = unit.amount if unit.is_time else period or 1
    start = Fraction(repr(earliest)) * Fraction(repr(seconds))
    kind = f"in {unit_in_words(seconds)}" if unit.is_time else "in steps"
    return Times(start, np.round(values, max(digits, 0)) * seconds, kind)


def _of_dates(table: Table, written: Column) -> Times:
    if cells.is_text(written):
        words = cells.as_words(written)
        has_a_time = ~as_array(cells.has_no_value(words, table.options.missing or ()), bool)
        try:
            instants = instants_of(cells.kept(words, has_a_time))
        except NoDate as flaw:
            row = int(np.flatnonzero(has_a_time)[flaw.row])
            cause = f"{words[row].as_py()[:40]!r} is no date or time like the others, such as 2024-01-31 12:00:00.5"
            raise table.error(row, cause) from None
    else:
        has_a_time = as_array(written.is_valid(), bool)
        table.require(has_a_time | has_a_time.any(), "has no time, nor has any other row")
        instants = _of_a_type_for_times(written.drop_null())
    if instants.ambiguity:
        table.warn(Code.DATE_FORMAT, f"in {table.file_name}, {instants.ambiguity}")
    earliest = int(instants.nanoseconds.min())
    offsets = np.full(len(has_a_time), np.nan)
    offsets[has_a_time] = (instants.nanoseconds - earliest) / SECOND
    return Times(Fraction(earliest, SECOND), offsets, instants.kind)


def _of_a_type_for_times(written: Column) -> Instants:
    if pa.types.is_date(written.type):
        written = written.cast(pa.timestamp("s"))
    elif pa.types.is_time(written.type):
        written = written.cast(pa.time64("ns"))
    kind = "as times"
    if pa.types.is_timestamp(written.type):
        kind = kind_of_dates(written.type.tz is not None)
    return Instants(as_array(written, np.int64) * _NANOSECONDS_IN[written.type.unit], kind)


class Placement:
    """Each row goes to the nearest step, or to the later of two. Rows with no time are dropped."""

    def __init__(self, in_steps: Array) -> None:
        self._all_rows = len(in_steps)
        self._rows: Array | slice = slice(None)  # in the order of their times; most logs need no copy for that
        self._out_of_order = 0
        if not (in_steps[1:] >= in_steps[:-1]).all():
            timed = np.flatnonzero(~np.isnan(in_steps))
            self._out_of_order = int(np.count_nonzero(np.diff(in_steps[timed]) < 0))
            self._rows = timed[np.argsort(in_steps[timed], kind="stable")]
        self._exact = in_steps[self._rows]
        nearest = np.clip(self._exact, -(2**62), 2**62)
        nearest += 0.5
        self._steps = np.floor(nearest, out=nearest).astype(np.int64)
        self.first_step, self.last_step = int(self._steps[0]), int(self._steps[-1])
        self.latest_row = int(np.nanargmax(in_steps))
        self._steps_with_a_row = int(np.count_nonzero(_is_the_last_of_its_run(self._steps)))

    def latest(self, values: Array, steps: int) -> Array:
        """[step]: the value of its latest row that has one, else NaN."""
        in_order = values[self._rows]
        has_a_value = ~np.isnan(in_order)
        at, in_order = self._steps[has_a_value], in_order[has_a_value]
        is_the_latest = _is_the_last_of_its_run(at)
        placed = np.full(steps, np.nan)
        placed[at[is_the_latest]] = in_order[is_the_latest]
        return placed

    def held(self, values: Array, steps: int) -> Array:
        """[step]: the value of the latest row so far, or before any that of the first."""
        latest_rows = np.searchsorted(self._steps[1:], np.arange(steps), side="right")
        held: Array = values[self._rows][latest_rows]
        return held

    def interpolated(self, values: Array, steps: int, is_an_angle: bool) -> Array:
        """[step]: on the straight line between the rows around it. NaN at steps beyond those of the outermost rows."""
        in_order = values[self._rows]
        used = np.flatnonzero(~np.isnan(in_order))
        used = used[_is_the_last_of_its_run(self._exact[used])]
        placed = np.full(steps, np.nan)
        if not len(used):
            return placed
        covered = np.arange(min(max(self._steps[used[0]], 0), steps), min(self._steps[used[-1]] + 1, steps))
        known = in_order[used]
        if not is_an_angle:
            placed[covered] = np.interp(covered, self._exact[used], known)
            return placed
        # The short way round, and in the same turn as the row before.
        unwrapped = np.unwrap(known)
        before = np.maximum(np.searchsorted(self._exact[used], covered, side="right") - 1, 0)
        placed[covered] = np.interp(covered, self._exact[used], unwrapped) + (known - unwrapped)[before]
        return placed

    def gaps(self, values: Array) -> Array:
        """In steps, between the times that have a value."""
        gaps: Array = np.diff(self._exact[~np.isnan(values[self._rows])])
        return gaps[gaps > 0]

    def in_words(self, merges: bool = True) -> str:
        """What became of the rows."""
        facts = [f"{self._all_rows - len(self._exact):,} dropped for having no time"]
        if merges:
            facts.insert(0, f"{len(self._exact) - self._steps_with_a_row:,} merged into a step with a later one")
        if self._out_of_order:
            facts.append(f"{self._out_of_order:,} out of order")
        return ", ".join(facts)


def _is_the_last_of_its_run(values: Array) -> Array:
    return np.append(values[1:] != values[:-1], True)[: len(values)]
