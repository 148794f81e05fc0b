"""From a sensor's exact values to the readings that its node gets. Arrays are [step, trial, component]."""

from typing import Any

import numpy as np

from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.randomness import TILE, Stream


class Instrument:
    """Applies, in order: faults, resolution, saturation, the sampling period, and the component schedule."""

    def __init__(self, model: Model, node: int, trials: range) -> None:
        self._sensor = model.sensor(node)
        self._recorded = bool(model.plan["recording"])  # then resolution and saturation have already acted
        self._faults = [fault for fault in model.faults if fault["kind"] == "sensor" and fault["node"] == node]
        self._stream = Stream(model.seed, trials, "sensor", self._sensor.name)
        self._stuck = np.full((len(self._faults), len(trials), self._sensor.size), np.nan)
        self._released = np.full((len(trials), self._sensor.size), np.inf)  # the last value of each component

    def read(self, steps: range, exact: Array) -> Array:
        sensor, y = self._sensor, np.array(exact)
        for i, fault in enumerate(self._faults):
            rows = slice(max(fault["start"] - steps.start, 0), min(fault["end"] - steps.start, len(steps)))
            if rows.start < rows.stop:
                self._disturb(y[rows], fault, self._stuck[i], steps, rows)
        if sensor.resolution is not None and not self._recorded:
            y = np.trunc(y / sensor.resolution) * sensor.resolution + 0.0  # the sum turns -0 into 0
        if sensor.saturation is not None and not self._recorded:
            y = np.clip(y, -sensor.saturation, sensor.saturation)
        if sensor.every > 1 or sensor.schedule:
            self._schedule(y, steps)
        return y

    def _disturb(self, y: Array, fault: dict[str, Any], stuck: Array, steps: range, rows: slice) -> None:
        amounts, size = fault["amounts"], self._sensor.size
        match fault["mode"]:
            case "silent":
                y[:] = np.nan
            case "drift":
                y += (np.array(steps[rows]) - fault["start"] + 1)[:, None, None] * np.array(amounts)
            case "outliers":
                tile = steps.start // TILE
                hit = self._stream.beside("outlier").uniform(tile)[rows] < fault["probability"]
                y += hit * np.array(amounts) * self._stream.beside("outlier size").normal(tile, size)[rows]
            case "stuck":
                for row in y:
                    stuck[:] = np.where(np.isnan(stuck), row if amounts is None else amounts, stuck)
                    row[:] = np.where(np.isnan(row), np.nan, stuck)

    def _schedule(self, y: Array, steps: range) -> None:
        sensor = self._sensor
        components = np.arange(sensor.size)
        if sensor.schedule == "random":
            lots = self._stream.beside("schedule").uniform(steps.start // TILE)
        for row, k in enumerate(steps):
            released = sensor.released(k)
            if k > 0 and released.any():  # the first sample goes out whole
                if sensor.schedule == "random":
                    released = components == (lots[row] * sensor.size).astype(int)
                elif sensor.schedule == "try_once_discard":
                    change = np.nan_to_num(np.abs(y[row] - self._released), nan=-1)
                    released = components == change.argmax(axis=1)[:, None]
            y[row] = np.where(released, y[row], np.nan)
            self._released = np.where(np.isnan(y[row]), self._released, y[row])
