"""Runs a Python filter over a block of trials. A filter that is written for one trial gets an instance for each."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from filterbed.filters.base import FilterContext, Packet, uses_step
from filterbed.filters.general_base import general_options
from filterbed.filters.loading import NodeFilter
from filterbed.filters.outlier_gate import gate_for
from filterbed.linalg import Array, for_each_trial
from filterbed.model.array_types import Estimate
from filterbed.nodes.runners.base import PacketBuffer, Runner
from filterbed.nodes.runners.return_checks import Fields, FilterMessage, is_finite
from filterbed.nodes.runners.steppers import GeneratorStepper, Stepper, UpdateStepper
from filterbed.nodes.runners.unbatched import SharedInformation, Unchanged, packets_of_each_trial, predicts_by_default


class PythonRunner(Runner):
    """Calls the filter in this process: one instance for all trials if it is batched, or else one for each."""

    def __init__(self, loaded: NodeFilter, place: FilterContext) -> None:
        model, node, first_step, trials, _ = place
        plan, filter_class = loaded.plan, loaded.filter_class
        stepper = GeneratorStepper if uses_step(filter_class) else UpdateStepper
        self._batched = filter_class.batched
        super().__init__(loaded, place, plan.label, stepper.sent_by, self._batched)
        options = filter_class.Options.model_validate(plan.options)
        self._gate = gate_for(model.sensor(node), general_options(options))

        x, P = self._first_prediction()
        if self._batched:
            starts = [Estimate(for_each_trial(x, len(trials)), for_each_trial(P, len(trials)))]
            places = [place]
        else:
            starts = [Estimate(x.copy(), P.copy()) for _ in trials]
            places = [place._replace(trials=range(trial, trial + 1)) for trial in trials]
        self._steppers: list[Stepper] = [
            stepper(self._call(first_step, filter_class, own, options, *start), PacketBuffer(self._senders))
            for own, start in zip(places, starts, strict=True)
        ]
        self._plant = model.plant
        self._shared_information: SharedInformation | None = None  # only where there are several instances
        if len(places) > 1:
            self._shared_information = SharedInformation(model.sensor(node))
            for each in self._steppers:
                each.filter._shared_information = self._shared_information.take

    def begin(self, k: int, y: Array) -> FilterMessage:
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
        return self._joined(k, [self._fields(k, each.resume, own) for each, own in self._with_their_own(packets)])

    def finish(self, k: int, packets: list[Packet], into: Estimate) -> None:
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
        filter.x, filter.P, has_P = self._accept_estimate(k, stepper.method, returned, row, into, filter.P)
        predicted = self._call(k, filter.predict, k)
        filter.x, next_P = self._inspector.estimate(k, "predict", predicted, row, P_counts=has_P)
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

    def _fields(self, k: int, function: Callable[..., Any], *arguments: Any) -> Fields | None:
        return self._inspector.fields(k, self._call(k, function, *arguments))

    def _joined(self, k: int, of_each_instance: list[Fields | None]) -> FilterMessage:
        if self._batched:
            return self._inspector.message_of_all_trials(k, of_each_instance[0])
        return self._inspector.message_of_each_trial(k, of_each_instance)
