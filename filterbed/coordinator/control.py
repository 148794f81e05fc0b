"""The coordinator: admits the members, starts them together, watches them, and stops them.

A member is dead when its process has ended or its connection has closed. Silence is only slowness.
"""

import os
import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from filterbed.coordinator.features import Features
from filterbed.coordinator.late_joins import LateJoins
from filterbed.coordinator.launching import Launcher
from filterbed.coordinator.monitor import Interrupted, Monitor
from filterbed.coordinator.report_checks import ReportChecker
from filterbed.coordinator.roster import Received, Roster, addresses_of
from filterbed.coordinator.status import NodeState, RunStatus, status_of
from filterbed.coordinator.steering import Change, reply_to
from filterbed.diagnostics import Code
from filterbed.errors import (
    EXIT_CODES,
    EXIT_FAILED,
    EXIT_UNMET,
    Diverged,
    InputError,
    RunError,
    brief,
    counted,
    suggest,
)
from filterbed.protocol import codec, messages
from filterbed.protocol.chunks import timeout_scale
from filterbed.protocol.plan_codec import encode_plan, encode_timeline
from filterbed.protocol.roles import PLANT, MemberName
from filterbed.results.realtime_assembler import RealtimeAssembler
from filterbed.results.recorder import Recorder
from filterbed.results.virtual_assembler import VirtualAssembler

# In seconds.
_LOOK_EVERY = 0.05  # at the processes and at Ctrl-C
_PING_EVERY = 0.25  # for up to a hundred members; a larger cluster is pinged less often
PAUSE = 0.5  # a longer gap between two looks means that this process was held up
_TELL_STATUS_EVERY = 0.2  # while members are joining
_FAREWELL = 1.5  # how long stopped members get to hand in their last report

_LONGEST_NOTICE = 1000
_WAITED_FOR = ("ready", "truth", "report")  # kinds of frames
_INBOX = re.compile(r"tcp://\d{1,3}(\.\d{1,3}){3}:\d{1,5}")


@dataclass
class CoordinatorSetup:
    """What a coordinator works with. Without a launcher, someone else starts the members."""

    recorder: Recorder
    roster: Roster
    launcher: Launcher | None
    monitor: Monitor
    interrupt: threading.Event
    join_timeout: float
    services: list[str] | None = None  # under Compose, that of each node
    conclude: Callable[[], list[str]] = list  # after the last step: says which of the expectations have failed


