"""Converts dates and times of day from text to nanoseconds.

pyarrow parses ISO 8601. In other formats a regular expression extracts the time, and dateutil parses the date.
"""

import contextlib
import datetime
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from filterbed.arrow_columns import Column, as_array, word
from filterbed.inputs.tables.cells import as_numbers
from filterbed.linalg import Array

SECOND = 10**9
DAY = 86_400 * SECOND

_PARTS = (
    r"^(?P<before>.*?)(?:(?P<hours>\d+):(?P<minutes>\d\d)(?::(?P<seconds>\d\d))?(?P<fraction>[.,]\d+)?"
    r"\s*(?P<half>[AaPp]\.?[Mm]\b\.?)?(?P<after>.*))?$"
)
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_DEFAULT_DATE = datetime.datetime(
    1972, 1, 1
)  # the default for a date with no year; a leap year, so that 29 February is valid
_MAX_DAYS = 20_000


class InvalidDate(ValueError):
    """The entry at index `row` is not a date, or does not have the format of the others."""

    def __init__(self, row: int) -> None:
        self.row = row


class Instants(NamedTuple):
    """A parsed column of dates or times of day."""

    nanoseconds: Array  # [row], since 1970 or since midnight
    kind: str  # a description for the user, such as "as dates"
    ambiguity: str | None = None  # the text of a warning, if the format had to be guessed


class _Day(NamedTuple):
    start: int  # in nanoseconds
    zone: str | None  # "UTC" if it has any numeric offset; else the zone's name, or ""


def describe_dates(has_zone: bool) -> str:
    return "as dates with a time zone" if has_zone else "as dates"


def parse_instants(strings: Column) -> Instants:
    """Parse a column of dates or times of day. Raises InvalidDate."""
    for zone in (None, "UTC"):
        with contextlib.suppress(pa.ArrowInvalid):
            strings[:1].cast(pa.timestamp("ns", zone))  # try one first, since a failing cast is slow
            return Instants(
                as_array(strings.cast(pa.timestamp("ns", zone)), np.int64), describe_dates(zone is not None)
            )

    parts = pc.extract_regex(strings, _PARTS)
    time_of_day = _time_of_day(parts)
    days = pc.binary_join_element_wise(pc.struct_field(parts, "before"), pc.struct_field(parts, "after"), word("\n"))
    distinct = pc.unique(days)
    day_of_row = as_array(pc.index_in(days, distinct), np.int64)
    if len(distinct) > _MAX_DAYS:
        raise InvalidDate(int(np.argmax(day_of_row == _MAX_DAYS)))
    written = distinct.to_pylist()
    if written == ["\n"]:
        return _instants_without_dates(time_of_day, strings[0].as_py())

    by_order: dict[str, Instants] = {}
    invalid_rows = []
    for order in ("day", "month", "year"):
        try:
            starts, has_zone = _day_starts(written, order)
            by_order[order] = Instants(starts[day_of_row] + time_of_day, describe_dates(has_zone))
        except InvalidDate as error:
            invalid_rows.append(int(np.argmax(day_of_row == error.row)))
    if not by_order:
        raise InvalidDate(max(invalid_rows))
    return _most_likely_order(by_order, written[0])


def _time_of_day(parts: Column) -> Array:
    """Return the nanoseconds since midnight as [row], with 0 for a row that has no time of day."""
    hours, minutes, seconds, fraction = (
        as_numbers(pc.struct_field(parts, name), ()) for name in ("hours", "minutes", "seconds", "fraction")
    )
    is_stopwatch = np.isnan(seconds) & ~np.isnan(fraction)  # 12:01.5 has no hours
    hours, minutes, seconds = np.nan_to_num(
        np.where(is_stopwatch, [0 * hours, hours, minutes], [hours, minutes, seconds])
    )
    half = pc.struct_field(parts, "half")
    is_am, is_pm = (as_array(pc.starts_with(half, letter, ignore_case=True), bool) for letter in "ap")
    hours = np.where(is_am | is_pm, hours % 12 + 12 * is_pm, hours)
    if (is_invalid := (hours > 10**6) | (seconds > 60) | ((minutes > 59) & ~is_stopwatch)).any():
        raise InvalidDate(int(np.argmax(is_invalid)))
    whole = ((hours * 60 + minutes) * 60 + seconds).astype(np.int64)
    nanoseconds: Array = whole * SECOND + np.round(np.nan_to_num(fraction) * SECOND).astype(np.int64)
    return nanoseconds


