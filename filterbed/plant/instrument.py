"""From a sensor's exact values to the readings that its node gets. Arrays are [step, trial, component]."""

import numpy as np

from filterbed.linalg import Array
from filterbed.model.faults import SensorFault
from filterbed.model.model import Model
from filterbed.randomness import TILE, Stream


class Instrument:
    """Applies, in order: faults, resolution, saturation, the sampling period, and the component schedule."""

    def __init__(self, model: Model, node: int, trials: range) -> None:
        self._sensor = model.sensor(node)
        self._is_recorded = model.plan.recording is not None  # then resolution and saturation have already acted
        self._model = model
        self._node = node
        self._stream = Stream(model.seed, trials, "sensor", self._sensor.name)
        # Its memory. The arrays are [trial, component], and are replaced and never changed.
        self._stuck_at: dict[int, Array] = {}  # by the number of the fault; NaN until it sticks
        self._last_released = np.full((len(trials), self._sensor.size), np.inf)
        self._before_the_last_tile = ({**self._stuck_at}, self._last_released)

    def forget_the_last_tile(self) -> None:
        """So that it can be read again, under another timeline."""
        self._stuck_at, self._last_released = self._before_the_last_tile

    def read(self, steps: range, exact: Array) -> Array:
        """`steps` lie within one tile, and begin with it."""
        sensor = self._sensor
        self._before_the_last_tile = ({**self._stuck_at}, self._last_released)
        y = np.array(exact)
        for number, fault in enumerate(self._model.faults):
            if isinstance(fault, SensorFault) and fault.node == self._node:
                self._disturb(y, number, fault, steps)
        if sensor.resolution is not None and not self._is_recorded:
            y = np.trunc(y / sensor.resolution) * sensor.resolution + 0.0  # the sum turns -0 into 0
        if sensor.saturation is not None and not self._is_recorded:
            y = np.clip(y, -sensor.saturation, sensor.saturation)
        if sensor.every > 1 or sensor.schedule:
            self._withhold(y, steps)
        return y

    def _disturb(self, readings: Array, number: int, fault: SensorFault, steps: range) -> None:
        """Apply one fault, in place."""
        rows = fault.rows_within(steps)
        if rows is None:
            return
        y = readings[rows]
        match fault.mode:
            case "silent":
                y[:] = np.nan
            case "drift":
                steps_of_drift = np.array(steps[rows]) - fault.start + 1
                y += steps_of_drift[:, None, None] * np.array(fault.amounts)
            case "outliers":
                tile = steps.start // TILE
                hit = self._stream.beside("outlier").uniform(tile)[rows] < fault.probability
                white = self._stream.beside("outlier size").normal(tile, self._sensor.size)[rows]
                y += hit * np.array(fault.amounts) * white
            case "stuck":
                stuck_at = self._stuck_at.get(number, np.full(y.shape[1:], np.nan))
                for reading in y:
                    value = reading if fault.amounts is None else fault.amounts
                    stuck_at = self._stuck_at[number] = np.where(np.isnan(stuck_at), value, stuck_at)
                    reading[:] = np.where(np.isnan(reading), np.nan, stuck_at)

    def _withhold(self, y: Array, steps: range) -> None:
        """Put NaN, in place, wherever the sampling period or the component schedule releases nothing."""
        sensor = self._sensor
        components = np.arange(sensor.size)
        if sensor.schedule == "random":
            lots = self._stream.beside("schedule").uniform(steps.start // TILE)  # [step, trial, 1]
        for row, k in enumerate(steps):
            released = sensor.released(k)
            if k > 0 and released.any():  # the first sample goes out whole
                if sensor.schedule == "random":
                    released = components == (lots[row] * sensor.size).astype(int)
                elif sensor.schedule == "try_once_discard":
                    change = np.nan_to_num(np.abs(y[row] - self._last_released), nan=-1)
                    released = components == change.argmax(axis=1)[:, None]
            y[row] = np.where(released, y[row], np.nan)
            self._last_released = np.where(np.isnan(y[row]), self._last_released, y[row])
