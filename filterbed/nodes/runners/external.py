"""Runs an external filter over a block of trials, all of which one child process serves."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from filterbed.diagnostics import Code, Diagnostic
from filterbed.errors import InputError, ModelError, RunError, brief
from filterbed.filters.base import FilterContext, Packet
from filterbed.filters.external.client import Answer, ExternalClient
from filterbed.filters.external.files import changed_since
from filterbed.filters.external.language import Request
from filterbed.filters.external.process import ExternalFilterError
from filterbed.filters.loading import NodeFilter
from filterbed.filters.logged_values import LoggedValues
from filterbed.linalg import Array, for_each_trial
from filterbed.model.array_types import Estimate
from filterbed.model.model import Model
from filterbed.nodes.runners.base import PacketBuffer, Runner
from filterbed.nodes.runners.external_requests import Evaluator, ForOneTrial, packets_of_one_trial
from filterbed.nodes.runners.return_checks import NO_MESSAGE, Fields, FilterMessage
from filterbed.nodes.telemetry import TelemetryBuffer
from filterbed.protocol.messages import Notice
from filterbed.randomness import whole_number

STEPS_WATCHED = 10

_USUAL_DIGITS = 6  # of printf's %g and %f, and of C++ streams
_ENOUGH_NUMBERS = 8


class ExternalRunner(Runner):
    """Sends the filter's process one request for each trial in each call, and predicts on its behalf."""

    def __init__(self, loaded: NodeFilter, place: FilterContext, telemetry: TelemetryBuffer) -> None:
        model, node, first_step, trials, _ = place
        self._loaded = loaded
        self._conversation = loaded.conversation(model.names[node])
        self._telemetry = telemetry
        self._label = f"`{loaded.plan.label}`" if loaded.plan.is_a_command else loaded.plan.label
        super().__init__(loaded, place, self._label, "sent", batched=False)
        self._round = 0
        self._buffer = PacketBuffer(self._senders)
        self._about_the_step: list[ForOneTrial] = []
        self._early_estimates: list[Array] = []
        self._trials_interfere = False
        self._shadow: ExternalClient | None = None  # a second process, which gets one trial alone

        x, P = self._first_prediction()
        with self._naming(first_step):
            self._evaluator = Evaluator(place, None, for_each_trial(x, len(trials)), for_each_trial(P, len(trials)))
        with self._naming(first_step, "(in its setup) "):
            self._set_up()

    def begin(self, k: int, y: Array) -> FilterMessage:
        self._round = 0
        with self._naming(k):
            self._about_the_step = self._evaluator.about_the_step(k, y)
            return self._message(k, [], is_the_first_call=True)

    def resume(self, k: int, packets: list[Packet]) -> FilterMessage:
        self._round += 1
        if not self._conversation.wants_rounds:
            self._buffer.hold(packets)
            return NO_MESSAGE
        with self._naming(k):
            return self._message(k, packets)

    def finish(self, k: int, packets: list[Packet], into: Estimate) -> None:
        evaluator = self._evaluator
        with self._naming(k):
            x, P = np.empty_like(into.x), np.array(evaluator.P)
            for row, answer in enumerate(self._request("update", k, packets)):
                with _reading('"x" and "P"', [answer["x"], answer["P"]]):
                    returned = self._conversation.language.estimate(answer["x"], answer["P"])
                own = Estimate(into.x[row], into.P[row])
                x[row], P[row], _ = self._accept_estimate(k, "update", returned, row, own, P[row])
            evaluator.x, evaluator.P = x, P
            self._watch_the_start(k, evaluator.x)
            evaluator.move_on(k)

    def _set_up(self) -> None:
        model, node, first_step, trials, _ = self._context
        plan = self._loaded.plan
        about_the_node = self._evaluator.about_the_node(self._context)
        self._conversation.set_up(about_the_node)
        if changed := changed_since(plan, plan.code):
            self._telemetry.notice(
                Code.CODE_CHANGED, f"{self._label} is not the code that was read at the start: {brief(changed)} differs"
            )
        if model.rounds > 1 and not self._conversation.wants_rounds:
            self._telemetry.notice(
                Code.UNUSED_ROUNDS,
                f"{self._label} sends once in a step, and makes no use of network.rounds",
                "network.rounds",
            )

        first_of_its_kind = next(each for each in model.nodes if model.plan.nodes[each].filter.kind == plan.kind)
        if node == first_of_its_kind and len(trials) > 1 and trials.start == first_step == 0:
            self._shadow = self._loaded.conversation(None)
            self._shadow.set_up(about_the_node)

    def _message(self, k: int, packets: list[Packet], is_the_first_call: bool = False) -> FilterMessage:
        answers = self._request("message", k, packets, is_the_first_call)
        return self._inspector.message_of_each_trial(k, [self._fields(answer, "send") for answer in answers])

    def _request(self, call: str, k: int, packets: list[Packet], is_the_first_call: bool = False) -> list[Answer]:
        """In every trial, with the packets that have come since the last call."""
        model, node, _, trials, _ = self._context
        packets = self._buffer.release(packets)
        if not self._listens:
            packets = []
        needs_the_model = is_the_first_call or not self._conversation.language.remembers_the_step
        requests = [
            {
                "call": call,
                "trial": row,
                "round": self._round,
                "seed": whole_number(model.seed, "filter", model.names[node], trial, k, self._round, call),
                **(self._about_the_step[row] if needs_the_model else {}),
                "packets": packets_of_one_trial(packets, row),
            }
            for row, trial in enumerate(trials)
        ]
        answers = self._conversation.ask(requests)
        middle = (len(trials) - 1) // 2  # shared memory may well be right for the first to write it, or the last
        if self._shadow and answers_otherwise(self._shadow, requests[middle], answers[middle]):
            self._end_the_shadow()
            self._trials_interfere = True
        for trial, answer in zip(trials, answers, strict=True):
            for name, value in (self._fields(answer, "log") or {}).items():
                try:
                    self.logged_values.write(range(trial, trial + 1), name, value)
                except ValueError as error:
                    raise ExternalFilterError(f"could not log: {error}") from None
        return answers

    def _fields(self, answer: Answer, key: str) -> Fields | None:
        fields: Any = answer.get(key)
        if fields is None:
            return None
        if not isinstance(fields, dict):
            raise ExternalFilterError(f'gave a "{key}" that is neither null nor an object')
        arrays = {}
        for name, value in fields.items():
            with _reading(f'"{name}" in "{key}"', value):
                arrays[name] = self._conversation.language.field(name, value)
        return arrays

    def _watch_the_start(self, k: int, x: Array) -> None:
        if k < STEPS_WATCHED:
            self._early_estimates.append(x)
        if k == min(STEPS_WATCHED, self._context.model.steps) - 1:
            self._end_the_shadow()
            if self._trials_interfere:
                self._telemetry.notice(
                    Code.TRIAL_LEAK,
                    f"{self._label} answers otherwise when it gets one trial alone, so its results may be wrong: it "
                    'shares its memory between trials, or draws random numbers that do not follow "seed"',
                )
            if look_rounded(np.array(self._early_estimates)):
                self._telemetry.notice(
                    Code.ROUNDED_OUTPUT, f"{self._label} seems to round its answers to 6 digits; print them with %.17g"
                )

    def _end_the_shadow(self) -> None:
        if self._shadow:
            self._shadow.close(gently=False)
            self._shadow = None

    @contextlib.contextmanager
    def _naming(self, k: int, when: str = "") -> Iterator[None]:
        try:
            yield
        except ExternalFilterError as error:
            raise self._inspector.error(k, f"{when}{error}") from None
        except ModelError as error:
            raise self._model_error(error) from None


