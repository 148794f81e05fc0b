"""ZeroMQ sockets that never drop silently and never hang at exit, and the key that guards them."""

import hashlib
import ipaddress
import os
import re
import socket
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import zmq
from zmq.utils import z85

from filterbed.errors import InputError
from filterbed.protocol.authenticator import Authenticator
from filterbed.protocol.codec import MAX_FRAME, encode_large
from filterbed.protocol.messages import Message

Socket = zmq.Socket[bytes]

DEFAULT_PORT = 5555
KEY_VARIABLE = "FILTERBED_KEY"
_SHORTEST_KEY = 16
_HOST_ALIASES = {"*": "0.0.0.0", "localhost": "127.0.0.1"}


class HostAndPort(NamedTuple):
    host: str
    port: int


def split_address(address: str) -> HostAndPort:
    """`host`, `host:port` or `tcp://host:port`. Port 0 is any free port."""
    found = re.fullmatch(r"(?:tcp://)?(?P<host>[A-Za-z0-9][\w.-]{0,250}|\*)(?::(?P<port>\d{1,5}))?", address.strip())
    if not found or int(found["port"] or 0) > 65535:
        raise InputError(f"'{address}' is not an address; write HOST:PORT with a name or an IPv4 address")
    host = _HOST_ALIASES.get(found["host"], found["host"])
    return HostAndPort(host, int(found["port"] or DEFAULT_PORT))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def route_to(host: str, port: int) -> str:
    """This machine's address on the way to a host. It sends nothing. Raises OSError if there is no way."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((host, port))
        return str(probe.getsockname()[0])


def send_large(sender: Socket, message: Message) -> None:
    """Slower than a plain send for a small message, and quicker for a large one."""
    sender.send(encode_large(message), copy=False)


def bind_locally_too(server: Socket) -> str:
    """A second address that is cheaper than TCP, or "" where there is none.

    It is an abstract socket of Linux: like a port on loopback, it is no file, and ends with the process.
    """
    if sys.platform != "linux":
        return ""
    address = f"ipc://@filterbed-{os.urandom(8).hex()}"
    try:
        server.bind(address)
    except zmq.ZMQError:
        return ""
    return address


@dataclass(frozen=True)
class Security:
    """All members derive one CURVE key pair from the shared key, and admit that public key alone."""

    secret: bytes | None = None
    trusted_network: bool = False

    @classmethod
    def from_options(cls, key_file: Path | None, trusted_network: bool) -> "Security":
        key = os.environ.get(KEY_VARIABLE, "").encode()
        if key_file:
            try:
                with key_file.open("rb") as file:
                    key = file.read(4096)
            except OSError as error:
                raise InputError(f"{key_file}: cannot be read: {error.strerror}") from None
        if not key and not key_file:
            return cls(None, trusted_network)
        if len(key.strip()) < _SHORTEST_KEY:
            raise InputError(f"the shared key must have at least {_SHORTEST_KEY} characters")
        digest = hashlib.sha256(b"filterbed curve " + key.strip()).digest()
        return cls(z85.encode(digest), trusted_network)

    def permit(self, host: str) -> None:
        if not (is_loopback(host) or self.secret or self.trusted_network):
            raise InputError(
                f"{host} is beyond loopback: give every role the same --key-file (or {KEY_VARIABLE}), "
                "or --trusted-network if everyone who can reach it may join"
            )


class Sockets:
    """A process's context. Make it after any fork."""

    def __init__(self, security: Security, most: int = 1024) -> None:
        self._security = security
        self.context: zmq.Context[Socket] = zmq.Context()
        self.context.set(zmq.MAX_SOCKETS, most)
        self._public = zmq.curve_public(security.secret) if security.secret else None
        self._authenticator: Authenticator | None = None

    def bind(self, kind: int, host: str, port: int = 0) -> tuple[Socket, str]:
        """The socket and the address that it got."""
        self._security.permit(host)
        server = self._socket(kind)
        if self._security.secret and self._public:
            self._authenticator = self._authenticator or Authenticator(self.context, z85.decode(self._public))
            server.curve_secretkey = self._security.secret
            server.curve_publickey = self._public
            server.curve_server = True
        try:
            server.backlog = 4096
            server.bind(f"tcp://{socket.gethostbyname(host)}:{port or '*'}")
        except (zmq.ZMQError, OSError) as error:
            server.close()
            raise InputError(f"cannot listen on {host}:{port}: {os.strerror(error.errno or 0)}") from None
        return server, server.getsockopt_string(zmq.LAST_ENDPOINT)

    def client(self, kind: int) -> Socket:
        """Not yet connected, so that the caller can still set options."""
        client = self._socket(kind)
        client.handshake_ivl = 0  # the other end may be paused
        if self._security.secret:
            client.curve_secretkey = self._security.secret
            client.curve_publickey = self._public
            client.curve_serverkey = self._public
        return client

    def close(self) -> None:
        if self._authenticator:
            self._authenticator.stop()
        self.context.destroy()

    def _socket(self, kind: int) -> Socket:
        result = self.context.socket(kind)
        result.linger = 0
        result.sndhwm = result.rcvhwm = 0  # no dropping: the plant's credit is what bounds the queues
        result.maxmsgsize = 2 * MAX_FRAME  # ZeroMQ hangs up on more; what lies between is counted
        # A quiet connection ends once its host has answered nothing for 30 s. The kernel answers for a paused process.
        # TCP_MAXRT would do that for a busy one, but it also fires when a paused receiver has let its window fill.
        result.tcp_keepalive = 1
        result.tcp_keepalive_idle = 10  # seconds
        result.tcp_keepalive_intvl = 5
        result.tcp_keepalive_cnt = 4
        return result
