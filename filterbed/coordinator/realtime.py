"""Run control on the real-time clock: nodes go down and come back, and faults can be injected."""

import asyncio
import math
import time

import numpy as np

from filterbed.coordinator.control import Cluster, Coordinator
from filterbed.coordinator.timeline import apply_injection
from filterbed.coordinator.watcher import NodeState
from filterbed.errors import InputError, RunError
from filterbed.protocol import messages
from filterbed.protocol.plan_codec import encode_timeline
from filterbed.protocol.roles import PLANT
from filterbed.results.realtime_assembler import RealtimeAssembler

# All in seconds.
_LEAD = 0.2  # from the start message to step 0
_LEAD_FOR_EACH_NODE = 0.001
_GRACE = 0.5  # after the end of a step, until a node that has not reported it counts as down
_INJECTION_LEAD = 0.1  # for an injection to reach every node before its first step
_RESTART_LEAD = 1.0  # for a new process to be ready when a crash ends
_BATCH = 0.02  # reports are read in batches: waking for each would take the processor from the nodes
_LOG_EVERY = 0.2
_PLANT_SILENCE = 10.0


class RealtimeCoordinator(Coordinator):
    def __init__(self, cluster: Cluster) -> None:
        super().__init__(cluster)
        assert self.model.period
        self._period = self.model.period
        self._assembler: RealtimeAssembler = RealtimeAssembler(self.model)
        self._address_from_here = self.roster.address.replace("0.0.0.0", "127.0.0.1")
        self._step_0_at = math.inf
        self._to_restart: set[int] = set()  # crashed nodes whose successor the launcher has yet to start

    async def conduct(self) -> None:
        self.recorder.index_extras["address"] = self._address_from_here
        self.recorder.flush("running")
        self._step_0_at = time.monotonic() + _LEAD + _LEAD_FOR_EACH_NODE * len(self.model.nodes)
        self.recorder.start_clock(in_seconds=-self.elapsed())
        self.roster.broadcast(self.start_message())
        log_at = 0.0
        while self._assembler.steps_closed < self.model.steps:
            await asyncio.sleep(_BATCH)
            await self.attend(0)
            self._revive()
            if time.monotonic() > log_at:
                log_at = time.monotonic() + _LOG_EVERY
                self._log_what_is_due()
                self._show()

    # The clock

    def elapsed(self) -> float:
        if not self.running:
            return 0.0
        return time.monotonic() - self._step_0_at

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
        self._log(until=max(reported_by_all, self._step(-_GRACE)))
        if self._assembler.steps_closed < min(self._step(-_PLANT_SILENCE), self.model.steps):
            raise RunError(f"the plant has published nothing for {_PLANT_SILENCE:g} s")

    def log_the_rest(self) -> None:
        assembler = self._assembler
        still_reporting = [step for step in assembler.reported if step > assembler.steps_closed]
        self._log(until=min(still_reporting, default=0))
        assembler.give_up_on_receivers()
        self.recorder.add_packets(assembler.take_packets())

    def _log(self, until: int) -> None:
        self.recorder.add_packets(self._assembler.take_packets())
        if stretch := self._assembler.close_steps(until):
            self.recorder.add_stretch(stretch)

    def _show(self) -> None:
        now = self._step()
        states = [self._state_of(node, now) for node in self.model.nodes]
        self.watcher.progress(self.recorder.progress())
        self.watcher.nodes(min(max(now, 0), self.model.steps), states)

    def _state_of(self, node: int, now: int) -> NodeState:
        is_seated = node in self.roster.seats
        is_behind = self._assembler.reported[node] < min(self._step(-_GRACE), self.model.steps)
        state = "up"
        if self._is_crashed(node, now):
            state = "crashed"
        elif is_behind or not is_seated:
            state = "down"
        pid = None
        if self.launcher and is_seated:
            pid = self.launcher.pids.get(self.name(node))
        mse, bound, _ = self.recorder.latest[node].tolist()
        return NodeState(self.model.names[node], state, pid, mse, bound)

    # Nodes that go and come

    def on_death(self, member: int, cause: str) -> None:
        if member == PLANT or not self.running:
            super().on_death(member, cause)
            return
        seat = self.roster.seats.get(member)
        if seat is None:  # its closed connection and its exit are one death
            return
        self.roster.unseat(member)
        if not self._was_due_to_crash(member):
            command = f"filterbed node {self.model.names[member]} --coordinator {self._address_from_here}"
            self.watcher.note(f"{self.title(member)} is down ({cause}); the others go on. `{command}` brings it back")
        elif seat.is_launched:
            self._to_restart.add(member)
        else:
            self.latecomers.expect(member)

    def on_no_farewell(self, member: int) -> None:
        seat = self.roster.seats[member]
        if member != PLANT and seat.ready and not seat.is_launched and self._was_due_to_crash(member):
            self.latecomers.expect(member)

    def _was_due_to_crash(self, node: int) -> bool:
        """By the timeline, at any step since its last report."""
        return self._is_crashed(node, self._assembler.reported[node], self._step() + 1)

    def can_rejoin(self, member: int) -> bool:
        return self.running and member != PLANT

    def on_join(self, member: int) -> None:
        if self.running:  # `_revive` welcomes it when its time has come
            self._to_restart.discard(member)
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

    def on_inject(self, identity: bytes, request: messages.Inject) -> None:
        try:
            step = self._first_step_of_an_injection()
            label = apply_injection(self.recorder, request, step)
        except InputError as error:
            self.roster.answer(identity, messages.Refused(str(error)))
            return
        timeline = messages.NewTimeline(encode_timeline(self.model.faults))
        for member, seat in self.roster.seats.items():
            if seat.ready:  # the others get it with their start
                self.roster.send(member, timeline)
        self.roster.answer(identity, messages.Injected(step, label))
        self.watcher.note(f"step {step}: {label}")

    def _first_step_of_an_injection(self) -> int:
        if not self.running:
            raise InputError("the run has not started yet")
        step = max(self._step(_INJECTION_LEAD) + 1, 0)
        if step >= self.model.steps:
            raise InputError("the run is over")
        return step
