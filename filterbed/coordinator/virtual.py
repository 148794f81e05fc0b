"""Run control on the virtual clock: give the plant credit, log each chunk, and name whoever is slow."""

import time

from filterbed.coordinator.control import Cluster, Coordinator
from filterbed.coordinator.roster import PLANT
from filterbed.errors import brief
from filterbed.protocol import messages
from filterbed.protocol.pace import CHUNKS_AHEAD
from filterbed.results.virtual_assembler import Assembler

_SLOW = 3.0  # seconds without a finished chunk
_IDLE_WITHIN = 2.0
_REMIND_EVERY = 30.0


class VirtualCoordinator(Coordinator):
    def __init__(self, cluster: Cluster) -> None:
        super().__init__(cluster)
        self._assembler: Assembler = Assembler(self.model)
        self._named: dict[int, float] = {}

    async def conduct(self) -> None:
        assembler, moved_at = self._assembler, time.monotonic()
        self.recorder.flush("running")
        self.recorder.start_clock()
        self.roster.broadcast(messages.Start(0.0, self.model.faults))
        self.roster.send(PLANT, messages.Credit(CHUNKS_AHEAD))
        while not assembler.finished:
            await self.attend()
            before = assembler.done
            self.settle()
            if assembler.done > before:
                moved_at = time.monotonic()
                self.watcher.progress(self.recorder.progress())
            elif time.monotonic() > moved_at + _SLOW:
                self._name_the_slow()

    def settle(self) -> None:
        for observed, sent in self._assembler.complete():
            self.roster.send(PLANT, messages.Credit(self._assembler.done + CHUNKS_AHEAD))
            self.recorder.add_packets(sent)
            self.recorder.add(observed)

    def _name_the_slow(self) -> None:
        """Those who are waiting say so. Whoever owes a report and says nothing is what they wait for."""
        now, seats = time.monotonic(), self.roster.seats
        slow = [member for member in self._assembler.awaited() if now > seats[member].idle_at + _IDLE_WITHIN]
        unnamed = [member for member in slow if now > self._named.get(member, -_REMIND_EVERY) + _REMIND_EVERY]
        if unnamed and (len(slow) < len(self.model.names) or len(slow) == 1):
            self._named |= dict.fromkeys(slow, now)
            self.watcher.note(f"waiting for {brief(map(self.title, slow))}: connected, but slow or paused")
