"""From dates and times of day, as text, to nanoseconds. pyarrow reads ISO 8601, and dateutil the days of the rest."""

import contextlib
import datetime
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from filterbed.columns import Column, as_array, word
from filterbed.inputs.tables.cells import as_numbers
from filterbed.linalg import Array

SECOND = 10**9
DAY = 86_400 * SECOND

_PARTS = (
    r"^(?P<before>.*?)(?:(?P<hours>\d+):(?P<minutes>\d\d)(?::(?P<seconds>\d\d))?(?P<fraction>[.,]\d+)?"
    r"\s*(?P<half>[AaPp]\.?[Mm]\b\.?)?(?P<after>.*))?$"
)
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_NO_YEAR = datetime.datetime(1972, 1, 1)  # a leap year stands in for one that is left out
_MOST_DAYS = 20_000


class NoDate(ValueError):
    def __init__(self, row: int) -> None:
        self.row = row


class Instants(NamedTuple):
    nanoseconds: Array  # since 1970, or since midnight
    kind: str  # for the user
    ambiguity: str | None = None  # for the user


class _Day(NamedTuple):
    start: int  # in nanoseconds
    zone: str | None  # UTC for any offset; else the name that it has, if any


def kind_of_dates(has_a_zone: bool) -> str:
    return "as dates with a time zone" if has_a_zone else "as dates"


def instants_of(words: Column) -> Instants:
    """Raises NoDate."""
    for zone in (None, "UTC"):
        with contextlib.suppress(pa.ArrowInvalid):
            words[:1].cast(pa.timestamp("ns", zone))  # a cast that fails goes on to the end, and slowly
            return Instants(as_array(words.cast(pa.timestamp("ns", zone)), np.int64), kind_of_dates(zone is not None))

    parts = pc.extract_regex(words, _PARTS)
    of_the_day = _time_of_day(parts)
    days = pc.binary_join_element_wise(pc.struct_field(parts, "before"), pc.struct_field(parts, "after"), word("\n"))
    distinct = pc.unique(days)
    day_of_row = as_array(pc.index_in(days, distinct), np.int64)
    if len(distinct) > _MOST_DAYS:
        raise NoDate(int(np.argmax(day_of_row == _MOST_DAYS)))
    written = distinct.to_pylist()
    if written == ["\n"]:
        return _without_days(of_the_day, words[0].as_py())

    by_order: dict[str, Instants] = {}
    flawed_rows = []
    for order in ("day", "month", "year"):
        try:
            starts, has_a_zone = _starts_of_the_days(written, order)
            by_order[order] = Instants(starts[day_of_row] + of_the_day, kind_of_dates(has_a_zone))
        except NoDate as flaw:
            flawed_rows.append(int(np.argmax(day_of_row == flaw.row)))
    if not by_order:
        raise NoDate(max(flawed_rows))
    return _likelier(by_order, written[0])


def _time_of_day(parts: Column) -> Array:
    """0 where there is none."""
    hours, minutes, seconds, fraction = (
        as_numbers(pc.struct_field(parts, name), ()) for name in ("hours", "minutes", "seconds", "fraction")
    )
    is_a_stopwatch = np.isnan(seconds) & ~np.isnan(fraction)  # 12:01.5 has no hours
    hours, minutes, seconds = np.nan_to_num(
        np.where(is_a_stopwatch, [0 * hours, hours, minutes], [hours, minutes, seconds])
    )
    half = pc.struct_field(parts, "half")
    is_am, is_pm = (as_array(pc.starts_with(half, letter, ignore_case=True), bool) for letter in "ap")
    hours = np.where(is_am | is_pm, hours % 12 + 12 * is_pm, hours)
    if (is_flawed := (hours > 10**6) | (seconds > 60) | ((minutes > 59) & ~is_a_stopwatch)).any():
        raise NoDate(int(np.argmax(is_flawed)))
    whole = ((hours * 60 + minutes) * 60 + seconds).astype(np.int64)
    nanoseconds: Array = whole * SECOND + np.round(np.nan_to_num(fraction) * SECOND).astype(np.int64)
    return nanoseconds


def _without_days(of_the_day: Array, example: str) -> Instants:
    """A fall of more than half a day leads into the next; on a stopwatch, of half an hour."""
    has_two_parts = re.fullmatch(r"\d+:\d\d([.,]\d+)?", example)
    lap = 3600 * SECOND if has_two_parts and has_two_parts[1] else DAY
    if (np.diff(of_the_day) < -lap // 2).any() and of_the_day.max() < lap:
        of_the_day = np.unwrap(of_the_day, period=lap)
    ambiguity = None
    if has_two_parts and lap == DAY:
        ambiguity = (
            f"times such as {example} are read as hours and minutes, not minutes and seconds; write them as hh:mm:ss"
        )
    return Instants(of_the_day, "as times of day", ambiguity)


def _starts_of_the_days(written: list[str], first: str) -> tuple[Array, bool]:
    """And whether they have an offset from UTC. All must, or else all must name the same zone, or none."""
    days: list[_Day] = []
    for position, text in enumerate(written):
        try:
            days.append(_day(text, first))
        except (ValueError, OverflowError):
            raise NoDate(position) from None
        if days[-1].zone != days[0].zone or abs(days[-1].start) >= 2**63 - DAY:
            raise NoDate(position)
    return np.array([day.start for day in days], np.int64), days[0].zone == "UTC"


def _day(text: str, first: str) -> _Day:
    """`text` is what stands before and after the time of day, with a line break in its place."""
    from dateutil import parser

    before, _, after = (part.strip() for part in text.partition("\n"))
    if duration := re.fullmatch(r"(\d+) days?,?", before):
        return _Day(int(duration[1]) * DAY, zone=None)
    before = re.sub(r"(?<=\d)[T_:-]$", "", before)
    if not re.search(r"\d\D+\d|[A-Za-z]{3}|\d{8}", before):
        raise ValueError(text)

    def offset(name: str | None, seconds: int | None) -> int | None:
        """A name such as CST may mean several zones, and dateutil would go by this machine's. It is passed over."""
        return seconds

    leading = re.match(r"(\d\d?)[./-]\d\d?[./-]", before)  # else the order is clear
    day = parser.parse(
        f"{before} 00:00 {after}",
        default=_NO_YEAR,
        dayfirst=bool(leading) and first == "day",
        yearfirst=bool(leading) and first == "year",
        tzinfos=offset,
    )
    if leading and int(leading[1]) != getattr(day, first) % 100:  # dateutil has tried another order
        raise ValueError(text)
    since_1970 = day.replace(tzinfo=day.tzinfo or datetime.UTC) - _EPOCH
    return _Day(round(since_1970.total_seconds()) * SECOND, "UTC" if day.tzinfo else re.sub(r"[\d\s]", "", after))


def _likelier(by_order: dict[str, Instants], example: str) -> Instants:
    """01/02/24 may be read in three ways. A log is rather short than long, and with dots the day comes first."""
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