def try_external_filters(model: Model) -> list[Diagnostic]:
    """Start each and set it up, for one of its nodes. Returns what a run would say by then, or raises InputError."""
    telemetry = TelemetryBuffer()
    one_node_of_each = {repr(node.filter): i for i, node in enumerate(model.plan.nodes) if node.filter.is_external}
    for node in one_node_of_each.values():
        place = FilterContext(model.seen_by(node), node, 0, range(1), LoggedValues(model.plan, range(1)))
        with contextlib.closing(NodeFilter(model.plan.nodes[node].filter)) as loaded:
            try:
                ExternalRunner(loaded, place, telemetry)
            except RunError as error:
                raise InputError(str(error)) from None
    return [Diagnostic.from_tagged(each.text) for each in telemetry.take() if isinstance(each, Notice)]


@contextlib.contextmanager
def _reading(what: str, given: Any) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, KeyError):
        raise ExternalFilterError(
            f"must give {what} as numbers, in lists and rows of one length, not as {json.dumps(given):.100}"
        ) from None


def answers_otherwise(second: ExternalClient, request: Request, answer: Answer) -> bool:
    try:
        (own,) = second.ask([request])
    except ExternalFilterError:
        return True
    return repr(sorted(own.items())) != repr(sorted(answer.items()))  # by which NaN equals NaN


def look_rounded(numbers: Array) -> bool:
    """Whether there are enough that are not whole, and all of those end after six digits."""
    fractional = np.unique(numbers[np.isfinite(numbers) & (numbers != np.round(numbers))]).tolist()
    formats = (f".{_USUAL_DIGITS}g", f".{_USUAL_DIGITS}f", f".{_USUAL_DIGITS}e")
    is_short = [all(float(format(number, spec)) == number for number in fractional) for spec in formats]
    return len(fractional) >= _ENOUGH_NUMBERS and any(is_short)
