"""A filter that is written for one trial has an instance for each. What is not its own is done for all at once here.

An instance may have changed its x, P or y, or its sensor or plant, before it asks for anything. So each shortcut first
makes sure that it holds, and otherwise leaves that instance to work by itself.
"""

import contextlib
from collections.abc import Iterable, Iterator
from itertools import repeat

import numpy as np

from filterbed.filters.base import Filter, Information, Packet, information_of
from filterbed.linalg import Array, read_only
from filterbed.model.sensor import Sensor

_ARRIVED = read_only(np.ones((), bool))  # `Packet.arrived` for a filter of one trial

_Question = tuple[bytes, bytes, bytes, tuple[int, ...]]  # x, P, y, and the shape of y


def packets_of_each_trial(packets: list[Packet], trials: int) -> Iterator[list[Packet]]:
    """Each trial may write to its fields."""
    if not packets:
        return ([] for _ in range(trials))
    return (list(filter(None, own)) for own in zip(*map(_in_each_trial, packets), strict=True))


def _in_each_trial(packet: Packet) -> Iterator[Packet | None]:
    names = list(packet.fields)
    rows: Iterable[tuple[Array, ...]] = repeat(())
    if names:
        rows = zip(*(field.copy() for field in packet.fields.values()), strict=True)
    for arrived, row in zip(packet.arrived.tolist(), rows, strict=False):
        if arrived:
            fields = dict(zip(names, row))  # noqa: B905 - the keyword costs as much as the rest of the line
            yield Packet(packet.sender, packet.sent, fields, _ARRIVED, packet.repeat, packet.round)
        else:
            yield None


class Unchanged:
    """Tells whether an object is this one, with no attribute replaced since."""

    def __init__(self, original: object) -> None:
        self._original = original
        self._attributes = dict(vars(original))

    def __call__(self, found: object) -> bool:
        try:
            return found is self._original and found.__dict__ == self._attributes
        except ValueError:  # one array has taken the place of another
            return False


class SharedInformation:
    """`Filter.information` for one step. The first instance that asks has it worked out for all."""

    def __init__(self, sensor: Sensor) -> None:
        self._sensor = sensor
        self.close()

    def open(self, k: int, filters: list[Filter], readings: Array) -> None:
        self._k, self._filters, self._readings = k, filters, readings
        self._sensor.is_exact(k)  # which it remembers, and that is no change by a filter
        self._is_the_sensor = Unchanged(self._sensor)

    def close(self) -> None:
        self._k = -1
        self._filters = []
        self._answers: dict[bool, dict[_Question, tuple[Array, Array]]] = {}  # by `unscented`

    def __call__(self, filter: Filter, k: int, y: Array, unscented: bool) -> Information | None:
        if k != self._k or not self._is_the_sensor(filter.sensor):
            return None
        if unscented not in self._answers:
            self._answers[unscented] = {}
            with contextlib.suppress(Exception):  # if it matters, the instance that causes it meets it again alone
                self._answers[unscented] = self._for_all(unscented)
        try:
            vector, matrix = self._answers[unscented][filter.x.tobytes(), filter.P.tobytes(), y.tobytes(), y.shape]
        except (KeyError, AttributeError):
            return None
        return Information(vector.copy(), matrix.copy())

    def _for_all(self, unscented: bool) -> dict[_Question, tuple[Array, Array]]:
        x = np.array([filter.x for filter in self._filters], float)
        P = np.array([filter.P for filter in self._filters], float)
        y = self._readings
        if x.ndim != 2 or P.shape != (*x.shape, x.shape[1]):
            return {}
        questions = zip(_bytes_of_each(x), _bytes_of_each(P), _bytes_of_each(y), repeat(y.shape[1:]))
        answers = zip(*information_of(self._sensor, self._k, x, P, y, unscented), strict=True)
        return dict(zip(questions, answers, strict=True))


def _bytes_of_each(array: Array) -> list[bytes]:
    rows = np.ascontiguousarray(array).reshape(len(array), -1)
    result: list[bytes] = rows.view(f"V{rows[0].nbytes}").ravel().tolist()
    return result


def predicts_by_default(filter: Filter) -> bool:
    return getattr(filter.predict, "__func__", None) is Filter.predict
