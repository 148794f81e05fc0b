"""A filter that is written for one trial has an instance for each. What is not its own is done for all at once here.

An instance may have changed its x, P or y, or its sensor or plant, before it asks for anything. So each shortcut first
makes sure that it holds, and otherwise leaves that instance to work by itself.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from filterbed.filters.base import Filter, Information, Packet, information_of
from filterbed.linalg import Array, read_only
from filterbed.model.sensor import Sensor

_ARRIVED = read_only(np.ones((), bool))  # `Packet.arrived` for a filter of one trial


def packets_of_each_trial(packets: list[Packet], trials: int) -> Iterator[list[Packet]]:
    """Each trial may write to its fields."""
    copies = [
        (packet, packet.arrived.tolist(), [(name, field.copy()) for name, field in packet.fields.items()])
        for packet in packets
    ]
    for row in range(trials):
        own_packets = []
        for packet, arrived, fields in copies:
            if arrived[row]:
                own = {name: field[row] for name, field in fields}
                own_packets.append(Packet(packet.sender, packet.sent, own, _ARRIVED, packet.repeat, packet.round))
        yield own_packets


class Unchanged:
    """Tells whether an object is this one, with no attribute replaced since."""

    def __init__(self, original: object) -> None:
        self._original = original
        self._attributes = dict(vars(original))

    def holds_for(self, found: object) -> bool:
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
        self._unchanged = Unchanged(self._sensor)

    def close(self) -> None:
        self._k = -1
        self._filters = []
        self._answers: dict[bool, dict[bytes, Information]] = {}  # by `unscented`, and by the bytes of x, P and y

    def take(self, filter: Filter, k: int, y: Array, unscented: bool) -> Information | None:
        """Each answer is given out once, since its taker may write to it."""
        if k != self._k or not self._unchanged.holds_for(filter.sensor):
            return None
        if unscented not in self._answers:
            self._answers[unscented] = {}
            with contextlib.suppress(Exception):  # if it matters, the instance that causes it meets it again alone
                self._answers[unscented] = self._for_all(unscented)
        try:
            question = filter.x.tobytes() + filter.P.tobytes() + y.tobytes()
        except AttributeError:
            return None
        return self._answers[unscented].pop(question, None) if y.ndim == 1 else None

    def _for_all(self, unscented: bool) -> dict[bytes, Information]:
        x = np.array([filter.x for filter in self._filters], float)
        P = np.array([filter.P for filter in self._filters], float)
        y = self._readings
        if x.ndim != 2 or P.shape != (*x.shape, x.shape[1]):
            return {}
        numbers = np.ascontiguousarray(np.hstack([x, P.reshape(len(P), -1), y]))
        questions = numbers.view(f"V{numbers[0].nbytes}").ravel().tolist()
        vectors, matrices = information_of(self._sensor, self._k, x, P, y, unscented)
        return dict(zip(questions, map(Information, vectors.copy(), matrices.copy()), strict=True))


def predicts_by_default(filter: Filter) -> bool:
    return getattr(filter.predict, "__func__", None) is Filter.predict
