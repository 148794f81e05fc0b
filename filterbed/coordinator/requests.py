"""Answers those who steer a run from outside, in the form in which they have asked."""

from typing import Any, Protocol

from filterbed.coordinator.status import RunStatus
from filterbed.coordinator.steering import Change
from filterbed.errors import InputError
from filterbed.protocol import messages


class Steerable(Protocol):
    def status(self) -> RunStatus: ...

    def steer(self, request: dict[str, Any]) -> Change: ...


def reply_to(message: messages.Steer | messages.Inject, run: Steerable) -> messages.Message:
    if isinstance(message, messages.Steer):
        return messages.Steered(_answer(message.request, run))
    request: dict[str, Any] = {"action": "inject", "fault": message.fault, "duration": message.steps or None}
    if message.fault.get("kind") == "heal":
        request = {"action": "heal"}
    answer = _answer(request, run)
    if "refused" in answer:
        return messages.Refused(answer["refused"])
    return messages.Injected(answer["step"], answer["label"])


def _answer(request: dict[str, Any], run: Steerable) -> dict[str, Any]:
    if request.get("action") == "status":
        return run.status()
    try:
        return run.steer(request)._asdict()
    except InputError as error:
        return {"refused": str(error)}
