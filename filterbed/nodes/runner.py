"""Runs a node's filter over a block of trials, and checks all that it returns.

A filter that is written for one trial gets an instance for each. Whatever goes wrong is named with the node
and the step.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from filterbed.errors import Diverged, ModelError, RunError
from filterbed.filters.base import Filter, Packet, Place
from filterbed.filters.gate import Screened, gate_for
from filterbed.filters.general import general_options
from filterbed.filters.loading import NodeFilter
from filterbed.linalg import HUGE, Array, for_each_trial, norm
from filterbed.model.pairs import Estimate
from filterbed.usercode.program import user_traceback

Fields = dict[str, Array]

_ARRIVED = np.ones((), bool)  # `Packet.arrived` for a filter of one trial


class FilterMessage(NamedTuple):
    fields: Fields | None  # each [trial, ...]; None if no trial has a message
    offered: Array | None = None  # [trial]: which have one, if not all do


NO_MESSAGE = FilterMessage(None)


class FilterRunner:
    def __init__(self, loaded: NodeFilter, place: Place) -> None:
        model, node, first_step, trials = place
        plan, filter_class = loaded.plan, loaded.filter_class
        options = filter_class.Options.model_validate(plan.options)
        self._who = f"node {model.names[node]}: {plan.label}"
        self._trials = trials
        self._batched = filter_class.batched
        self._listens = filter_class.needs != ()

        self._gate = gate_for(model.sensor(node), general_options(options))
        self.screened: Screened | None = None  # the latest reading, if there is a gate

        x, P = model.start(node)
        for k in range(first_step):  # a node that starts late knows only the model
            x, P = self._call(k, model.plant.predict, k, x, P)
        if self._batched:
            starts = [Estimate(for_each_trial(x, len(trials)), for_each_trial(P, len(trials)))]
            places = [place]
        else:
            starts = [Estimate(x.copy(), P.copy()) for _ in trials]
            places = [place._replace(trials=range(trial, trial + 1)) for trial in trials]
        self._x_shape = starts[0].x.shape
        self._P_shape = starts[0].P.shape
        self._filters: list[Filter] = [
            self._call(first_step, filter_class, own, options, *start)
            for own, start in zip(places, starts, strict=True)
        ]

    def message(self, k: int, y: Array) -> FilterMessage:
        """`y` is [trial, component]."""
        if self._gate:
            x = np.array([instance.x for instance in self._filters]).reshape(len(y), -1)
            P = np.array([instance.P for instance in self._filters]).reshape(*x.shape, -1)
            self.screened = self._call(k, self._gate.screen, k, x, P, y)
            y = self.screened.y
        if self._batched:
            return self._message_of_all_trials(k, y)
        return self._message_of_each_trial(k, y)

    def finish(self, k: int, y: Array, packets: list[Packet], into: Estimate) -> None:
        """Update and predict. The estimates are written into the arrays given, which are [trial, ...]."""
        if self.screened:
            y = self.screened.y
        if not self._listens:
            packets = []
        if self._batched:
            self._advance(k, self._filters[0], y, packets, into, first_trial=0)
            return
        for trial, instance in enumerate(self._filters):
            own_packets = [_in_one_trial(packet, trial) for packet in packets if packet.arrived[trial]]
            self._advance(k, instance, y[trial], own_packets, Estimate(into.x[trial], into.P[trial]), trial)

    def _message_of_all_trials(self, k: int, y: Array) -> FilterMessage:
        fields = self._fields(k, self._filters[0], y)
        if fields is None:
            return NO_MESSAGE
        for name, value in fields.items():
            if value.shape[:1] != y.shape[:1]:
                raise self._error(k, f"sent '{name}' of shape {value.shape}, without the trial axis {len(y)} first")
        return FilterMessage(fields)

    def _message_of_each_trial(self, k: int, y: Array) -> FilterMessage:
        by_trial = [self._fields(k, instance, reading) for instance, reading in zip(self._filters, y, strict=True)]
        sent = [fields for fields in by_trial if fields is not None]
        if not sent:
            return NO_MESSAGE
        first = sent[0]
        shapes = _shapes(first)
        for fields in sent:
            if _shapes(fields) != shapes:
                raise self._error(
                    k, f"sent {shapes} in one trial and {_shapes(fields)} in another; pad with NaN instead"
                )
        # A trial with no message is filled from one that has.
        stacked = {name: np.array([(fields or first)[name] for fields in by_trial]) for name in first}
        if len(sent) == len(by_trial):
            return FilterMessage(stacked)
        return FilterMessage(stacked, offered=np.array([fields is not None for fields in by_trial]))

    def _advance(
        self, k: int, instance: Filter, y: Array, packets: list[Packet], into: Estimate, first_trial: int
    ) -> None:
        returned = self._call(k, instance.update, k, y, packets)
        instance.x, instance.P = self._checked_estimate(k, "update", returned, first_trial)
        into.x[:] = instance.x
        into.P[:] = instance.P
        returned = self._call(k, instance.predict, k)
        instance.x, instance.P = self._checked_estimate(k, "predict", returned, first_trial)

    def _call(self, k: int, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except ModelError as error:
            raise type(error)(f"{self._who} could not use the model: {error}") from None
        except (Exception, SystemExit) as error:  # noqa: BLE001 - the user's code may raise anything
            raise RunError(f"{self._who} raised at step {k}:\n{user_traceback(error)}") from None

    def _error(self, k: int, what: str) -> RunError:
        return RunError(f"{self._who} at step {k} {what}")

    def _fields(self, k: int, instance: Filter, y: Array) -> Fields | None:
        message = self._call(k, instance.message, k, y)
        if message is None:
            return None
        try:
            if all(type(name) is str and value is not None for name, value in message.items()):
                return {name: np.asarray(value, float) for name, value in message.items()}
        except (AttributeError, TypeError, ValueError):
            pass
        raise self._error(k, "returned from message() something other than None or a dict of numbers and arrays")

    def _checked_estimate(self, k: int, method: str, returned: Any, first_trial: int) -> Estimate:
        try:
            x, P = returned
            x = np.asarray(x, float)
            P = np.asarray(P, float)
        except (TypeError, ValueError):
            raise self._error(k, f"returned {type(returned).__name__} from {method}(), not the pair x, P") from None
        if x.shape != self._x_shape or P.shape != self._P_shape:
            wanted = f"x of shape {self._x_shape} and P of shape {self._P_shape}"
            raise self._error(k, f"returned from {method}() the shapes {x.shape} and {P.shape}, not {wanted}")
        if not norm(x) + norm(P) < HUGE:  # nor is NaN
            raise self._divergence(k, method, Estimate(x, P), first_trial)
        return Estimate(x, P)

    def _divergence(self, k: int, method: str, estimate: Estimate, first_trial: int) -> Diverged:
        x = np.atleast_2d(estimate.x)
        numbers = np.hstack([x, estimate.P.reshape(len(x), -1)])  # [trial, entry]
        sizes = np.abs(numbers).max(axis=1)
        worst = int(np.argmax(sizes))  # NaN counts as the largest
        found = "NaN" if np.isnan(sizes[worst]) else f"{sizes[worst]:.3g}"
        trial = self._trials[first_trial + worst]
        return Diverged(f"{self._who} diverged at step {k}: {method}() returned {found} in trial {trial}")


def _shapes(fields: Fields) -> dict[str, tuple[int, ...]]:
    return {name: value.shape for name, value in fields.items()}


def _in_one_trial(packet: Packet, trial: int) -> Packet:
    fields = {name: value[trial].copy() for name, value in packet.fields.items()}
    return replace(packet, fields=fields, arrived=_ARRIVED)
