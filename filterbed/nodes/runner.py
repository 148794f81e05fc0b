"""Runs a node's filter over a block of trials, and checks all that it returns.

A filter that is written for one trial gets an instance for each. Whatever goes wrong is named with the node
and the step.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from filterbed.errors import Diverged, RunError
from filterbed.filters.base import Estimate, Filter, Packet, Place
from filterbed.filters.loading import filter_label, load_filter, user_traceback
from filterbed.linalg import Array, norm


class FilterRunner:
    def __init__(self, place: Place, trials: range) -> None:
        model, node, first = place
        resolved = model.plan["nodes"][node]["filter"]
        kind = load_filter(resolved)
        self.listens = kind.needs != ()
        self._who = f"node {model.names[node]}: {filter_label(resolved)}"
        self._trials, self._batched = trials, kind.batched
        options = kind.Options.model_validate(resolved["options"])
        x, P = model.start(node)
        for k in range(first):  # a node that starts late knows only the model
            x, P = model.plant.predict(k, x, P)
        leading = (len(trials),) if kind.batched else ()
        self._shapes = ((*leading, *x.shape), (*leading, *P.shape))
        self._filters: list[Filter] = [
            self._call(
                first,
                kind,
                place,
                options,
                *(np.tile(part.T[..., None], len(trials)).T if leading else part.copy() for part in (x, P)),
            )
            for _ in range(1 if kind.batched else len(trials))
        ]

    def message(self, k: int, y: Array) -> tuple[dict[str, Array] | None, Array | None]:
        """The fields, with a trial axis; and the trials that have a message, if not all do."""
        if self._batched:
            fields = self._fields(k, self._call(k, self._filters[0].message, k, y))
            for name, value in (fields or {}).items():
                if value.shape[:1] != y.shape[:1]:
                    raise self._error(k, f"sent '{name}' of shape {value.shape}, without the trial axis {len(y)} first")
            return fields, None
        each = [self._fields(k, self._call(k, own.message, k, row)) for own, row in zip(self._filters, y, strict=True)]
        first = next((fields for fields in each if fields is not None), None)
        if first is None:
            return None, None
        shapes = {name: value.shape for name, value in first.items()}
        for fields in each:
            if fields is not None and (found := {name: value.shape for name, value in fields.items()}) != shapes:
                raise self._error(k, f"sent {shapes} in one trial and {found} in another; pad with NaN instead")
        offered = np.array([fields is not None for fields in each])
        stacked = {name: np.array([(fields or first)[name] for fields in each]) for name in first}
        return stacked, None if offered.all() else offered

    def finish(self, k: int, y: Array, packets: list[Packet], x: Array, P: Array) -> None:
        """Update and predict. The estimates are written into x and P."""
        if self._batched:
            self._advance(k, self._filters[0], y, packets, x, P, 0)
            return
        for t, own in enumerate(self._filters):
            mine = [
                replace(packet, fields={name: value[t].copy() for name, value in packet.fields.items()}, arrived=_YES)
                for packet in packets
                if packet.arrived[t]
            ]
            self._advance(k, own, y[t], mine, x[t], P[t], t)

    def _advance(self, k: int, own: Filter, y: Array, packets: list[Packet], x: Array, P: Array, t: int) -> None:
        own.x, own.P = self._estimate(k, "update", self._call(k, own.update, k, y, packets), t)
        x[:], P[:] = own.x, own.P
        own.x, own.P = self._estimate(k, "predict", self._call(k, own.predict, k), t)

    def _call(self, k: int, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except (Exception, SystemExit) as error:  # noqa: BLE001 - the user's code may raise anything
            raise RunError(f"{self._who} raised at step {k}:\n{user_traceback(error)}") from None

    def _error(self, k: int, what: str) -> RunError:
        return RunError(f"{self._who} at step {k} {what}")

    def _fields(self, k: int, message: Any) -> dict[str, Array] | None:
        if message is None:
            return None
        try:
            if all(type(name) is str and value is not None for name, value in message.items()):
                return {name: np.asarray(value, float) for name, value in message.items()}
        except (AttributeError, TypeError, ValueError):
            pass
        raise self._error(k, "returned from message() something other than None or a dict of numbers and arrays")

    def _estimate(self, k: int, method: str, returned: Any, t: int) -> Estimate:
        try:
            x, P = returned
            x, P = np.asarray(x, float), np.asarray(P, float)
        except (TypeError, ValueError):
            raise self._error(k, f"returned {type(returned).__name__} from {method}(), not the pair x, P") from None
        if (x.shape, P.shape) != self._shapes:
            wanted = "x of shape {} and P of shape {}".format(*self._shapes)
            raise self._error(k, f"returned from {method}() the shapes {x.shape} and {P.shape}, not {wanted}")
        if not norm(x) + norm(P) < 1e150:
            numbers = np.hstack([np.atleast_2d(x), P.reshape(len(np.atleast_2d(x)), -1)])
            worst = int(np.argmax(np.abs(numbers).max(axis=1)))  # NaN counts as the largest
            found = "NaN" if np.isnan(numbers[worst]).any() else f"{np.abs(numbers[worst]).max():.3g}"
            trial = self._trials[t + worst]
            raise Diverged(f"{self._who} diverged at step {k}: {method}() returned {found} in trial {trial}")
        return x, P


_YES = np.ones((), bool)
