"""The coordinator's socket, and who is on the other end of it. A member is known by its position."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import zmq
import zmq.asyncio

from filterbed.protocol import codec, messages
from filterbed.protocol.connection import LAUNCHED, LIFELINE
from filterbed.protocol.sockets import Sockets

_MOST_FRAMES = 10_000  # in one look at the socket, so that a flood cannot hold the coordinator
_LOOKS_AFTER_A_CLOSING = 4


@dataclass
class Seat:
    """The place of one member in the run, and the process that holds it now."""

    identity: bytes  # ZeroMQ's, of its connection
    address: str  # of its inbox
    local_address: str = ""  # of the same, for other launched members
    welcomed: bool = False
    ready: bool = False
    left: bool = False
    has_a_lifeline: bool = False
    heard_at: float = field(default_factory=time.monotonic)
    said_waiting_at: float = 0.0
    waiting_for: list[str] = field(default_factory=list)
    features: list[str] = field(default_factory=list)  # those of the plan's needs that it knows

    @property
    def is_launched(self) -> bool:
        """By this coordinator's launcher, as opposed to by hand."""
        return self.identity.startswith(LAUNCHED)


def addresses_of(identity: bytes, given: str) -> tuple[str, str]:
    """Those of a `Seat`, from a `join`. A launched node may give both, with a space between."""
    if not identity.startswith(LAUNCHED):
        return given, ""
    address, _, local_address = given.partition(" ")
    return address, local_address


class Received(NamedTuple):
    identity: bytes
    member: int | None  # None for a peer with no seat
    message: messages.Message


class Roster:
    def __init__(self, sockets: Sockets, host: str, port: int) -> None:
        self._socket, self.address = sockets.bind(zmq.ROUTER, host, port)
        self.address_from_here = self.address.replace("0.0.0.0", "127.0.0.1")
        self._socket.router_mandatory = True  # a send to a member whose connection has closed then fails
        self.seats: dict[int, Seat] = {}
        self._member_by_identity: dict[bytes, int] = {}
        self._former: set[bytes] = set()  # the identities of those who have lost their seat
        self._closings = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self._closings.linger = 0
        self._looks_at_lifelines = 0  # that are still to be taken
        self.malformed = 0
        self.misfits: list[tuple[int, codec.WrongFields]] = []  # those of the malformed frames that a member has sent

    async def wait(self, seconds: float) -> None:
        """Until there is something to read. Only polling is awaited, so a cancellation loses no message."""
        poller = zmq.asyncio.Poller()
        poller.register(self._socket, zmq.POLLIN)
        await poller.poll(seconds * 1000)

    def received(self) -> Iterator[Received]:
        """The messages that are there."""
        for _ in range(_MOST_FRAMES):
            try:
                envelope, *frames = self._socket.recv_multipart(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                return
            identity = envelope.bytes
            try:
                if len(frames) != 1:
                    raise codec.Malformed("several frames")
                message = codec.decode(frames[0].buffer)
            except codec.WrongVersion as error:
                self.answer(identity, messages.Refused(str(error)))
            except codec.WrongFields as error:
                self.malformed += 1
                if identity in self._member_by_identity:
                    self.misfits.append((self._member_by_identity[identity], error))
                elif error.kind == "join":
                    self.answer(identity, messages.Refused(str(error)))
            except codec.Malformed:
                self.malformed += 1
            else:
                member = self._member_by_identity.get(identity)
                if member is not None:
                    self.seats[member].heard_at = time.monotonic()
                if identity not in self._former or isinstance(message, messages.Join):
                    yield Received(identity, member, message)

    def answer(self, identity: bytes, message: messages.Message | bytes) -> bool:
        """Send a message, or a frame that is encoded already. False if the connection has closed."""
        frame = message if isinstance(message, bytes) else codec.encode(message)
        try:
            self._socket.send_multipart([identity, frame], zmq.NOBLOCK)
        except zmq.Again:  # still connected, but not taking frames
            return True
        except zmq.ZMQError:
            return False
        return True

    def send(self, member: int, message: messages.Message | bytes) -> bool:
        """False if its seat is empty, or its connection has closed."""
        return member in self.seats and self.answer(self.seats[member].identity, message)

    def broadcast(self, message: messages.Message) -> list[int]:
        """Returns the members whose connection has closed."""
        frame = codec.encode(message)
        return [member for member in self.seats if not self.send(member, frame)]

    def vanished(self) -> list[int]:
        """The members whose lifeline has ended: see `Connection.add_lifeline`.

        Only a send tells which connection has closed, and it keeps TCP's keep-alive from running. So the lifelines are
        tried only after some connection has closed, and then a few times, since ZeroMQ takes a moment to forget it.
        """
        while self._closings.poll(0):
            self._closings.recv_multipart()
            self._looks_at_lifelines = _LOOKS_AFTER_A_CLOSING
        if not self._looks_at_lifelines:
            return []
        self._looks_at_lifelines -= 1
        return [member for member, seat in self.seats.items() if seat.has_a_lifeline and not self._tug(seat.identity)]

    def _tug(self, identity: bytes) -> bool:
        return self.answer(LIFELINE + identity, b"")

    def seat(self, member: int, identity: bytes, address: str) -> None:
        self.unseat(member)
        self.seats[member] = Seat(identity, *addresses_of(identity, address), has_a_lifeline=self._tug(identity))
        self._former.discard(identity)
        self._member_by_identity[identity] = member

    def unseat(self, member: int) -> None:
        if seat := self.seats.pop(member, None):
            del self._member_by_identity[seat.identity]
            self._former.add(seat.identity)

    def close(self) -> None:
        self._socket.disable_monitor()
        self._socket.close(linger=500)
