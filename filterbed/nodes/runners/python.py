"""Runs a node's filter over a block of trials. One that is written for one trial gets an instance for each.

In each step: `begin`, then `resume` for every further round, then `finish`.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from filterbed.errors import ModelError, RunError, counted
from filterbed.filters.base import FilterContext, Packet, uses_step
from filterbed.filters.general_base import general_options
from filterbed.filters.loading import NodeFilter
from filterbed.filters.outlier_gate import GateCounts, gate_for
from filterbed.linalg import Array, for_each_trial
from filterbed.model.array_types import Estimate
from filterbed.nodes.runners.return_checks import Fields, FilterMessage, Inspector, is_finite
from filterbed.nodes.runners.steppers import GeneratorStepper, Stepper, TooManyYields, UpdateStepper
from filterbed.nodes.runners.unbatched import SharedInformation, Unchanged, packets_of_each_trial, predicts_by_default
from filterbed.usercode.program import user_traceback


class PythonRunner:
    def __init__(self, loaded: NodeFilter, place: FilterContext) -> None:
        model, node, first_step, trials, self.logged_values = place
        plan, filter_class = loaded.plan, loaded.filter_class
        options = filter_class.Options.model_validate(plan.options)
        self._who = f"node {model.names[node]}: {plan.label}"
        self._rounds = model.rounds
        self._batched = filter_class.batched
        self._listens = filter_class.needs != ()
        self._senders = {model.names[sender]: sender for sender in model.senders(node)}

        self._gate = gate_for(model.sensor(node), general_options(options))
        self.gate_counts: GateCounts | None = None  # the latest reading, if there is a gate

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
        self._plant = model.plant
        self._shared_information: SharedInformation | None = None  # only where there are several instances
        if len(places) > 1:
            self._shared_information = SharedInformation(model.sensor(node))
            for each in self._steppers:
                each.filter._shared_information = self._shared_information.take

    def begin(self, k: int, y: Array) -> FilterMessage:
        """The message of round 0. `y` is [trial, component]."""
        if self._gate:
            x = np.array([each.filter.x for each in self._steppers]).reshape(len(y), -1)
            P = np.array([each.filter.P for each in self._steppers]).reshape(*x.shape, -1)
            self.gate_counts = self._call(k, self._gate.screen, k, x, P, y)
            y = self.gate_counts.y
        if self._shared_information:
            self._shared_information.open(k, [each.filter for each in self._steppers], y)
        readings = [y] if self._batched else y
        return self._joined(
            k, [self._fields(k, each.begin, k, own) for each, own in zip(self._steppers, readings, strict=True)]
        )

    def resume(self, k: int, packets: list[Packet]) -> FilterMessage:
        """From the packets of one round to the message of the next."""
        return self._joined(k, [self._fields(k, each.resume, own) for each, own in self._with_their_own(packets)])

    def finish(self, k: int, packets: list[Packet], into: Estimate) -> None:
        """End the step with the last round's packets, and predict. The estimates go into arrays [trial, ...]."""
        if self._shared_information:
            self._finish_side_by_side(k, packets, into)
            self._shared_information.close()
        else:
            [(stepper, own)] = self._with_their_own(packets)
            if not self._batched:
                into = Estimate(into.x[0], into.P[0])
            self._conclude(k, 0, self._call(k, stepper.end, own), into)

    def _conclude(self, k: int, row: int, returned: Any, into: Estimate) -> None:
        """Take the estimate that the instance in this row has returned, and have it predict."""
        stepper = self._steppers[row]
        filter = stepper.filter
        filter.x, P = self._inspector.estimate(k, stepper.method, returned, row)
        into.x[:] = filter.x
        if P is None:
            into.P[:] = np.nan
        else:
            into.P[:] = filter.P = P
        predicted = self._call(k, filter.predict, k)
        filter.x, next_P = self._inspector.estimate(k, "predict", predicted, row, P_counts=P is not None)
        if next_P is not None:
            filter.P = next_P

    def _finish_side_by_side(self, k: int, packets: list[Packet], into: Estimate) -> None:
        """As `_conclude` for every instance. Those that return a P and predict by default are concluded together."""
        all_x, all_P = into
        unchanged = Unchanged(self._plant)
        rows = []
        for row, (stepper, own) in enumerate(self._with_their_own(packets)):
            x, P = self._inspector.pair(k, stepper.method, self._call(k, stepper.end, own))
            if P is not None and predicts_by_default(stepper.filter) and unchanged.holds_for(stepper.filter.plant):
                all_x[row], all_P[row] = x, P
                rows.append(row)
            else:
                self._conclude(k, row, (x, P), Estimate(all_x[row], all_P[row]))
        if not rows:
            return
        estimates = Estimate(all_x[rows], all_P[rows])
        if predictions := self._predicted_together(k, estimates):
            for row, x, P in zip(rows, *predictions, strict=True):
                filter = self._steppers[row].filter
                filter.x, filter.P = x, P
        else:  # one by one, which names the trial at fault
            for row, x, P in zip(rows, *estimates, strict=True):
                self._conclude(k, row, (x, P), Estimate(all_x[row], all_P[row]))

    def _predicted_together(self, k: int, estimates: Estimate) -> Estimate | None:
        """None if anything is amiss in any trial."""
        if not is_finite(*estimates):
            return None
        try:
            x, P = self._plant.predict(k, *estimates, self._steppers[0].filter._linearises_unscented)
        except Exception:  # noqa: BLE001 - the trial that causes it meets it again alone
            return None
        return Estimate(x.copy(), P.copy()) if is_finite(x, P) else None  # each trial's entries now lie together

    def _with_their_own(self, packets: list[Packet]) -> Iterable[tuple[Stepper, list[Packet]]]:
        if not self._listens:
            packets = []
        if self._batched:
            return [(self._steppers[0], packets)]
        return zip(self._steppers, packets_of_each_trial(packets, len(self._steppers)), strict=True)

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
