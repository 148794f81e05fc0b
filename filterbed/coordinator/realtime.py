"""Run control on the real-time clock: nodes go down and come back, and faults can be injected."""

import asyncio
import math
import shlex
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from filterbed.coordinator.control import PAUSE, Coordinator, CoordinatorSetup
from filterbed.coordinator.reachability import Reachability
from filterbed.coordinator.roster import Roster
from filterbed.coordinator.status import NodeState, RunStatus, status_of
from filterbed.coordinator.steering import Change, Steering
from filterbed.diagnostics import Code
from filterbed.errors import EXIT_FAILED, InputError, brief
from filterbed.protocol import messages
from filterbed.protocol.chunks import READING_LEAD
from filterbed.protocol.plan_codec import encode_timeline
from filterbed.protocol.roles import PLANT
from filterbed.results.realtime_assembler import RealtimeAssembler
from filterbed.scenario.checks.likely_mistakes import check_link_faults

# All in seconds.
_LEAD = 0.2  # from the start message to step 0
_LEAD_FOR_EACH_NODE = 0.001
_GRACE = 0.5  # after the end of a step, until a node that has not reported it counts as down
_INJECTION_LEAD = 0.1  # for an injection to reach every node before its first step
_RESTART_LEAD = 1.0  # for a new process to be ready when a crash ends
_BATCH = 0.02  # reports are read in batches: waking for each would take the processor from the nodes
_LOG_EVERY = 0.2
_PLANT_SILENCE = 3.0
_BACKLOG_SILENCE = 1.0  # after a pause of this process, a node that is silent for so long has nothing queued

_SHORTEST_WAIT = 2.0  # seconds
_STEPS_TO_WAIT = 2  # a running node reports once in each


