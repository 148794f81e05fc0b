"""Run control on the real-time clock: nodes go down and come back, and faults can be injected."""

import asyncio
import math
import time

import numpy as np

from filterbed.coordinator.control import Cluster, Coordinator
from filterbed.coordinator.roster import PLANT
from filterbed.coordinator.timeline import apply_injection
from filterbed.coordinator.watcher import NodeState
from filterbed.errors import InputError, RunError
from filterbed.protocol import messages
from filterbed.results.realtime_assembler import LiveAssembler

# All in seconds.
_LEAD = 0.2  # from the start message to step 0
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
        self._period: float = self.model.period
        self._assembler: LiveAssembler = LiveAssembler(self.model)
        self._zero = math.inf
        self._to_restart: set[int] = set()

    def elapsed(self) -> float:
        return time.monotonic() - self._zero if self.running else 0.0

    def _step(self, seconds_from_now: float = 0.0) -> int:
        return math.floor((self.elapsed() + seconds_from_now) / self._period)

    def _is_crashed(self, node: int, first: int, last: int) -> bool:
        return bool(self.model.is_crashed(node, np.arange(first, last + 1)).any())

    async def conduct(self) -> None:
        assembler, next_log = self._assembler, 0.0
        self.recorder.details["address"] = self.roster.address.replace("0.0.0.0", "127.0.0.1")
        self.recorder.flush("running")
        self._zero = time.monotonic() + _LEAD + len(self.model.names) / 1000
        self.recorder.start_clock(-self.elapsed())
        self.roster.broadcast(messages.Start(self.elapsed(), self.model.faults))
        while assembler.closed < self.model.steps:
            await asyncio.sleep(_BATCH)
            await self.attend(0)
            self._revive()
            if time.monotonic() > next_log:
                next_log = time.monotonic() + _LOG_EVERY
                seated = [
                    assembler.reported[node] for node, seat in self.roster.seats.items() if node != PLANT and seat.ready
                ]
                self._log(max(min(seated, default=0), self._step(-_GRACE)))
                if assembler.closed < min(self._step(-_PLANT_SILENCE), self.model.steps):
                    raise RunError(f"the plant has published nothing for {_PLANT_SILENCE:g} s")
                self._show()

    def settle(self) -> None:
        reported = self._assembler.reported
        self._log(min((step for step in reported if step > self._assembler.closed), default=0))
        self.recorder.add_packets(self._assembler.packets(final=True))

    def _log(self, until: int) -> None:
        self.recorder.add_packets(self._assembler.packets())
        if observed := self._assembler.close(until):
            self.recorder.add(observed)

    def _show(self) -> None:
        states, now = [], self._step()
        for node, name in enumerate(self.model.names):
            behind = self._assembler.reported[node] < min(self._step(-_GRACE), self.model.steps)
            state = "crashed" if self._is_crashed(node, now, now) else "up"
            if state == "up" and (behind or node not in self.roster.seats):
                state = "down"
            pid = self.launcher.pids.get(self.who(node)) if self.launcher and node in self.roster.seats else None
            states.append(NodeState(name, state, pid, *self.recorder.latest[node, :2].tolist()))
        self.watcher.progress(self.recorder.progress())
        self.watcher.nodes(min(max(now, 0), self.model.steps), states)

    def lost(self, member: int, cause: str) -> None:
        if member == PLANT or not self.running:
            super().lost(member, cause)
            return
        expected = self._is_crashed(member, self._assembler.reported[member], self._step() + 1)
        if expected and self.launcher and member in self.roster.seats:
            self._to_restart.add(member)
        elif not expected and member in self.roster.seats:
            address = self.recorder.details["address"]
            command = f"filterbed node {self.model.names[member]} --coordinator {address}"
            self.watcher.note(f"{self.title(member)} is down ({cause}); the others go on. `{command}` brings it back")
        self.roster.unseat(member)

    def can_rejoin(self, member: int) -> bool:
        return member != PLANT

    def rejoin(self, member: int) -> None:
        self._to_restart.discard(member)

    def _revive(self) -> None:
        """Start and admit a crashed node's successor shortly before its crash ends."""
        soon = self._step(_RESTART_LEAD)
        for node in [node for node in self._to_restart if not self._is_crashed(node, soon, soon)]:
            assert self.launcher
            self._to_restart.remove(node)
            self.launcher.start(self.roster.address, self.who(node))
        for member, seat in self.roster.seats.items():
            if not seat.welcomed and not self._is_crashed(member, soon, soon):
                self.welcome(member)
                self.roster.send(member, self.peers_of(member))

    def on_ready(self, member: int) -> None:
        super().on_ready(member)
        if self.running:
            news = messages.Peers({self.model.names[member]: self.roster.seats[member].address})
            for sender in [PLANT, *(link.sender for link in self.model.incoming[member])]:
                if sender in self.roster.seats and self.roster.seats[sender].welcomed:
                    self.roster.send(sender, news)
            self.roster.send(member, messages.Start(self.elapsed(), self.model.faults))

    def inject(self, identity: bytes, request: messages.Inject) -> None:
        try:
            step = max(self._step(_INJECTION_LEAD) + 1, 0) if self.running else 0
            if not self.running or step >= self.model.steps:
                raise InputError("the run is over" if self.running else "the run has not started yet")
            label = apply_injection(self.recorder, request, step)
        except InputError as error:
            self.roster.answer(identity, messages.Refused(str(error)))
            return
        for member, seat in self.roster.seats.items():
            if seat.ready:
                self.roster.send(member, messages.Timeline(self.model.faults))
        self.roster.answer(identity, messages.Injected(step, label))
        self.watcher.note(f"step {step}: {label}")
