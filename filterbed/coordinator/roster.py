"""The coordinator's socket, and the members that have joined through it."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import zmq
import zmq.asyncio

from filterbed.protocol import codec, messages
from filterbed.protocol.connection import LAUNCHED, LIFELINE
from filterbed.protocol.sockets import Sockets

_MAX_FRAMES = 10_000  # per drain of the socket, so that a flood cannot block the coordinator
_PROBES_AFTER_DISCONNECT = 4


@dataclass
class RosterEntry:
    """What the coordinator knows about a member's current process. A process that rejoins gets a new entry."""

    identity: bytes  # the ZeroMQ identity of its connection
    address: str  # of its inbox
    local_address: str = ""  # an IPC address of its inbox, for other launched members
    welcomed: bool = False
    ready: bool = False
    left: bool = False
    has_lifeline: bool = False
    heard_at: float = field(default_factory=time.monotonic)
    last_waiting_at: float = 0.0
    waiting_for: list[str] = field(default_factory=list)
    features: list[str] = field(default_factory=list)  # those of the plan's `needs` that it supports

    @property
    def is_launched(self) -> bool:
        """Whether this coordinator's launcher started it, as opposed to a user."""
        return self.identity.startswith(LAUNCHED)


def split_addresses(identity: bytes, given: str) -> tuple[str, str]:
    """Split the address in a `Join` into the TCP and the local one. Only a launched node may give both."""
    if not identity.startswith(LAUNCHED):
        return given, ""
    address, _, local_address = given.partition(" ")
    return address, local_address


class Received(NamedTuple):
    """A decoded message, and who sent it."""

    identity: bytes
    member: int | None  # None for a peer that has not joined
    message: messages.Message


class Roster:
    """Maps members to their connections, and sends and receives without blocking. Members are keyed by position."""

    def __init__(self, sockets: Sockets, host: str, port: int) -> None:
        self._socket, self.address = sockets.bind(zmq.ROUTER, host, port)
        self.address_from_here = self.address.replace("0.0.0.0", "127.0.0.1")
        self._socket.router_mandatory = True  # a send to a member whose connection has closed then fails
        self.joined: dict[int, RosterEntry] = {}
        self._member_by_identity: dict[bytes, int] = {}
        self._removed: set[bytes] = set()  # the identities of removed members
        self._disconnects = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self._disconnects.linger = 0
        self._probes_left = 0  # still to be made after the latest disconnect
        self.malformed = 0
        self.invalid_frames: list[tuple[int, codec.WrongFields]] = []  # the malformed frames that members sent

    async def wait(self, seconds: float) -> None:
        """Wait up to `seconds` for something to read. Only polling is awaited, so a cancellation loses no message."""
        poller = zmq.asyncio.Poller()
        poller.register(self._socket, zmq.POLLIN)
        await poller.poll(seconds * 1000)

    def received(self) -> Iterator[Received]:
        """Yield the queued messages. Malformed frames are counted. From a removed member, only `Join` passes."""
        for _ in range(_MAX_FRAMES):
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
                    self.invalid_frames.append((self._member_by_identity[identity], error))
                elif error.kind == "join":
                    self.answer(identity, messages.Refused(str(error)))
            except codec.Malformed:
                self.malformed += 1
            else:
                member = self._member_by_identity.get(identity)
                if member is not None:
                    self.joined[member].heard_at = time.monotonic()
                if identity not in self._removed or isinstance(message, messages.Join):
                    yield Received(identity, member, message)

    def answer(self, identity: bytes, message: messages.Message | bytes) -> bool:
        """Send a message or an encoded frame to any peer. Returns False if the connection has closed."""
        frame = message if isinstance(message, bytes) else codec.encode(message)
        try:
            self._socket.send_multipart([identity, frame], zmq.NOBLOCK)
        except zmq.Again:  # still connected, but not taking frames
            return True
        except zmq.ZMQError:
            return False
        return True

    def send(self, member: int, message: messages.Message | bytes) -> bool:
        """Send to a member. Returns False if it has not joined, or its connection has closed."""
        return member in self.joined and self.answer(self.joined[member].identity, message)

    def broadcast(self, message: messages.Message) -> list[int]:
        """Send to every member. Returns those whose connection has closed."""
        frame = codec.encode(message)
        return [member for member in self.joined if not self.send(member, frame)]

    def vanished(self) -> list[int]:
        """Return the members whose lifeline has closed: see `Connection.add_lifeline`.

        Only a send reveals which connection has closed, but sending suppresses TCP keep-alive. So the lifelines are
        probed only after some connection has closed, and then a few times, since ZeroMQ takes a moment to remove it.
        """
        while self._disconnects.poll(0):
            self._disconnects.recv_multipart()
            self._probes_left = _PROBES_AFTER_DISCONNECT
        if not self._probes_left:
            return []
        self._probes_left -= 1
        return [
            member
            for member, entry in self.joined.items()
            if entry.has_lifeline and not self._probe_lifeline(entry.identity)
        ]

    def _probe_lifeline(self, identity: bytes) -> bool:
        return self.answer(LIFELINE + identity, b"")

    def add(self, member: int, identity: bytes, address: str) -> None:
        self.remove(member)
        self.joined[member] = RosterEntry(
            identity, *split_addresses(identity, address), has_lifeline=self._probe_lifeline(identity)
        )
        self._removed.discard(identity)
        self._member_by_identity[identity] = member

    def remove(self, member: int) -> None:
        if entry := self.joined.pop(member, None):
            del self._member_by_identity[entry.identity]
            self._removed.add(entry.identity)

    def close(self) -> None:
        self._socket.disable_monitor()
        self._socket.close(linger=500)
