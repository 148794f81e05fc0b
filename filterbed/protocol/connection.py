"""A connection to the coordinator, which tells a refusal from silence."""

import os
import time

import zmq
from zmq.utils.monitor import recv_monitor_message

from filterbed.errors import InputError, RunError
from filterbed.protocol import codec
from filterbed.protocol.messages import Message, Refused
from filterbed.protocol.sockets import Sockets, split_address

_HANDSHAKE_FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)


class Caller:
    def __init__(self, sockets: Sockets, address: str) -> None:
        self._address = "tcp://{}:{}".format(*split_address(address))
        self.socket = sockets.client(zmq.DEALER)
        self.socket.routing_id = b"m" + os.urandom(8)
        events = _HANDSHAKE_FAILURES | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        self.monitor = self.socket.get_monitor_socket(events | zmq.EVENT_MONITOR_STOPPED)
        self.monitor.linger = 0
        self.socket.connect(self._address)
        self._poller = zmq.Poller()
        self._poller.register(self.socket, zmq.POLLIN)

    def send(self, message: Message) -> None:
        self.socket.send(codec.encode(message))

    def receive(self, timeout: float) -> Message | None:
        if not self._poller.poll(int(timeout * 1000)):
            return None
        message = codec.decode(self.socket.recv())
        if isinstance(message, Refused):
            raise InputError(f"the coordinator at {self._address} refused: {message.reason}")
        return message

    def connect(self, timeout: float) -> None:
        """Wait until the coordinator is there. It may start later than the caller."""
        deadline, failures = time.monotonic() + timeout, 0
        while (left := deadline - time.monotonic()) > 0:
            if not self.monitor.poll(int(min(left, 0.5) * 1000) + 1):
                continue
            event = recv_monitor_message(self.monitor)["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                return
            failures += bool(event & _HANDSHAKE_FAILURES)
            if failures >= 3 or event & (zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH):
                cause = "the key is wrong, or only one side has a key"
                raise InputError(f"the coordinator at {self._address} refused: {cause}")
        raise RunError(f"no coordinator answered at {self._address} within {timeout:g} s")
