"""Takes one instance of a filter through a step, a round at a time, in whichever of the two ways it is written.

In each step: `begin`, then `resume` after every round but the last, then `end`. Each is given the packets of the round
before. What they return is the filter's own, and not yet checked.
"""

from collections.abc import Generator
from typing import Any

from filterbed.filters.base import Filter, Packet
from filterbed.linalg import Array
from filterbed.nodes.runners.base import PacketBuffer
from filterbed.nodes.runners.return_checks import TooManyYields


class Stepper:
    # How errors name what the filter did.
    sent_by: str
    method: str

    def __init__(self, filter: Filter, buffer: PacketBuffer) -> None:
        self.filter = filter
        self._buffer = buffer

    def begin(self, k: int, y: Array) -> Any:
        """The message of round 0."""
        raise NotImplementedError

    def resume(self, packets: list[Packet]) -> Any:
        """The message of the next round."""
        raise NotImplementedError

    def end(self, packets: list[Packet]) -> Any:
        """The estimate."""
        raise NotImplementedError


class UpdateStepper(Stepper):
    """`message` goes out in round 0, and `update` gets all that has come by the last round."""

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
    """`step` yields a message for each round that it wants. What comes after it has returned waits for the next."""

    sent_by = "yielded from step()"
    method = "step"

    def begin(self, k: int, y: Array) -> Any:
        self._returned: Any = self.filter.step(k, y)  # with no yield in it, `step` is a plain method
        self._under_way: Generator[Any, Any, Any] | None = None
        if not isinstance(self._returned, Generator):
            return None
        self._under_way = self._returned
        return self._run_on(self._returned, None)

    def resume(self, packets: list[Packet]) -> Any:
        if self._under_way is None:
            self._buffer.hold(packets)
            return None
        return self._run_on(self._under_way, self._buffer.release(packets))

    def end(self, packets: list[Packet]) -> Any:
        self.resume(packets)
        if self._under_way is not None:
            raise TooManyYields
        return self._returned

    def _run_on(self, step: Generator[Any, Any, Any], packets: list[Packet] | None) -> Any:
        try:
            return step.send(packets)
        except StopIteration as stop:
            self._under_way = None
            self._returned = stop.value
            return None
