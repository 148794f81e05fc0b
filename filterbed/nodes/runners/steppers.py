"""Takes one filter instance through a step, a round at a time, whether it defines `update` or `step`.

In each step: `begin`, then `resume` after every round but the last, then `end`. The last two take the packets of the
previous round. They return the filter's own values, not yet checked.
"""

from collections.abc import Generator
from typing import Any

from filterbed.filters.base import Filter, Packet
from filterbed.linalg import Array
from filterbed.nodes.runners.base import PacketBuffer
from filterbed.nodes.runners.return_checks import TooManyYields


class Stepper:
    """A common interface to the two ways of writing a filter."""

    # For error messages: how the filter sends, and which of its methods returns the estimate.
    sent_by: str
    method: str

    def __init__(self, filter: Filter, buffer: PacketBuffer) -> None:
        self.filter = filter
        self._buffer = buffer

    def begin(self, k: int, y: Array) -> Any:
        """Return the message of round 0."""
        raise NotImplementedError

    def resume(self, packets: list[Packet]) -> Any:
        """Return the message of the next round."""
        raise NotImplementedError

    def end(self, packets: list[Packet]) -> Any:
        """Return the estimate."""
        raise NotImplementedError


class UpdateStepper(Stepper):
    """Sends `message` in round 0, and calls `update` with the packets of all rounds."""

    sent_by = "returned from message()"
    method = "update"

    def begin(self, k: int, y: Array) -> Any:
        self._k, self._y = k, y
        return self.filter.message(k, y)

    def resume(self, packets: list[Packet]) -> None:
        self._buffer.hold(packets)

    def end(self, packets: list[Packet]) -> Any:
        return self.filter.update(self._k, self._y, self._buffer.release(packets))


class GeneratorStepper(Stepper):
    """Sends what `step` yields, one message per round. Packets after its return are held for the next step."""

    sent_by = "yielded from step()"
    method = "step"

    def begin(self, k: int, y: Array) -> Any:
        self._returned: Any = self.filter.step(k, y)  # with no yield in it, `step` is a plain method
        self._generator: Generator[Any, Any, Any] | None = None
        if not isinstance(self._returned, Generator):
            return None
        self._generator = self._returned
        return self._advance(self._returned, None)

    def resume(self, packets: list[Packet]) -> Any:
        if self._generator is None:
            self._buffer.hold(packets)
            return None
        return self._advance(self._generator, self._buffer.release(packets))

    def end(self, packets: list[Packet]) -> Any:
        self.resume(packets)
        if self._generator is not None:
            raise TooManyYields
        return self._returned

    def _advance(self, step: Generator[Any, Any, Any], packets: list[Packet] | None) -> Any:
        try:
            return step.send(packets)
        except StopIteration as stop:
            self._generator = None
            self._returned = stop.value
            return None
