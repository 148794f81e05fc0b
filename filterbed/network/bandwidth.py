"""A link of limited rate, behind a first-in first-out queue of limited length."""

import re
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field, PlainValidator, WithJsonSchema

from filterbed.inputs.scalars import Duration, number
from filterbed.inputs.values import Count, Options
from filterbed.linalg import Array

_RATE = re.compile(r"(?P<amount>.*\d)\s*(?P<prefix>(?i:[kmgt]i?)?)(?P<unit>bit|bit/s|b/s|bps|B/s|Bps)")
_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def _time_for_a_byte(value: Any) -> Duration:
    per_second = None
    if isinstance(value, str):
        per_second = _RATE.fullmatch(value.strip()[:100])
    try:
        if per_second:
            rate = number(per_second["amount"]) * _PREFIXES[per_second["prefix"].lower()]
            if per_second["unit"].startswith("b"):  # bits
                rate /= 8
        else:
            rate = number(value)
    except ValueError:
        raise ValueError("must be bytes per step, or a rate such as 250kbit/s or 30kB/s") from None
    if rate < 1e-6:
        raise ValueError("must be above 0")
    return Duration(1 / rate, is_time=per_second is not None)


class Bandwidth(Options):
    """A packet takes its size over the rate to transmit, after those queued before it."""

    rate: Annotated[Duration, PlainValidator(_time_for_a_byte), WithJsonSchema({"type": ["number", "string"]})]
    """Bytes per step, or a rate such as 250kbit/s or 30kB/s."""
    queue: Annotated[Count, Field(le=10_000)] = 10
    """How many packets the link holds, the one being transmitted included."""

    def steps_per_byte(self, period: float | None) -> float:
        """Not by `Duration.steps`, whose rounding is for whole delays."""
        if self.rate.is_time and period:
            return self.rate.amount / period
        return self.rate.amount


BANDWIDTHS = {"queue": Bandwidth}


class Admission(NamedTuple):
    """Each array is [trial]."""

    admitted: Array
    wait: Array  # in rounds, until the packet has been transmitted


class Queue:
    """One link's queue, in each trial."""

    def __init__(self, bandwidth: Bandwidth, trials: int, period: float | None, rounds: int) -> None:
        self._rounds_per_byte = bandwidth.steps_per_byte(period) * rounds
        # [place, trial]: when each of the latest packets will have been transmitted. The places form a ring.
        self._finishes = np.zeros((bandwidth.queue, trials))
        self._admitted_so_far = np.zeros(trials, int)
        self._trials = np.arange(trials)

    def offer(self, exchange: int, size: int, offered: Array) -> Admission:
        """A packet of `size` bytes, in the trials where `offered` is true."""
        oldest = self._admitted_so_far % len(self._finishes)
        newest = oldest - 1
        has_room = self._finishes[oldest, self._trials] <= exchange + 1e-6
        admitted = offered & has_room
        begin = np.maximum(self._finishes[newest, self._trials], exchange)
        finish = begin + size * self._rounds_per_byte
        self._finishes[oldest[admitted], admitted] = finish[admitted]
        self._admitted_so_far += admitted
        return Admission(admitted, np.round(finish - exchange, 6))
