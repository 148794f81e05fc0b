"""The coordinator: admits the members, starts them together, watches them, and stops them.

A member is dead when its process has ended or its connection has closed. Silence is only slowness.
"""

import os
import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from filterbed.coordinator.launching import Launcher, Who
from filterbed.coordinator.roster import PLANT, Roster
from filterbed.coordinator.watcher import Interrupted, Watcher
from filterbed.errors import Diverged, RunError, brief, suggest
from filterbed.protocol import codec, messages
from filterbed.results.realtime_assembler import LiveAssembler
from filterbed.results.recorder import Recorder
from filterbed.results.virtual_assembler import Assembler

_TICK = 0.05  # seconds between looks at the processes and at Ctrl-C
_PING_EVERY = 0.25
_FAREWELL = 1.5  # how long stopped members get to hand in their last report
_INBOX = re.compile(r"tcp://\d{1,3}(\.\d{1,3}){3}:\d{1,5}")


@dataclass
class Cluster:
    """What a coordinator works with. Without a launcher, someone else starts the members."""

    recorder: Recorder
    roster: Roster
    launcher: Launcher | None
    watcher: Watcher
    interrupt: threading.Event
    join_timeout: float


class Coordinator:
    """The part that both clocks share."""

    _assembler: Assembler | LiveAssembler

    def __init__(self, cluster: Cluster) -> None:
        self.recorder, self.roster, self.watcher = cluster.recorder, cluster.roster, cluster.watcher
        self.model, self.launcher = cluster.recorder.model, cluster.launcher
        self._cluster = cluster
        self._token = os.urandom(messages.TOKEN_LENGTH)
        self._welcome = codec.encode(messages.Welcome(self._token, self.model.plan, False))
        self._everyone = [PLANT, *range(len(self.model.names))]
        self._introduced = self.running = self._stopping = False
        self._next_ping = 0.0
        self._suspects: set[int] = set()

    async def run(self) -> None:
        """Raises RunError or Interrupted, after the members have been stopped and their last reports taken."""
        stop = messages.Stop(3, "the coordinator failed")
        try:
            await self._admit()
            self.running = True
            await self.conduct()
            stop = messages.Stop(0, "completed")
        except Interrupted:
            stop = messages.Stop(130, "interrupted")
            raise
        except RunError as error:
            stop = messages.Stop(3, str(error))
            raise
        finally:
            await self._dismiss(stop)

    async def conduct(self) -> None:
        """From the start to the last report."""
        raise NotImplementedError

    def settle(self) -> None:
        """Log whatever can still be logged, once the members have gone."""
        raise NotImplementedError

    def elapsed(self) -> float:
        return 0.0

    def lost(self, member: int, cause: str) -> None:
        self.roster.unseat(member)
        if self.launcher or self._introduced:
            raise RunError(f"{self.title(member)} died: {cause}")

    def rejoin(self, member: int) -> None:
        raise NotImplementedError

    def on_ready(self, member: int) -> None:
        self.roster.seats[member].ready = True

    def inject(self, identity: bytes, request: messages.Inject) -> None:
        self.roster.answer(identity, messages.Refused("only a run on the real-time clock takes injections"))

    def title(self, member: int) -> str:
        return "the plant" if member == PLANT else f"node {self.model.names[member]}"

    def who(self, member: int) -> Who:
        return ("plant", "plant") if member == PLANT else ("node", self.model.names[member])

    def peers_of(self, member: int) -> messages.Peers:
        listeners = self._everyone[1:] if member == PLANT else [link.receiver for link in self.model.outgoing[member]]
        seats = self.roster.seats
        return messages.Peers({self.model.names[node]: seats[node].address for node in listeners if node in seats})

    def welcome(self, member: int) -> None:
        self.roster.seats[member].welcomed = True
        rejoined = messages.Welcome(self._token, self.model.plan, True)
        self.roster.send(member, rejoined if self.running else self._welcome)

    async def attend(self, seconds: float = _TICK) -> None:
        """Wait for messages, act on them, and look for the dead."""
        await self.roster.wait(seconds)
        self._read()
        if self._cluster.interrupt.is_set():
            raise Interrupted
        if self.launcher:
            for (role, name), cause in self.launcher.ended():
                self.lost(PLANT if role == "plant" else self.model.names.index(name), cause)
            pids = {
                role if role == "plant" else f"node {name}": pid for (role, name), pid in self.launcher.pids.items()
            }
            self.recorder.details["pids"] = pids
        if time.monotonic() > self._next_ping:
            self._next_ping = time.monotonic() + _PING_EVERY * max(1, len(self._everyone) / 100)
            closed = set(self.roster.broadcast(messages.Ping(self.elapsed())))
            # It takes two pings, so that the launcher can first say how the process ended.
            certain, self._suspects = closed & self._suspects, closed
            for member in certain:
                self.lost(member, "its connection closed")

    def _read(self) -> None:
        for identity, member, message in self.roster.received():
            try:
                self._handle(identity, member, message)
            except codec.Malformed:
                self.roster.malformed += 1
        self.recorder.malformed += self.roster.malformed
        self.roster.malformed = 0

    def _handle(self, identity: bytes, member: int | None, message: messages.Message) -> None:
        match message:
            case messages.Join() if member is None:
                self._join(identity, message)
            case messages.Inject():
                self.inject(identity, message)
            case _ if member is None:
                raise codec.Malformed("from a stranger")
            case messages.Truth() if member == PLANT:
                self._assembler.add_truth(message)
            case messages.Report() if member != PLANT:
                self._assembler.add_report(member, message)
                self.recorder.add_flags(member, message)
            case messages.Ready():
                self.on_ready(member)
            case messages.Idle(waiting_for):
                seat = self.roster.seats[member]
                seat.idle_at, seat.waiting_for = time.monotonic(), [str(name) for name in waiting_for]
            case messages.Bye():
                self.roster.seats[member].left = True
            case messages.Failed(reason, diverged):
                if not self._stopping:
                    raise Diverged(reason) if diverged else RunError(reason)
            case _:
                raise codec.Malformed("not for the coordinator")

    def _join(self, identity: bytes, join: messages.Join) -> None:
        names = self.model.names
        member = PLANT if join.role == "plant" else names.index(join.name) if join.name in names else None
        if member is None or join.role not in ("plant", "node"):
            reason = (
                f"the scenario has no {join.role[:20]} named '{join.name[:200]}'; {suggest(join.name[:200], names)}"
            )
        elif member != PLANT and not _INBOX.fullmatch(join.address):
            reason = "a node must give its address as tcp://IP:PORT"
        elif self.roster.send(member, messages.Ping(self.elapsed())):
            reason = f"the name is taken: {self.title(member)} has joined already"
        elif self._stopping or (self._introduced and not (self.running and self.can_rejoin(member))):
            reason = f"the run has started, and {self.title(member)} cannot join it again"
        else:
            self.roster.seat(member, identity, join.address)
            self._suspects.discard(member)
            (self.rejoin if self.running else self.welcome)(member)
            return
        self.roster.answer(identity, messages.Refused(reason))
        self.watcher.note(f"refused a peer: {reason}")

    def can_rejoin(self, member: int) -> bool:
        return False

    async def _admit(self) -> None:
        seats, timeout = self.roster.seats, self._cluster.join_timeout
        for member in self._everyone if self.launcher else []:
            assert self.launcher
            self.launcher.start(self.roster.address, self.who(member))
        if not await self._until(lambda: len(seats) == len(self._everyone), timeout):
            absent = brief((self.title(member) for member in self._everyone if member not in seats), 20)
            raise RunError(f"{absent} did not join within {timeout:g} s")
        self._introduced = True
        for member in self._everyone:
            self.roster.send(member, self.peers_of(member))
        if not await self._until(lambda: all(seat.ready for seat in seats.values()), timeout):
            causes = [
                f"{self.title(member)} at {seat.address} hears nothing from {brief(seat.waiting_for)}"
                if seat.waiting_for
                else f"{self.title(member)} does not answer"
                for member, seat in seats.items()
                if not seat.ready
            ]
            raise RunError(f"not ready within {timeout:g} s: {brief(causes)}; check --bind and the firewall")

    async def _until(self, condition: Callable[[], bool], seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not condition() and time.monotonic() < deadline:
            await self.attend()
        return condition()

    async def _dismiss(self, stop: messages.Stop) -> None:
        self._stopping = True
        gone = self.roster.broadcast(stop)
        waited = [seat for member, seat in self.roster.seats.items() if member not in gone]
        deadline = time.monotonic() + _FAREWELL
        while not all(seat.left for seat in waited) and time.monotonic() < deadline:
            await self.roster.wait(_TICK)
            self._read()
        if self.running:
            self.settle()