def _instants_without_dates(time_of_day: Array, example: str) -> Instants:
    """Unwrap times with no date: a drop of over 12 hours starts a new day, and in mm:ss.f, 30 minutes a new hour."""
    has_two_parts = re.fullmatch(r"\d+:\d\d([.,]\d+)?", example)
    cycle = 3600 * SECOND if has_two_parts and has_two_parts[1] else DAY
    if (np.diff(time_of_day) < -cycle // 2).any() and time_of_day.max() < cycle:
        time_of_day = np.unwrap(time_of_day, period=cycle)
    ambiguity = None
    if has_two_parts and cycle == DAY:
        ambiguity = (
            f"times such as {example} are read as hours and minutes, not minutes and seconds; write them as hh:mm:ss"
        )
    return Instants(time_of_day, "as times of day", ambiguity)


def _day_starts(written: list[str], first: str) -> tuple[Array, bool]:
    """Return the start of each day in nanoseconds, and whether the days have a UTC offset.

    `first` is the field that comes first: day, month or year. Raises InvalidDate unless all have an offset, all name
    the same zone, or none has either.
    """
    days: list[_Day] = []
    for position, text in enumerate(written):
        try:
            days.append(_parse_day(text, first))
        except (ValueError, OverflowError):
            raise InvalidDate(position) from None
        if days[-1].zone != days[0].zone or abs(days[-1].start) >= 2**63 - DAY:
            raise InvalidDate(position)
    return np.array([day.start for day in days], np.int64), days[0].zone == "UTC"


def _parse_day(text: str, first: str) -> _Day:
    """Parse a date. `text` is the cell with its time of day replaced by a line break."""
    from dateutil import parser

    before, _, after = (part.strip() for part in text.partition("\n"))
    if duration := re.fullmatch(r"(\d+) days?,?", before):
        return _Day(int(duration[1]) * DAY, zone=None)
    before = re.sub(r"(?<=\d)[T_:-]$", "", before)
    if not re.search(r"\d\D+\d|[A-Za-z]{3}|\d{8}", before):
        raise ValueError(text)

    def offset(name: str | None, seconds: int | None) -> int | None:
        """Ignore zone names: CST, say, is ambiguous, and dateutil would resolve it by the local time zone."""
        return seconds

    leading = re.match(r"(\d\d?)[./-]\d\d?[./-]", before)  # else the order is clear
    day = parser.parse(
        f"{before} 00:00 {after}",
        default=_DEFAULT_DATE,
        dayfirst=bool(leading) and first == "day",
        yearfirst=bool(leading) and first == "year",
        tzinfos=offset,
    )
    if leading and int(leading[1]) != getattr(day, first) % 100:  # dateutil has tried another order
        raise ValueError(text)
    since_1970 = day.replace(tzinfo=day.tzinfo or datetime.UTC) - _EPOCH
    return _Day(round(since_1970.total_seconds()) * SECOND, "UTC" if day.tzinfo else re.sub(r"[\d\s]", "", after))


def _most_likely_order(by_order: dict[str, Instants], example: str) -> Instants:
    """Choose the field order of a date such as 01/02/24 that gives the shortest log.

    In a tie the day comes first if the date has dots, and otherwise the month.
    """
    orders = ["day", "month", "year"] if "." in example else ["month", "day", "year"]
    spans = {order: int(np.ptp(by_order[order].nanoseconds)) for order in orders if order in by_order}
    order = min(spans, key=spans.__getitem__)
    chosen = by_order[order]
    shifts = [instants.nanoseconds - chosen.nanoseconds for instants in by_order.values()]
    if len(shifts) > 1 and not np.any(shifts):
        return chosen
    ambiguity = None
    if any(map(np.ptp, shifts)):
        ambiguity = (
            f"dates such as {example.split()[0]} may have the {' or the '.join(by_order)} first. They are read "
            f"with the {order} first, which spans {spans[order] / DAY:.3g} days, not {max(spans.values()) / DAY:.3g}; "
            "write them as YYYY-MM-DD"
        )
    return Instants(chosen.nanoseconds, f"{chosen.kind}, {order} first", ambiguity)
