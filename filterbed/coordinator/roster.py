"""The coordinator's socket, and who is on the other end of it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import zmq
import zmq.asyncio

from filterbed.protocol import codec, messages
from filterbed.protocol.sockets import Sockets

PLANT = -1  # members are known by their position among the nodes, or by this


@dataclass
class Seat:
    identity: bytes
    address: str
    welcomed: bool = False
    ready: bool = False
    left: bool = False
    idle_at: float = 0.0
    waiting_for: list[str] = field(default_factory=list)


class Roster:
    def __init__(self, sockets: Sockets, host: str, port: int) -> None:
        self._socket, self.address = sockets.bind(zmq.ROUTER, host, port)
        self._socket.router_mandatory = True  # a send to a member whose connection has closed then fails
        self.seats: dict[int, Seat] = {}
        self._members: dict[bytes, int] = {}
        self.malformed = 0

    async def wait(self, seconds: float) -> None:
        """Until there is something to read. Only polling is awaited, so a cancellation loses no message."""
        poller = zmq.asyncio.Poller()
        poller.register(self._socket, zmq.POLLIN)
        await poller.poll(seconds * 1000)

    def received(self, most: int = 10_000) -> Iterator[tuple[bytes, int | None, messages.Message]]:
        """Each message that is there, with its sender's identity and, for a member, its position."""
        for _ in range(most):
            try:
                identity, *frames = self._socket.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                return
            try:
                if len(frames) != 1:
                    raise codec.Malformed("several frames")
                message = codec.decode(frames[0])
            except codec.WrongVersion as error:
                self.answer(identity, messages.Refused(str(error)))
            except codec.Malformed:
                self.malformed += 1
            else:
                yield identity, self._members.get(identity), message

    def answer(self, identity: bytes, message: messages.Message | bytes) -> bool:
        """False if the connection has closed."""
        try:
            frame = message if isinstance(message, bytes) else codec.encode(message)
            self._socket.send_multipart([identity, frame], zmq.NOBLOCK)
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                return isinstance(error, zmq.Again)
            return False
        return True

    def send(self, member: int, message: messages.Message | bytes) -> bool:
        return member in self.seats and self.answer(self.seats[member].identity, message)

    def broadcast(self, message: messages.Message) -> list[int]:
        """Returns the members whose connection has closed."""
        frame = codec.encode(message)
        return [member for member in self.seats if not self.send(member, frame)]

    def seat(self, member: int, identity: bytes, address: str) -> None:
        self.unseat(member)
        self.seats[member], self._members[identity] = Seat(identity, address), member

    def unseat(self, member: int) -> None:
        if seat := self.seats.pop(member, None):
            del self._members[seat.identity]

    def close(self) -> None:
        self._socket.close(linger=500)