class Coordinator:
    """The part that both clocks share."""

    _assembler: VirtualAssembler | RealtimeAssembler

    def __init__(self, setup: CoordinatorSetup) -> None:
        self.recorder = setup.recorder
        self.model = setup.recorder.model
        self.roster = setup.roster
        self.launcher = setup.launcher
        self.monitor = setup.monitor
        self.diagnostics = self.recorder.diagnostics
        self.late_joins = LateJoins(self.roster, self.diagnostics, self.model.names)
        self._interrupt = setup.interrupt
        self._join_timeout = setup.join_timeout
        self._conclude = setup.conclude
        self.timeout_scale = timeout_scale(self.model.plan)
        self._members = [PLANT, *self.model.nodes]
        self._welcome = messages.Welcome(os.urandom(messages.TOKEN_LENGTH), encode_plan(self.model.plan), False)
        self._first_welcome = codec.encode(self._welcome)  # once for all, since a plan can be large
        self.features = Features(self.roster, self._welcome.plan, self.title)
        self._report_checker = ReportChecker(self.model)

        # The stages of a run, in order.
        self._introduced = False  # all have joined, and have been told of their peers
        self.running = False
        self._stopping = False

        self._pids: dict[MemberName, int] | None = None  # as the run folder has them
        self._ping_at = 0.0
        self._tell_status_at = 0.0
        self._closed_at_last_ping: set[int] = set()

    async def run(self) -> None:
        """Raises RunError or Interrupted, after the members have been stopped and their last reports taken."""
        stop = messages.Stop(EXIT_FAILED, "the coordinator failed")
        try:
            await self._admit_everyone()
            self.running = True
            if self.model.plan.is_realtime or not self.launcher:
                self.monitor.started(
                    f"the plant and {counted(len(self.model.nodes), 'node')} have joined; the run begins"
                )
            await self.conduct()
            stop = messages.Stop(EXIT_CODES["completed"], "completed")
            if failures := self._conclude():
                stop = messages.Stop(EXIT_UNMET, failures[0][:_LONGEST_NOTICE])
        except Interrupted:
            stop = messages.Stop(EXIT_CODES["interrupted"], "interrupted")
            raise
        except RunError as error:
            stop = messages.Stop(EXIT_FAILED, str(error))
            raise
        finally:
            await self._dismiss(stop)

    # What a clock decides

    async def conduct(self) -> None:
        """From the start to the last report."""
        raise NotImplementedError

    def log_the_rest(self) -> None:
        """Log whatever can still be logged, once the members have gone."""
        raise NotImplementedError

    def elapsed(self) -> float:
        """Seconds since step 0 on the real-time clock."""
        return 0.0

    def can_rejoin(self, member: int) -> bool:
        return False

    def on_join(self, member: int) -> None:
        self.welcome(member)

    def on_ready(self, member: int) -> None:
        self.roster.seats[member].ready = True

    def on_waiting(self, member: int, names: list[str]) -> None:
        seat = self.roster.seats[member]
        seat.said_waiting_at = time.monotonic()
        seat.waiting_for = names

    def on_duplicate_join(self, member: int, identity: bytes, address: str) -> None:
        """A peer asks for a seat whose holder is still connected."""
        self.refuse(identity, f"the name is taken: {self.title(member)} has joined already")

    def on_death(self, member: int, cause: str) -> None:
        self.roster.unseat(member)
        if self.launcher or self._introduced:  # else whoever started it may start it again
            raise RunError(f"{self.title(member)} died: {cause}")

    def on_no_farewell(self, member: int) -> None:
        """The run has ended, and the member has not answered the order to stop."""

    def steer(self, request: dict[str, Any]) -> Change:
        """Inject or heal. Raises InputError."""
        raise InputError("only a run on the real-time clock takes injections")

    def status_while_running(self) -> RunStatus:
        return status_of(self.recorder)

    # What both clocks use

    def status(self) -> RunStatus:
        if self.running:
            return self.status_while_running()
        seats = self.roster.seats
        absent = [member for member in self._members if member not in seats]
        nodes = [NodeState("up" if node in seats else "joining") for node in self.model.nodes]
        return status_of(self.recorder, "joining", nodes=nodes, waiting_for=list(map(self.title, absent)))

    def name(self, member: int) -> MemberName:
        return MemberName.at(member, self.model.names)

    def title(self, member: int) -> str:
        return self.name(member).title

    def welcome(self, member: int) -> None:
        self.roster.seats[member].welcomed = True
        if self.running:
            self.roster.send(member, self._welcome._replace(rejoined=True))
        else:
            self.roster.send(member, self._first_welcome)

    def peers_of(self, member: int) -> messages.Peers:
        """The inboxes of those that it sends to, as far as they are seated."""
        listeners = list(self.model.nodes)
        if member != PLANT:
            listeners = [link.receiver for link in self.model.outgoing[member]]
        seats = self.roster.seats
        addresses = {node: seats[node].address for node in listeners if node in seats}
        if not self.model.plan.is_realtime and seats[member].is_launched:
            addresses = {node: seats[node].local_address or address for node, address in addresses.items()}
        return messages.Peers({self.model.names[node]: address for node, address in addresses.items()})

    def start_message(self) -> messages.Start:
        return messages.Start(self.elapsed(), encode_timeline(self.model.faults))

    async def attend(self, seconds: float = _LOOK_EVERY) -> None:
        """Wait for messages, act on them, and look for the dead."""
        await self.roster.wait(seconds)
        self._read()
        if self._interrupt.is_set():
            raise Interrupted
        if self.launcher:
            self._look_at_processes(self.launcher)
        if time.monotonic() > self._ping_at:
            self._ping()

    # Watching

    def _look_at_processes(self, launcher: Launcher) -> None:
        for name, cause in launcher.ended():
            member = name.position(self.model.names)
            assert member is not None
            seat = self.roster.seats.get(member)
            if seat is None or seat.is_launched:  # else a process that was started by hand has taken its place
                self.on_death(member, cause)
        if launcher.pids != self._pids:
            self._pids = dict(launcher.pids)
            self.recorder.index_extras["pids"] = {name.label: pid for name, pid in self._pids.items()}

    def _ping(self) -> None:
        """A closed connection counts at the second ping, so that the launcher can first say how the process ended."""
        self._ping_at = time.monotonic() + _PING_EVERY * max(1, len(self._members) / 100)
        closed = set(self.roster.broadcast(messages.Ping(self.elapsed())))
        vanished = set(self.roster.vanished()) - closed
        dead = (closed | vanished) & self._closed_at_last_ping
        self._closed_at_last_ping = closed | vanished
        for member in dead:
            self.on_death(member, "its host stopped answering" if member in vanished else "its connection closed")

    def _read(self) -> None:
        for received in self.roster.received():
            try:
                self._handle(received)
            except codec.Malformed:
                self.roster.malformed += 1
        self.recorder.malformed += self.roster.malformed
        self.roster.malformed = 0
        while self.roster.misfits:
            member, error = self.roster.misfits.pop(0)
            if error.kind in _WAITED_FOR:
                self._does_not_fit(member, error.kind, str(error))
            else:
                self.diagnostics.add(Code.DROPPED_FRAME, f"dropped a frame of {self.title(member)}: {error}")
        if early := self._report_checker.unexplained():
            self._does_not_fit(early[0], "report", early[1])

    def _fits(self, member: int, message: messages.Truth | messages.Report) -> bool:
        if self.roster.seats[member].is_launched:
            return True
        try:
            if isinstance(message, messages.Truth):
                self._report_checker.check_truth(message)
            else:
                self._report_checker.check_report(member, message)
        except codec.Malformed as error:
            self._does_not_fit(member, type(message).__name__.lower(), str(error))
            return False
        return True

    def _does_not_fit(self, member: int, kind: str, cause: str) -> None:
        """It ends the run, unless that is ending anyway."""
        if not self._stopping:
            raise RunError(f"{self.title(member)} sent a `{kind}` that does not fit: {cause}")

    def _handle(self, received: Received) -> None:
        identity, member, message = received
        match message:
            case _ if member is None and self._stopping:
                self.late_joins.answer(received)
            case messages.Join() if member is None:
                self._handle_join(identity, message)
            case messages.Steer() | messages.Inject():
                self.roster.answer(identity, reply_to(message, self))
            case _ if member is None:
                raise codec.Malformed("from a stranger")
            case messages.Truth() if member == PLANT:
                if self._fits(member, message):
                    self._assembler.add_truth(message)
            case messages.Report() if member != PLANT:
                if self._fits(member, message):
                    self._assembler.add_report(member, message)
                    self.recorder.add_flags(member, message)
            case messages.Gated() | messages.Logged() | messages.Traffic() if member != PLANT:
                self.recorder.add_telemetry(member, message)
            case messages.Knows(features):
                self.roster.seats[member].features = [str(feature) for feature in features]
            case messages.Ready():
                self.features.check(member)
                self.on_ready(member)
            case messages.Waiting(waiting_for):
                self.on_waiting(member, [str(name) for name in waiting_for])
            case messages.Notice(text):
                self.recorder.add_telemetry(member, messages.Notice(text[:_LONGEST_NOTICE]))
            case messages.Bye():
                self.roster.seats[member].left = True
            case messages.Failed(reason, diverged):
                if not self._stopping:
                    raise Diverged(reason) if diverged else RunError(reason)
            case _:
                raise codec.Malformed("not for the coordinator")

    # Starting and stopping

    def _handle_join(self, identity: bytes, join: messages.Join) -> None:
        member = MemberName(join.role, join.name).position(self.model.names)
        if member is None:
            role, name = join.role[:20], join.name[:200]  # a stranger's words, so not at any length
            self.refuse(identity, f"the scenario has no {role} named '{name}'; {suggest(name, self.model.names)}")
        elif member != PLANT and not _INBOX.fullmatch(addresses_of(identity, join.address)[0]):
            self.refuse(identity, "a node must give its address as tcp://IP:PORT")
        elif self._is_connected(member):
            self.on_duplicate_join(member, identity, join.address)
        elif self._introduced and not self.can_rejoin(member):
            self.refuse(identity, f"the run has started, and {self.title(member)} cannot join it again")
        else:
            self.admit(member, identity, join.address)

    def admit(self, member: int, identity: bytes, address: str) -> None:
        self.roster.seat(member, identity, address)
        self._closed_at_last_ping.discard(member)
        self.late_joins.forget(member)
        self.on_join(member)
        if not self.launcher:
            self.monitor.started(f"{self.title(member)} has joined ({len(self.roster.seats)} of {len(self._members)})")

    def _is_connected(self, member: int) -> bool:
        return self.roster.send(member, messages.Ping(self.elapsed()))

    def refuse(self, identity: bytes, reason: str) -> None:
        self.roster.answer(identity, messages.Refused(reason))
        self.diagnostics.add(Code.REFUSED_PEER, f"refused a peer: {reason}")

    async def _admit_everyone(self) -> None:
        seats, timeout = self.roster.seats, self._join_timeout
        if self.launcher:
            for member in self._members:
                self.launcher.start(self.roster.address, self.name(member))
        if not await self._attend_until(lambda: len(seats) == len(self._members), timeout):
            absent = [self.title(member) for member in self._members if member not in seats]
            raise RunError(f"{brief(absent, 20)} did not join within {timeout:g} s")

        self._introduced = True
        for member in self._members:
            self.roster.send(member, self.peers_of(member))
        if not await self._attend_until(lambda: all(seat.ready for seat in seats.values()), timeout):
            causes = [self._why_not_ready(member) for member, seat in seats.items() if not seat.ready]
            raise RunError(f"not ready within {timeout:g} s: {brief(causes)}; check --bind and the firewall")

    def _why_not_ready(self, member: int) -> str:
        seat = self.roster.seats[member]
        if seat.waiting_for:
            return f"{self.title(member)} at {seat.address} hears no hello from {brief(seat.waiting_for)}"
        return f"{self.title(member)} does not answer"

    async def _attend_until(self, condition: Callable[[], bool], seconds: float) -> bool:
        """Time in which this process was paused does not count."""
        while not condition() and seconds > 0:
            began = time.monotonic()
            await self.attend()
            if began > self._tell_status_at:
                self._tell_status_at = began + _TELL_STATUS_EVERY
                self.monitor.status(self.status())
            seconds -= min(time.monotonic() - began, PAUSE)
        return condition()

    async def _dismiss(self, stop: messages.Stop) -> None:
        self._stopping = True
        self.late_joins.stop = stop
        gone = self.roster.broadcast(stop)
        leaving = [seat for member, seat in self.roster.seats.items() if member not in gone]
        deadline = time.monotonic() + _FAREWELL * self.timeout_scale
        while not all(seat.left for seat in leaving) and time.monotonic() < deadline:
            await self.roster.wait(_LOOK_EVERY)
            self._read()
        if not self.running:
            return
        for member, seat in self.roster.seats.items():
            if not seat.left:
                self.on_no_farewell(member)
        self.log_the_rest()
