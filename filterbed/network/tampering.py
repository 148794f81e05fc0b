"""What the timeline's `tamper` faults make of one node's messages. All its listeners are told the same lie."""

import math
from collections.abc import Iterator

import numpy as np

from filterbed.errors import RunError, brief
from filterbed.linalg import Array, by_trial
from filterbed.model.faults import Tamper
from filterbed.model.model import Model
from filterbed.randomness import TILE, Stream

Fields = dict[str, Array]  # each [trial, ...]


def note_on_a_missing_field(fault: Tamper, filter: str, sent: tuple[str, ...]) -> str:
    return f"the fault “{fault.label}” has no effect on {filter}, which sends only {brief(sent, 8)}"


class Tamperer:
    def __init__(self, model: Model, node: int, trials: range) -> None:
        self._model = model
        self._node = node
        self._trials = trials
        self._past: dict[tuple[int, int], tuple[Fields, Array | None]] = {}  # by step and round, for a replay
        self._fields_met: dict[int, dict[str, None]] = {}  # by the number of a fault: those sent while it lasted

    def forget(self) -> None:
        """As in a crash."""
        self._past.clear()

    def tampered(self, k: int, round: int, fields: Fields, offered: Array | None) -> Fields:
        """`offered` [trial] says which trials have the message, if not all do."""
        faults = self._faults()
        if not faults:
            return fields
        self._remember(k, round, fields, offered)
        told = dict(fields)
        for number, fault in enumerate(faults):
            if not fault.start <= k < fault.end:
                continue
            self._fields_met.setdefault(number, {}).update(dict.fromkeys(fields))
            stream = Stream(self._model.seed, self._trials, "tamper", self._model.names[self._node], str(number))
            lies = stream.beside(f"round {round}").uniform(k)[0, :, 0] < fault.probability  # [trial]
            for name, value in told.items():
                if fault.field in (None, name):
                    lie = self._lie(fault, k, round, name, value, stream)
                    told[name] = np.where(by_trial(lies, value), lie, value)
        return told

    def faults_that_found_nothing(self, k: int) -> Iterator[tuple[Tamper, tuple[str, ...]]]:
        """Of those that end with step k, each that never met its field; with the fields that it did meet."""
        for number, fault in enumerate(self._faults()):
            met = self._fields_met.get(number)
            if met and k + 1 == min(fault.end, self._model.steps) and fault.field not in (None, *met):
                yield fault, tuple(met)

    def _faults(self) -> list[Tamper]:
        """Each is known by its number among these, so that other faults do not move its draws."""
        return [fault for fault in self._model.faults if isinstance(fault, Tamper) and fault.node == self._node]

    def _remember(self, k: int, round: int, fields: Fields, offered: Array | None) -> None:
        ages = [int(fault.amounts[0]) for fault in self._faults() if fault.mode == "replay"]
        if not ages:
            return
        while self._past and next(iter(self._past))[0] < k - max(ages):
            del self._past[next(iter(self._past))]
        self._past[k, round] = {name: value.copy() for name, value in fields.items()}, offered

    def _lie(self, fault: Tamper, k: int, round: int, name: str, value: Array, stream: Stream) -> Array:
        if fault.mode == "replay":
            return self._as_it_was(k - int(fault.amounts[0]), round, name, value)
        amounts = self._amounts(fault, name, value)
        if fault.mode == "offset":
            lie: Array = value + amounts
        elif fault.mode == "scale":
            lie = value * amounts
        else:
            lie = value + amounts * _standard_normal(stream.beside(f"round {round} of {name}"), k, value.shape)
        return lie

    def _as_it_was(self, k: int, round: int, name: str, value: Array) -> Array:
        """The truth stands where the node sent no such field then."""
        fields, offered = self._past.get((k, round), ({}, None))
        if name not in fields or fields[name].shape != value.shape:
            return value
        if offered is None:
            return fields[name]
        return np.where(by_trial(offered, value), fields[name], value)

    def _amounts(self, fault: Tamper, name: str, value: Array) -> Array:
        if len(fault.amounts) == 1:
            return np.array(fault.amounts[0])
        if value.shape[1:][-1:] != (len(fault.amounts),):
            raise RunError(
                f"the fault “{fault.label}” has {len(fault.amounts)} values, "
                f"but the field '{name}' has the shape {value.shape[1:]}"
            )
        return np.array(fault.amounts)


def _standard_normal(stream: Stream, k: int, shape: tuple[int, ...]) -> Array:
    """[trial, ...]. A field may be large, so each step has a whole tile of draws to itself."""
    entries = math.prod(shape[1:])
    draws = stream.normal(k, math.ceil(entries / TILE))  # [row, trial, width]
    return draws.swapaxes(0, 1).reshape(shape[0], -1)[:, :entries].reshape(shape)
