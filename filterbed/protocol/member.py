"""What the plant and a node share: joining, the readiness handshake, the real-time clock, and leaving."""

import socket
import sys
import time
import traceback
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import zmq

from filterbed.diagnostics import Code, Diagnostic
from filterbed.errors import Diverged, InputError, RunError, brief
from filterbed.inputs import limits
from filterbed.model.code import CodePlan
from filterbed.model.model import Model
from filterbed.protocol import codec, messages
from filterbed.protocol.chunks import timeout_scale
from filterbed.protocol.connection import Connection
from filterbed.protocol.peers import PeerSockets
from filterbed.protocol.plan_codec import FEATURES, decode_plan, decode_timeline
from filterbed.protocol.roles import MemberName
from filterbed.protocol.sockets import Security, Socket, Sockets, bind_locally_too, is_loopback, route_to, split_address
from filterbed.protocol.watchdog import Watchdog
from filterbed.usercode.program import Program

Expected = TypeVar("Expected")

# In seconds. A large cluster takes longer: see `timeout_scale`.
_PATIENCE = 0.1
_SAY_WAITING_EVERY = 0.5

_SILENCE = 1.5  # seconds without a ping, after which the network may be at fault
_PINGS_KEPT = 100


@dataclass(frozen=True)
class JoinOptions:
    """How a member finds its coordinator."""

    address: str
    security: Security = field(default_factory=Security)
    bind: str | None = None
    timeout: float = 60.0
    launched: bool = False  # by the coordinator, which then reports for it and restarts it


class Stopped(Exception):
    """The coordinator has told the member to stop. It breaks off whatever the member was doing."""

    def __init__(self, stop: messages.Stop) -> None:
        self.stop = stop


class CutOff(Exception):
    """The network has failed the member in a way that only joining anew can mend."""


