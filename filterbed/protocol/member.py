"""What the plant and a node share: joining, the readiness handshake, the clock, and leaving.

A member never outlives its coordinator: once the connection drops, a watchdog thread ends the process even
if the main thread is stuck in a filter.
"""

import os
import socket
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import zmq
from zmq.utils.monitor import recv_monitor_message

from filterbed.errors import Diverged, InputError, RunError
from filterbed.inputs import limits
from filterbed.model.model import Model
from filterbed.protocol import codec, messages
from filterbed.protocol.connection import Caller
from filterbed.protocol.sockets import Security, Socket, Sockets, is_loopback, route_to, split_address

Expected = TypeVar("Expected")

PATIENCE = 0.1  # seconds that any wait lasts before the member looks up
_IDLE_EVERY = 0.5
_REALTIME_BACKLOG = 1000  # frames kept for a peer that is not taking them


@dataclass(frozen=True)
class Contact:
    """How a member finds its coordinator."""

    address: str
    security: Security = field(default_factory=Security)
    bind: str | None = None
    timeout: float = 60.0
    launched: bool = False  # by the coordinator, which then reports for it and restarts it


class Stopped(Exception):
    def __init__(self, stop: messages.Stop) -> None:
        self.stop = stop


class Member:
    def __init__(self, contact: Contact, role: str, name: str) -> None:
        self.contact, self.role, self.name = contact, role, name
        self.peers: dict[int, Socket] = {}
        self.credit = 0
        self.inbox: Socket | None = None
        self.last_words: Callable[[], None] = lambda: None
        self._sockets = Sockets(contact.security, most=limits.NODES + 24)
        self._zeros: deque[float] = deque(maxlen=100)
        self._last_idle = 0.0
        self._leaving = self._gone = False
        self._caller: Caller | None = None

    def run(self, work: Callable[["Member"], None]) -> int:
        """Join, do the work, wait to be stopped, and return the exit code."""
        try:
            return self._serve(work)
        finally:
            self.close()

    def _serve(self, work: Callable[["Member"], None]) -> int:
        try:
            self._join()
            try:
                work(self)
            except Stopped:
                raise
            except Exception as error:  # noqa: BLE001 - whatever it is, the coordinator must hear of it
                known = isinstance(error, RunError | InputError)
                who = "the plant" if self.role == "plant" else f"node {self.name}"
                self.last_words()
                reason = str(error) if known else f"{who} failed:\n{traceback.format_exc()}"
                self.send(messages.Failed(reason, isinstance(error, Diverged)))
            while True:
                self.attend(PATIENCE)
        except Stopped as stopped:
            self.last_words()
            self.send(messages.Bye())
            if stopped.stop.exit_code and not self.contact.launched:
                print(f"stopped by the coordinator: {stopped.stop.reason}", file=sys.stderr)
            return stopped.stop.exit_code

    def close(self) -> None:
        """Hang up, giving the last messages to the coordinator a moment to leave."""
        self._leaving = True
        if self._caller and not self._caller.socket.closed:
            self._caller.socket.disable_monitor()
            self._caller.socket.close(linger=0 if self._gone else 2000)
            if self._watchdog.is_alive():
                self._watchdog.join()
        self._sockets.close()

    def send(self, message: messages.Message) -> None:
        assert self._caller
        self._caller.send(message)

    def attend(self, timeout: float = 0) -> messages.Message | None:
        """Act on what the coordinator has sent. Returns a message of the handshake, which the caller acts on."""
        assert self._caller
        while (message := self._caller.receive(timeout)) is not None:
            timeout = 0
            match message:
                case messages.Stop():
                    raise Stopped(message)
                case messages.Ping(elapsed):
                    if self._zeros:
                        self._zeros.append(time.monotonic() - elapsed)
                case messages.Credit(chunks):
                    self.credit = chunks
                case messages.Timeline(faults):
                    self.model.faults = faults
                case messages.Start(elapsed, faults):
                    self._zeros.append(time.monotonic() - elapsed)
                    self.model.faults = faults
                    return message
                case messages.Peers(addresses):
                    self._connect(addresses)
                    return message
                case _:
                    return message
        if self._gone:
            raise RunError("the coordinator is gone")
        return None

    def expect(self, kind: type[Expected]) -> Expected:
        """Wait for a step of the handshake. The coordinator's own time-out bounds the wait."""
        while not isinstance(message := self.attend(PATIENCE), kind):
            pass
        return message

    def idle(self, waiting_for: list[str]) -> None:
        self.attend()
        if (now := time.monotonic()) - self._last_idle > _IDLE_EVERY:
            self._last_idle = now
            self.send(messages.Idle(waiting_for))

    def now(self) -> float:
        """The real-time clock, in steps. The quickest recent ping sets it, so hosts need no common time."""
        assert self.model.period
        return (time.monotonic() - min(self._zeros)) / self.model.period

    def sleep_until(self, step: float) -> None:
        assert self.model.period
        while (left := (step - self.now()) * self.model.period) > 0:
            if left > PATIENCE:
                self.attend(PATIENCE / 2)
            else:
                time.sleep(left)  # cheaper than polling, and good to less than a millisecond

    def offer(self, peer: int, message: messages.Message) -> None:
        """Send on the real-time clock, where a peer may be down. The coordinator learns what never arrived."""
        try:
            self.peers[peer].send(codec.encode(message), zmq.NOBLOCK)
        except (zmq.Again, KeyError):
            return

    def _join(self) -> None:
        contact, address = self.contact, ""
        host, port = split_address(contact.address)
        contact.security.permit(host)
        self._watchdog = threading.Thread(target=self._watch, daemon=True)
        self._caller = Caller(self._sockets, contact.address)
        self._caller.connect(contact.timeout)
        self._watchdog.start()
        if self.role == "node":
            own = contact.bind or ("127.0.0.1" if is_loopback(host) else route_to(socket.gethostbyname(host), port))
            self.inbox, address = self._sockets.bind(zmq.PULL, own)
            self.inbox.rcvtimeo = int(PATIENCE * 1000)
        self.send(messages.Join(messages.VERSION, self.role, self.name, address))
        self.token, plan, self.rejoined = self.expect(messages.Welcome)
        self.model = Model(plan)
        self.realtime: bool = plan["clock"] == "realtime"
        self.position = self.model.names.index(self.name) if self.role == "node" else -1

    def _connect(self, addresses: dict[str, str]) -> None:
        for name, address in addresses.items():
            position = self.model.names.index(name)
            if position in self.peers:
                self.peers[position].close()
            self.peers[position] = peer = self._sockets.client(zmq.PUSH)
            if self.realtime:
                peer.sndhwm = _REALTIME_BACKLOG
            peer.connect(address)
            peer.send(codec.encode(messages.Hello(self.token, self.position)))

    def _watch(self) -> None:
        assert self._caller
        monitor = self._caller.monitor
        while not self._leaving and not self._gone:
            if monitor.poll(200):
                event = recv_monitor_message(monitor)["event"]
                if event == zmq.EVENT_MONITOR_STOPPED:
                    return
                self._gone = event == zmq.EVENT_DISCONNECTED
        deadline = time.monotonic() + 1.5
        while not self._leaving:
            if time.monotonic() > deadline:
                print(f"{self.role} {self.name}: the coordinator is gone", file=sys.stderr, flush=True)
                os._exit(3)
            time.sleep(0.05)
