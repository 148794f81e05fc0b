"""Speeds up a filter that has an instance for each trial, by batching the work that filterbed does for it.

An instance may have changed its x, P or y, or its sensor or plant, before it asks for a result. So each shortcut first
checks that it is still valid, and otherwise lets that instance compute the result by itself.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from filterbed.filters.base import Filter, Information, Packet, information_of
from filterbed.linalg import Array, read_only
from filterbed.model.sensor import Sensor

_ARRIVED = read_only(np.ones((), bool))  # `Packet.arrived` for a filter of one trial


def split_by_trial(packets: list[Packet], trials: int) -> Iterator[list[Packet]]:
    """Yield each trial's packets. The fields are copies, so a filter may write to them."""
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


class AttributeSnapshot:
    """Remembers an object's attributes, to detect that it, or any of them, has been replaced."""

    def __init__(self, original: object) -> None:
        self._original = original
        self._attributes = dict(vars(original))

    def matches(self, found: object) -> bool:
        try:
            return found is self._original and found.__dict__ == self._attributes
        except ValueError:  # an array was replaced, so the comparison has no truth value
            return False


class SharedInformation:
    """A cache of `Filter.information` for one step. The first instance that asks has it computed for all trials."""

    def __init__(self, sensor: Sensor) -> None:
        self._sensor = sensor
        self.close()

    def open(self, k: int, filters: list[Filter], readings: Array) -> None:
        """Start step k. `readings` is [trial, component]."""
        self._k, self._filters, self._readings = k, filters, readings
        self._sensor.is_exact(k)  # fill its cache now, or that would look like a change by a filter
        self._sensor_snapshot = AttributeSnapshot(self._sensor)

    def close(self) -> None:
        self._k = -1
        self._filters = []
        self._cache: dict[bool, dict[bytes, Information]] = {}  # by `unscented`, and by the bytes of x, P and y

    def take(self, filter: Filter, k: int, y: Array, unscented: bool) -> Information | None:
        """Return the cached result, or None on a miss. Each is returned only once, since the filter may write to it."""
        if k != self._k or not self._sensor_snapshot.matches(filter.sensor):
            return None
        if unscented not in self._cache:
            self._cache[unscented] = {}
            with contextlib.suppress(Exception):  # a failing instance raises it again when it computes its own
                self._cache[unscented] = self._compute_all(unscented)
        try:
            key = filter.x.tobytes() + filter.P.tobytes() + y.tobytes()
        except AttributeError:
            return None
        return self._cache[unscented].pop(key, None) if y.ndim == 1 else None

    def _compute_all(self, unscented: bool) -> dict[bytes, Information]:
        x = np.array([filter.x for filter in self._filters], float)
        P = np.array([filter.P for filter in self._filters], float)
        y = self._readings
        if x.ndim != 2 or P.shape != (*x.shape, x.shape[1]):
            return {}
        numbers = np.ascontiguousarray(np.hstack([x, P.reshape(len(P), -1), y]))
        keys = numbers.view(f"V{numbers[0].nbytes}").ravel().tolist()
        vectors, matrices = information_of(self._sensor, self._k, x, P, y, unscented)
        return dict(zip(keys, map(Information, vectors.copy(), matrices.copy()), strict=True))


def uses_default_predict(filter: Filter) -> bool:
    return getattr(filter.predict, "__func__", None) is Filter.predict