class RealtimeCoordinator(Coordinator):
    def __init__(self, setup: CoordinatorSetup) -> None:
        super().__init__(setup)
        assert self.model.period
        self._period = self.model.period
        self._assembler: RealtimeAssembler = RealtimeAssembler(self.model)
        self._steering = Steering(self.recorder, self.features.require)
        self._services = setup.services
        self._reachability = Reachability(self.model, self.roster, self._assembler)
        self._pending_joins = PendingJoins(self.roster, self._period)
        self._step_0_at = math.inf
        self._resumed_at: float | None = None  # after a pause, until the reports that queued up have been read
        self._looked_at = math.inf
        self._has_named_the_plant = False
        self._to_restart: set[int] = set()  # crashed nodes whose successor the launcher has yet to start

    async def conduct(self) -> None:
        self.recorder.index_extras["address"] = self.roster.address_from_here
        self.recorder.flush("running")
        self._step_0_at = time.perf_counter() + _LEAD + _LEAD_FOR_EACH_NODE * len(self.model.nodes)
        self.recorder.start_clock(in_seconds=-self.elapsed())
        self.roster.broadcast(self.start_message())
        log_at = 0.0
        while self._assembler.steps_closed < self.model.steps:
            await asyncio.sleep(_BATCH)
            await self.attend(0)
            self._decide_on_rivals()
            self._revive()
            if time.monotonic() > log_at:
                log_at = time.monotonic() + _LOG_EVERY
                self._log_what_is_due()
                self.monitor.status(self.status())

    # The clock

    def elapsed(self) -> float:
        if not self.running:
            return 0.0
        return time.perf_counter() - self._step_0_at

    def _step(self, seconds_from_now: float = 0.0) -> int:
        return math.floor((self.elapsed() + seconds_from_now) / self._period)

    def _is_crashed(self, node: int, first: int, last: int | None = None) -> bool:
        """By the timeline, at one step or at any from the first to the last."""
        steps = np.arange(first, (first if last is None else last) + 1)
        return bool(self.model.is_crashed(node, steps).any())

    # Logging

    def _log_what_is_due(self) -> None:
        """The steps that all running nodes have reported, and those whose grace is over."""
        running = [node for node, seat in self.roster.seats.items() if node != PLANT and seat.ready]
        reported_by_all = min((self._assembler.reported[node] for node in running), default=0)
        overdue = self._step(-_GRACE)
        if self._is_reading_a_backlog(running, overdue):
            self._log(until=reported_by_all)
            return
        self._log(until=max(reported_by_all, overdue))
        is_silent = self._assembler.steps_closed < min(self._step(-_PLANT_SILENCE), self.model.steps)
        if is_silent and not self._has_named_the_plant:
            self.diagnostics.add(Code.WAITING, "waiting for the plant: connected, but slow or paused")
        self._has_named_the_plant = is_silent

    def _is_reading_a_backlog(self, running: list[int], overdue: int) -> bool:
        """While this process is paused the nodes go on, and their reports queue up. Those are not late."""
        now = time.monotonic()
        if now - self._looked_at > _LOG_EVERY + PAUSE:
            self._resumed_at = now
        self._looked_at = now
        if self._resumed_at is not None:
            behind = [node for node in running if self._assembler.reported[node] < min(overdue, self.model.steps)]
            heard_at = [max(self.roster.seats[node].heard_at, self._resumed_at) for node in behind]
            if all(now > moment + _BACKLOG_SILENCE for moment in heard_at):
                self._resumed_at = None
        return self._resumed_at is not None

    def log_the_rest(self) -> None:
        assembler = self._assembler
        still_reporting = [step for step in assembler.reported if step > assembler.steps_closed]
        self._log(until=min(still_reporting, default=0))
        assembler.give_up_on_receivers()
        self.recorder.add_packets(assembler.take_packets())

    def _log(self, until: int) -> None:
        self.recorder.add_packets(self._assembler.take_packets())
        if reported := self._assembler.close_steps(until):
            self.recorder.add_steps(reported)

    def status_while_running(self) -> RunStatus:
        now = self._step()
        states = [self._state_of(node, now) for node in self.model.nodes]
        return status_of(self.recorder, step=min(max(now, 0), self.model.steps - 1), nodes=states)

    def _state_of(self, node: int, now: int) -> NodeState:
        is_seated = node in self.roster.seats
        is_behind = self._assembler.reported[node] < min(self._step(-_GRACE), self.model.steps)
        state = "up"
        if self._is_crashed(node, now):
            state = "crashed"
        elif is_behind or not is_seated:
            state = "down"
        elif self._reachability.blocked_senders(node):
            state = "unreachable"
        pid = None
        if self.launcher and is_seated and self.roster.seats[node].is_launched:
            pid = self.launcher.pids.get(self.name(node))
        return NodeState(state, pid)

    # Nodes that go and come

    def on_death(self, member: int, cause: str) -> None:
        if member == PLANT or not self.running:
            super().on_death(member, cause)
            return
        seat = self.roster.seats.get(member)
        if seat is None:  # its closed connection and its exit are one death
            return
        self.roster.unseat(member)
        self._reachability.update(member, [])
        if not self._was_due_to_crash(member):
            self.diagnostics.add(
                Code.NODE_DOWN,
                f"{self.title(member)} is down ({cause}); the others go on. {self._how_to_rejoin(member)}",
            )
        elif seat.is_launched:
            self._to_restart.add(member)
        else:
            self.late_joins.expect(member)

    def _how_to_rejoin(self, node: int) -> str:
        if self._services:
            return f"`docker compose start {self._services[node]}`, with the flags that `up` had, brings it back"
        if not self.launcher:  # its host, its key and its way here are not known
            return "The command that started it brings it back"
        name = self.model.names[node]
        words = [name, "--coordinator", self.roster.address_from_here]
        if name.startswith("-"):  # else it would pass for a flag
            words = [*words[1:], "--", name]
        return f"`filterbed node {shlex.join(words)}` brings it back"

    def on_waiting(self, member: int, names: list[str]) -> None:
        super().on_waiting(member, names)
        if not self.running or member == PLANT:
            return
        before = self._reachability.blocked_senders(member)
        self._reachability.update(member, names)
        blocked = self._reachability.blocked_senders(member)
        now = self._assembler.reported[member]
        steps = range(max(now - self._reachability.silence, 0), now)
        if self._assembler.was_down_since(member, steps.start):  # it is old news, and the node counted as down
            return
        if any(sender != PLANT for sender in [*before, *blocked]):
            self._assembler.mark_unreachable(member)
            self.recorder.outages.add("unreachable", member, steps)
        if blocked and not before:
            self.diagnostics.add(
                Code.NODE_UNREACHABLE,
                f"{self.title(member)} is running, but gets nothing from {brief(map(self.title, blocked))}",
            )

    def on_duplicate_join(self, member: int, identity: bytes, address: str) -> None:
        if self.can_rejoin(member):
            self._pending_joins.add(member, identity, address)
        else:
            super().on_duplicate_join(member, identity, address)

    def _decide_on_rivals(self) -> None:
        for pending, gets_the_seat in self._pending_joins.decided():
            if gets_the_seat:
                self.roster.send(pending.node, messages.Stop(EXIT_FAILED, "it was silent, and another took its place"))
                self.admit(pending.node, pending.identity, pending.address)
            else:
                super().on_duplicate_join(pending.node, pending.identity, pending.address)

    def on_no_farewell(self, member: int) -> None:
        seat = self.roster.seats[member]
        if member != PLANT and seat.ready and not seat.is_launched and self._was_due_to_crash(member):
            self.late_joins.expect(member)

    def _was_due_to_crash(self, node: int) -> bool:
        """By the timeline, at any step since its last report."""
        return self._is_crashed(node, self._assembler.reported[node], self._step() + 1)

    def can_rejoin(self, member: int) -> bool:
        return self.running and member != PLANT

    def on_join(self, member: int) -> None:
        if self.running:  # `_revive` welcomes it when its time has come
            self._to_restart.discard(member)
            self._reachability.update(member, [])
        else:
            super().on_join(member)

    def _revive(self) -> None:
        """Start and admit a crashed node's successor shortly before its crash ends."""
        soon = self._step(_RESTART_LEAD)
        for node in list(self._to_restart):
            if self.launcher and not self._is_crashed(node, soon):
                self._to_restart.remove(node)
                self.launcher.start(self.roster.address, self.name(node))
        for member, seat in self.roster.seats.items():
            if not seat.welcomed and not self._is_crashed(member, soon):
                self.welcome(member)
                self.roster.send(member, self.peers_of(member))

    def on_ready(self, member: int) -> None:
        super().on_ready(member)
        if not self.running:
            return
        seats = self.roster.seats
        new_inbox = messages.Peers({self.model.names[member]: seats[member].address})
        for sender in [PLANT, *self.model.senders(member)]:
            if sender in seats and seats[sender].welcomed:
                self.roster.send(sender, new_inbox)
        self.roster.send(member, self.start_message())

    # Injection

    def steer(self, request: dict[str, Any]) -> Change:
        step = self._first_step_of_an_injection()
        match request.get("action"):
            case "inject":
                change = self._steering.inject(request.get("fault"), request.get("duration"), step)
            case "heal":
                change = self._steering.heal(request.get("number"), step)
            case _:
                raise InputError("the action must be inject, heal or status")
        timeline = messages.NewTimeline(encode_timeline(self.model.faults))
        for member, seat in self.roster.seats.items():
            if seat.ready:  # the others get it with their start
                self.roster.send(member, timeline)
        self.monitor.started(f"step {change.step}: {change.label}")
        self.diagnostics.extend(check_link_faults(replace(self.model.plan, faults=self.model.faults)))
        self.monitor.status(self.status())  # before the answer, so that whoever has asked finds the change there
        return change

    def _first_step_of_an_injection(self) -> int:
        if not self.running:
            raise InputError("the run has not started yet")
        step = max(self._step(_INJECTION_LEAD + READING_LEAD * self._period) + 1, 0)
        if step >= self.model.steps:
            raise InputError("the run is over")
        return step


class PendingJoin(NamedTuple):
    node: int
    identity: bytes
    address: str
    since: float


class PendingJoins:
    """Processes that ask to join as a node whose connection still looks open.

    A host that vanishes closes nothing, so a node that comes back with another address seems to have joined already.
    The new process therefore waits. It is refused if the old one speaks meanwhile, and replaces it otherwise.
    """

    def __init__(self, roster: Roster, period: float) -> None:
        self._roster = roster
        self._wait = max(_SHORTEST_WAIT, _STEPS_TO_WAIT * period)
        self._waiting: list[PendingJoin] = []

    def add(self, node: int, identity: bytes, address: str) -> None:
        self._waiting.append(PendingJoin(node, identity, address, time.monotonic()))

    def decided(self) -> Iterator[tuple[PendingJoin, bool]]:
        """Those whose wait is over, each with whether it gets the seat."""
        for pending in list(self._waiting):
            holder = self._roster.seats.get(pending.node)
            has_spoken = holder is not None and holder.heard_at > pending.since
            if has_spoken or holder is None or time.monotonic() > pending.since + self._wait:
                self._waiting.remove(pending)
                yield pending, not has_spoken
