"""Floods the readings of a window, as `relay` does, and fuses what is older by covariance intersection.

With f the window's first step, a node sends its prediction xⱼ, Pⱼ of step f and all readings that it knows from f on.
It merges the readings that it hears, in every round. A late sender's prediction is brought up to f with that sender's
readings. Then, over the node itself and those that it has heard:

    wⱼ ∝ 1 / tr Pⱼ, adding up to 1
    prediction(f):  P = (Σ wⱼ Pⱼ⁻¹)⁻¹,  x = P Σ wⱼ Pⱼ⁻¹ xⱼ
    for j = f, ..., k:    estimate(j), prediction(j + 1) = filter(prediction(j), the known readings of step j)

The predictions hold no reading of the window, so nothing counts twice.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from filterbed.filters import relay
from filterbed.filters.base import Packet, Rounds
from filterbed.filters.general_base import GeneralFilter, GeneralOptions
from filterbed.filters.numerics.fusion import Predictions, intersect
from filterbed.filters.numerics.window import Window, window_refusal
from filterbed.filters.numerics.window_budget import Budget, what_the_links_carry
from filterbed.filters.received_covariances import packets_may_be_altered, with_a_sound_covariance
from filterbed.inputs import values
from filterbed.linalg import NEGLIGIBLE, Array, for_each_trial, stack, trace
from filterbed.model.array_types import Estimate
from filterbed.model.model import Model

_MOST_STEPS_BEHIND = 100  # an older prediction is not worth bringing up


def _message(first: Estimate | None, readings: Array) -> dict[str, Array]:
    """The prediction goes out in round 0 alone."""
    if first is None:
        return {"readings": readings}
    return {"first_x": first.x, "first_P": first.P, "readings": readings}


class Hybrid(GeneralFilter):
    """Floods as many recent readings as the links carry, and fuses the rest by intersection; a good choice anywhere."""

    class Options(GeneralOptions):
        window: Annotated[values.Count, Field(le=10_000)] | None = None
        """How many steps a reading is passed on; by default as for `relay`, or as many as the links can carry."""

    sends = needs = ("first_x", "first_P", "readings")
    _guaranteed_under = relay.GUARANTEED_UNDER

    @classmethod
    def _refusal(cls, model: Model, node: int) -> str | None:
        return window_refusal(model, node)

    def setup(self) -> None:
        model, node, start, *_ = self._place
        self._budget = Budget(self.options.window, self.rounds)
        if self.options.window is None:
            self._budget = what_the_links_carry(model, _message)
        self._window = Window(self._place, self._budget.window, self.rounds, self._linearises_unscented)
        self._alike = {name for name in self.neighbours if self.states_of(name) == self.states_of(self.name)}

        x, P = model.start(node)
        for k in range(start):  # after a crash, the window reaches back to steps of which it knows only the model
            if k > start - self._budget.window:
                self._window.predictions.append(Estimate(*(for_each_trial(part, len(self.x)) for part in (x, P))))
            x, P = self.plant.predict(k, x, P)

    def step(self, k: int, y: Array) -> Rounds:
        window = self._window
        window.advance(Estimate(self.x, self.P), y)
        with_predictions = []
        oldest_news = 0
        for round in range(self.rounds):
            message = _message(window.predictions[0] if round == 0 else None, window.readings)
            packets = yield message if round < self._budget.rounds else None
            oldest_news = max(oldest_news, window.learn(k, packets, "readings"))
            with_predictions += [packet for packet in packets if packet.round == 0 and not packet.repeat]

        age = len(window.predictions) - 1  # of the first step
        if fused := self._fused(k - age, window.predictions[0], with_predictions):
            window.predictions[0] = fused
            oldest_news = age
        estimate, self._next = window.filter_again(k, oldest_news)
        return estimate

    def predict(self, k: int) -> Estimate:
        return self._next

    def _fused(self, first: int, own: Estimate, packets: list[Packet]) -> Estimate | None:
        """The prediction of the first step; None if no neighbour's differs from the node's own."""
        packets = [packet for packet in packets if packet.sender in self._alike]
        if packets_may_be_altered(self._place.model):
            packets = [with_a_sound_covariance(packet, "first_P", own.P) for packet in packets]
        by_sender: dict[str, list[Packet]] = {}
        for packet in sorted(packets, key=lambda packet: (packet.sender, packet.sent)):
            if 0 <= first - _first_step_of(packet) <= _MOST_STEPS_BEHIND:
                by_sender.setdefault(packet.sender, []).append(packet)
        heard = [self._brought_up(first, own, theirs) for theirs in by_sender.values()]
        if all(np.array_equal(x, own.x) and np.array_equal(P, own.P) for x, P, _ in heard):
            return None

        x = stack([own.x, *(own.x + self.plant.difference(each.x, own.x) for each in heard)])
        P = stack([own.P, *(each.P for each in heard)])
        w = np.array([np.ones(len(own.x)), *(each.weights for each in heard)]) / (trace(P) + NEGLIGIBLE)
        return intersect(own.x, Predictions(x, P, w / w.sum(axis=0)))

    def _brought_up(self, first: int, own: Estimate, packets: list[Packet]) -> Predictions:
        """One sender's newest prediction in each trial, as one of the first step. Its weight is 1, or 0 for none."""
        x, P = own.x.copy("K"), own.P.copy("K")  # harmless fillers
        told = np.full(packets[0]["readings"].shape, np.nan)  # [trial, step of its window, component]
        length = told.shape[1]
        sent, at = np.zeros(len(x), int), np.full(len(x), first)  # `at` is the step that x and P are of
        heard = np.zeros(len(x), bool)
        for packet in packets:  # newer ones overwrite older ones
            arrived = packet.arrived
            x[arrived], P[arrived] = packet["first_x"][arrived], packet["first_P"][arrived]
            told[arrived] = packet["readings"][arrived]
            sent[arrived], at[arrived] = packet.sent, _first_step_of(packet)
            heard |= arrived

        their_filter = self._window.filter_of(packets[0].sender, length)
        for step in range(at.min(), first):
            behind = np.flatnonzero(at <= step)
            rows = step - sent[behind] + length - 1
            y = np.where((rows < length)[:, None], told[behind, rows.clip(max=length - 1)], np.nan)
            x[behind], P[behind] = their_filter.step(step, Estimate(x[behind], P[behind]), y).prediction
        return Predictions(x, P, heard)


def _first_step_of(packet: Packet) -> int:
    length: int = packet["readings"].shape[1]
    return max(packet.sent - length + 1, 0)
