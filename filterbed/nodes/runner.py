"""Runs a node's filter over a block of trials. One that is written for one trial gets an instance for each.

In each step: `begin`, then `resume` for every further round, then `finish`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from filterbed.errors import ModelError, RunError, counted
from filterbed.filters.base import Packet, Place, uses_step
from filterbed.filters.gate import Screened, gate_for
from filterbed.filters.general import general_options
from filterbed.filters.loading import NodeFilter
from filterbed.linalg import Array, for_each_trial
from filterbed.model.pairs import Estimate
from filterbed.nodes.returns import Fields, FilterMessage, Inspector
from filterbed.nodes.steppers import GeneratorStepper, Stepper, TooManyYields, UpdateStepper
from filterbed.usercode.program import user_traceback

_ARRIVED = np.ones((), bool)  # `Packet.arrived` for a filter of one trial


class FilterRunner:
    def __init__(self, loaded: NodeFilter, place: Place) -> None:
        model, node, first_step, trials, self.logbook = place
        plan, filter_class = loaded.plan, loaded.filter_class
        options = filter_class.Options.model_validate(plan.options)
        self._who = f"node {model.names[node]}: {plan.label}"
        self._rounds = model.rounds
        self._batched = filter_class.batched
        self._listens = filter_class.needs != ()
        self._senders = {model.names[sender]: sender for sender in model.senders(node)}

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
        stepper = GeneratorStepper if uses_step(filter_class) else UpdateStepper
        self._inspector = Inspector(self._who, stepper.sent_by, trials, starts[0].x.shape)
        self._steppers: list[Stepper] = [
            stepper(self._call(first_step, filter_class, own, options, *start), self._by_sender_and_age)
            for own, start in zip(places, starts, strict=True)
        ]

    def begin(self, k: int, y: Array) -> FilterMessage:
        """The message of round 0. `y` is [trial, component]."""
        if self._gate:
            x = np.array([each.filter.x for each in self._steppers]).reshape(len(y), -1)
            P = np.array([each.filter.P for each in self._steppers]).reshape(*x.shape, -1)
            self.screened = self._call(k, self._gate.screen, k, x, P, y)
            y = self.screened.y
        readings = [y] if self._batched else y
        return self._joined(
            k, [self._fields(k, each.begin, k, own) for each, own in zip(self._steppers, readings, strict=True)]
        )

    def resume(self, k: int, packets: list[Packet]) -> FilterMessage:
        """From the packets of one round to the message of the next."""
        return self._joined(
            k, [self._fields(k, each.resume, self._own(packets, row)) for row, each in enumerate(self._steppers)]
        )

    def finish(self, k: int, packets: list[Packet], into: Estimate) -> None:
        """End the step with the last round's packets, and predict. The estimates go into arrays [trial, ...]."""
        for row, stepper in enumerate(self._steppers):
            own = into if self._batched else Estimate(into.x[row], into.P[row])
            self._finish_one(k, stepper, self._own(packets, row), own, row)

    def _finish_one(self, k: int, stepper: Stepper, packets: list[Packet], into: Estimate, row: int) -> None:
        filter = stepper.filter
        filter.x, P = self._inspector.estimate(k, stepper.method, self._call(k, stepper.end, packets), row)
        into.x[:] = filter.x
        if P is None:
            into.P[:] = np.nan
        else:
            into.P[:] = filter.P = P
        predicted = self._call(k, filter.predict, k)
        filter.x, next_P = self._inspector.estimate(k, "predict", predicted, row, P_counts=P is not None)
        if next_P is not None:
            filter.P = next_P

    def _own(self, packets: list[Packet], row: int) -> list[Packet]:
        """Those of the instance in this row."""
        if not self._listens:
            return []
        if self._batched:
            return packets
        return [_in_one_trial(packet, row) for packet in packets if packet.arrived[row]]

    def _by_sender_and_age(self, packet: Packet) -> tuple[int, int, int]:
        return self._senders[packet.sender], packet.sent, packet.round

    def _fields(self, k: int, function: Callable[..., Any], *arguments: Any) -> Fields | None:
        return self._inspector.fields(k, self._call(k, function, *arguments))

    def _joined(self, k: int, of_each_instance: list[Fields | None]) -> FilterMessage:
        if self._batched:
            return self._inspector.message_of_all_trials(k, of_each_instance[0])
        return self._inspector.message_of_each_trial(k, of_each_instance)

    def _call(self, k: int, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except TooManyYields:
            allowed = counted(self._rounds, "round")
            raise self._inspector.error(
                k, f"yielded {self._rounds + 1} times, but a step has {allowed}; raise network.rounds, or yield less"
            ) from None
        except ModelError as error:
            raise type(error)(f"{self._who} could not use the model: {error}") from None
        except (Exception, SystemExit) as error:  # noqa: BLE001 - the user's code may raise anything
            raise RunError(f"{self._who} raised at step {k}:\n{user_traceback(error)}") from None


def _in_one_trial(packet: Packet, trial: int) -> Packet:
    fields = {name: value[trial].copy() for name, value in packet.fields.items()}
    return replace(packet, fields=fields, arrived=_ARRIVED)
