"""Run control on the virtual clock: give the plant credit, log each chunk, and name whoever is slow."""

import math
import time

from filterbed.coordinator.control import Coordinator, CoordinatorSetup
from filterbed.coordinator.link_audit import LinkAudit
from filterbed.coordinator.report_checks import described
from filterbed.diagnostics import Code
from filterbed.errors import brief
from filterbed.protocol import messages
from filterbed.protocol.chunks import CHUNKS_AHEAD
from filterbed.protocol.roles import PLANT
from filterbed.results.virtual_assembler import VirtualAssembler

# In seconds. The first two are longer in a large cluster: see `timeout_scale`.
_SLOW = 3.0  # without a finished chunk
_SAYS_WAITING_WITHIN = 2.0
_REMIND_EVERY = 30.0


class VirtualCoordinator(Coordinator):
    def __init__(self, setup: CoordinatorSetup) -> None:
        super().__init__(setup)
        self._assembler: VirtualAssembler = VirtualAssembler(self.model)
        self._named_at: dict[int, float] = {}  # when each member was last called slow
        self._all_waiting_since = math.inf
        self._audit = None if self.launcher else LinkAudit(self.model)

    async def conduct(self) -> None:
        moved_at = time.monotonic()
        self.recorder.flush("running")
        self.recorder.start_clock()
        self.roster.broadcast(self.start_message())
        self._give_credit()
        self.monitor.status(self.status())
        while not self._assembler.finished:
            await self.attend()
            chunks_before = self._assembler.chunks_done
            self._log_complete_chunks()
            if self._assembler.chunks_done > chunks_before:
                moved_at = time.monotonic()
                self.monitor.status(self.status())
            elif time.monotonic() > moved_at + _SLOW * self.timeout_scale:
                self._name_the_slow()
                self._name_a_stuck_link(moved_at)

    def log_the_rest(self) -> None:
        self._log_complete_chunks()

    def _give_credit(self) -> None:
        self.roster.send(PLANT, messages.Credit(self._assembler.chunks_done + CHUNKS_AHEAD))

    def _log_complete_chunks(self) -> None:
        for reported, packets in self._assembler.take_complete():
            self._give_credit()  # first, so that the plant works while this is logged
            self.recorder.add_packets(packets)
            self.recorder.add_steps(reported)
            if self._audit:
                self.diagnostics.extend(self._audit.check(packets))

    def _name_the_slow(self) -> None:
        """Those who are waiting say so. Whoever owes a report and says nothing is what they wait for."""
        now, within = time.monotonic(), _SAYS_WAITING_WITHIN * self.timeout_scale
        slow = [
            member for member in self._assembler.awaited() if now > self.roster.seats[member].said_waiting_at + within
        ]
        is_news = any(now > self._named_at.get(member, -math.inf) + _REMIND_EVERY for member in slow)
        all_are_just_busy = len(slow) >= len(self.model.nodes) and len(slow) > 1
        has_just_named_others = now < max(self._named_at.values(), default=-math.inf) + _SLOW * self.timeout_scale
        if is_news and not (all_are_just_busy or has_just_named_others):
            self._named_at |= dict.fromkeys(slow, now)
            owed = described(self._assembler.chunking[self._assembler.chunks_done])
            who = brief(map(self.title, slow))
            text = f"waiting for {who}: connected, but slow or paused; no report yet of {owed}"
            if not self.launcher and (listeners := self._waiting_for_any_of(slow)):
                text += f", and no packet or tick for {brief(map(self.title, listeners))}"
            self.diagnostics.add(Code.WAITING, text)

    def _waiting_for_any_of(self, members: list[int]) -> list[int]:
        names = {self.name(member).name for member in members}
        seats = {node: self.roster.seats[node] for node in self._assembler.awaited() if node not in members}
        return [node for node, seat in seats.items() if names.intersection(seat.waiting_for)]

    def _name_a_stuck_link(self, moved_at: float) -> None:
        """If every node that owes a report keeps waiting for others, their frames are not getting through."""
        now, within = time.monotonic(), _SAYS_WAITING_WITHIN * self.timeout_scale
        seats = {node: self.roster.seats[node] for node in self._assembler.awaited()}
        if any(now > seat.said_waiting_at + within for seat in seats.values()):
            self._all_waiting_since = math.inf
            return
        self._all_waiting_since = max(min(self._all_waiting_since, now), moved_at)
        if now > self._all_waiting_since + _REMIND_EVERY:
            self._all_waiting_since = now
            waits = [f"{self.title(node)} for {brief(seat.waiting_for) or 'the plant'}" for node, seat in seats.items()]
            text = f"all are waiting, so the network between them is slow or down: {brief(waits)}"
            self.diagnostics.add(Code.WAITING, text)