class Member:
    # Known once it has joined:
    model: Model
    position: int
    token: bytes  # marks this run's frames
    rejoined: bool  # the run was under way already
    inbox: Socket  # a node's; the plant has none
    peers: PeerSockets

    def __init__(self, contact: JoinOptions, name: MemberName) -> None:
        contact.security.permit(split_address(contact.address).host)
        self.contact = contact
        self.name = name
        self.can_rejoin = False  # if so, `attend` may raise CutOff
        self.credit = 0  # how many chunks the plant may have published by now
        self.last_words: Callable[[], None] = lambda: None  # sends what the coordinator should have before it leaves
        self._sockets = Sockets(contact.security, most=limits.NODES + 32)
        self._connection = Connection(self._sockets, contact.address, contact.launched)
        self._watchdog = Watchdog(self._connection, name)
        self._starts: deque[float] = deque(maxlen=_PINGS_KEPT)  # when step 0 began here, going by each recent ping
        self._slack = 1.0
        self._said_waiting_at = 0.0
        self._kinds_dropped: set[str] = set()
        self._heard_at = 0.0  # from the coordinator
        self._coordinator_host: str | None = None  # its IP address, if that is beyond loopback
        self._inbox_host = ""

    @property
    def patience(self) -> float:
        """Seconds that any wait lasts before the member attends to its coordinator."""
        return _PATIENCE * self._slack

    def run(self, work: Callable[["Member"], None]) -> int:
        """Join, do the work, wait to be stopped, and return the exit code."""
        try:
            self._join()
            self._work_or_say_why_not(work)
            while True:
                self.attend(self.patience)
                self.peers.remind()
        except Stopped as stopped:
            self.last_words()
            self.send(messages.Bye())
            if stopped.stop.exit_code and not self.contact.launched:
                print(f"stopped by the coordinator: {stopped.stop.reason}", file=sys.stderr)
            return stopped.stop.exit_code
        finally:
            self.close()

    def close(self, is_cut_off: bool = False) -> None:
        self._watchdog.hang_up(is_cut_off)
        self._sockets.close()

    def _join(self) -> None:
        self._connection.await_coordinator(self.contact.timeout)
        host = socket.gethostbyname(split_address(self.contact.address).host)
        if not is_loopback(host):
            self._coordinator_host = host
            self._connection.add_lifeline()
        self._watchdog.start()
        inbox_address = ""
        if not self.name.is_plant:
            self._inbox_host = self._own_host()
            self.inbox, inbox_address = self._sockets.bind(zmq.PULL, self._inbox_host)
            if self.contact.launched and (local_address := bind_locally_too(self.inbox)):
                inbox_address += f" {local_address}"
        self.send(messages.Join(messages.VERSION, self.name.role, self.name.name, inbox_address))
        welcome = self.expect(messages.Welcome)
        self.token = welcome.token
        self.rejoined = welcome.rejoined
        if needs := [*welcome.plan.get("needs", ()), *welcome.plan.get("may_need", ())]:
            self.send(messages.Knows([feature for feature in needs if feature in FEATURES]))
        self.model = Model(decode_plan(welcome.plan))
        self._slack = timeout_scale(self.model.plan)
        if not self.name.is_plant:
            self.inbox.rcvtimeo = int(self.patience * 1000)
        position = self.name.position(self.model.names)
        assert position is not None  # else the coordinator would have refused it
        self.position = position
        self.peers = PeerSockets(self._sockets, messages.Hello(self.token, position), self.model.plan.is_realtime)

    def _own_host(self) -> str:
        """Where its peers can reach it: by default, where the coordinator can."""
        if self.contact.bind:
            return self.contact.bind
        if self._coordinator_host is None:
            return "127.0.0.1"
        return route_to(self._coordinator_host, split_address(self.contact.address).port)

    def _is_cut_off(self) -> bool:
        """A coordinator that ends closes its connections at once. Silence first means that the network failed."""
        if self._coordinator_host is None or time.monotonic() < self._heard_at + _SILENCE:
            return False
        try:
            return self._watchdog.coordinator_is_gone or self._own_host() != self._inbox_host
        except OSError:  # it has no address now, and may get the old one back
            return False

    def _work_or_say_why_not(self, work: Callable[["Member"], None]) -> None:
        try:
            work(self)
        except Stopped:
            raise
        except Exception as error:  # noqa: BLE001 - whatever it is, the coordinator must hear of it
            reason = str(error)
            if not isinstance(error, RunError | InputError):
                reason = f"{self.name.title} failed:\n{traceback.format_exc()}"
            self.last_words()
            self.send(messages.Failed(reason, diverged=isinstance(error, Diverged)))

    # Talking to the coordinator

    def send(self, message: messages.Message) -> None:
        self._connection.send(message)

    def attend(self, timeout: float = 0) -> messages.Message | None:
        """Act on what the coordinator has sent. Returns early with a message of the handshake."""
        while (message := self._connection.receive(timeout)) is not None:
            timeout = 0
            self._heard_at = time.monotonic()
            match message:
                case messages.Stop():
                    raise Stopped(message)
                case messages.Ping(elapsed):
                    if self._starts:  # before the start, a ping says nothing of the clock
                        self._starts.append(time.perf_counter() - elapsed)
                case messages.Credit(chunks):
                    self.credit = chunks
                case messages.NewTimeline(faults):
                    self.model.faults = decode_timeline(faults)
                case messages.Start(elapsed, faults):
                    self._starts.append(time.perf_counter() - elapsed)
                    self.model.faults = decode_timeline(faults)
                    return message
                case messages.Peers(addresses):
                    for name, address in addresses.items():
                        self.peers.connect(self.model.names.index(name), address)
                    if not self._starts:  # later, many may have queued up in a pause, with the pings between them
                        return message
                case _:
                    return message
        is_gone = self._watchdog.coordinator_is_gone
        if is_gone and (stop := self._connection.last_stop()):  # it came just now, ahead of the hang-up
            raise Stopped(stop)
        if self.can_rejoin and self._is_cut_off():
            raise CutOff
        if is_gone:
            raise RunError("the coordinator is gone")
        return None

    def expect(self, kind: type[Expected]) -> Expected:
        """Wait for a step of the handshake. The coordinator's own time-out bounds the wait."""
        while True:
            message = self.attend(self.patience)
            if isinstance(message, kind):
                return message

    def say_waiting(self, waiting_for: list[str]) -> None:
        """Attend, and now and then tell the coordinator that this member is not the slow one."""
        self.attend()
        now = time.monotonic()
        if now - self._said_waiting_at > _SAY_WAITING_EVERY * self._slack:
            self._said_waiting_at = now
            self.send(messages.Waiting(waiting_for))
            self.peers.remind()

    def say_why_it_drops(self, error: codec.Malformed) -> None:
        """Once for each kind of frame. Mere noise is only counted."""
        if isinstance(error, codec.WrongFields) and error.kind not in self._kinds_dropped:
            self._kinds_dropped.add(error.kind)
            self.send(
                messages.Notice(Diagnostic(Code.DROPPED_FRAME, f"{self.name.title} dropped a frame: {error}").tagged())
            )

    def say_if_the_code_differs(self, program: Program, plan: CodePlan) -> None:
        if changed := program.changed(plan.code):
            text = f"{self.name.title} runs other code than the coordinator read at the start: {brief(changed)} differs"
            self.send(messages.Notice(Diagnostic(Code.CODE_CHANGED, text).tagged()))

    def say_if_the_model_differs(self) -> None:
        """In those of the user's functions that it has loaded."""
        for function in self.model.plan.functions():
            if program := self.model.programs.by_source.get(function.source):
                self.say_if_the_code_differs(program, function)

    # The real-time clock. It goes by `perf_counter`, since `monotonic` ticks only every 15.6 ms on Windows.

    def now(self) -> float:
        """In steps. The quickest recent ping sets it, so hosts need no common time."""
        assert self.model.period
        return (time.perf_counter() - min(self._starts)) / self.model.period

    def sleep_until(self, step: float) -> None:
        assert self.model.period
        while (seconds := (step - self.now()) * self.model.period) > 0:
            if seconds > _PATIENCE:
                self.attend(_PATIENCE / 2)
            else:
                time.sleep(seconds)  # cheaper than polling, and good to less than a millisecond
