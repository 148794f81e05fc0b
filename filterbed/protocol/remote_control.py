"""Controls a running coordinator from outside. Each request opens its own connection, so any thread may make one."""

from dataclasses import dataclass
from typing import Any

from filterbed.errors import InputError, RunError
from filterbed.protocol import codec, messages
from filterbed.protocol.connection import Connection
from filterbed.protocol.sockets import Security, Sockets

_TIMEOUT = 5.0  # seconds

Answer = dict[str, Any]


@dataclass(frozen=True)
class Remote:
    """A client of a coordinator. A request raises InputError if it is refused, and RunError if there is no answer."""

    address: str
    security: Security

    def inject(self, fault: Any, duration: Any = None) -> Answer:
        return self._request({"action": "inject", "fault": fault, "duration": duration})

    def heal(self, number: Any = None) -> Answer:
        return self._request({"action": "heal", "number": number})

    def status(self) -> Answer:
        return self._request({"action": "status"})

    def _request(self, request: dict[str, Any]) -> Answer:
        message = messages.Steer(messages.VERSION, request)
        try:
            codec.decode(codec.encode(message))
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"a request may contain only values that a scenario file allows: {error}") from None
        sockets = Sockets(self.security)
        try:
            connection = Connection(sockets, self.address)
            connection.await_coordinator(_TIMEOUT)
            connection.send(message)
            reply = connection.receive(_TIMEOUT)
        finally:
            sockets.close()
        if not isinstance(reply, messages.Steered):
            raise RunError(
                f"the coordinator at {self.address} did not answer within {_TIMEOUT:g} s. If it is paused, it will "
                "still act on this; if it is of an older version, use that version's `filterbed inject`"
            )
        if "refused" in reply.answer:
            raise InputError(str(reply.answer["refused"]))
        return reply.answer
