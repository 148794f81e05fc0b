"""A node without I/O, for one block of trials. Every engine drives it the same way.

In each step: `send`, then `inbox.take_in` for whatever has come, then `finish`. Steps are consecutive.
"""

import numpy as np

from filterbed.filters.base import Place
from filterbed.linalg import Array
from filterbed.model.model import Link, Model
from filterbed.nodes.inbox import Inbox
from filterbed.nodes.outbox import Outbox
from filterbed.nodes.runner import FilterRunner
from filterbed.protocol import messages
from filterbed.protocol.messages import LIVE, RESTARTED
from filterbed.protocol.pace import Chunk


class NodeCore:
    def __init__(self, model: Model, node: int, block: int, trials: range, token: bytes, first_step: int = 0) -> None:
        self._model, self._node, self._block, self._trials = model, node, block, trials
        self.inbox = Inbox(model, node, len(trials))
        self.outbox = Outbox(model, node, block, trials, token)
        self._runner: FilterRunner | None = FilterRunner(Place(model, node, first_step), trials)
        self.first_step = self._reported = first_step
        self._flags = bytearray()
        self._x: list[Array] = []
        self._P: list[Array] = []
        self.malformed = 0

    def crashes(self, chunk: Chunk) -> list[bool]:
        """For each step of a chunk, whether the timeline has the node down."""
        result: list[bool] = self._model.is_crashed(self._node, np.array(chunk.steps)).tolist()
        return result

    def forget(self) -> None:
        """Lose the filter's memory, as in a crash."""
        self._runner = None

    def send(self, k: int, reading: Array, crashed: bool = False) -> list[tuple[Link, messages.Packet]]:
        self._reading, self._restarted = reading, self._runner is None and not crashed
        if crashed:
            self.forget()
        elif self._restarted:
            self._runner = FilterRunner(Place(self._model, self._node, k), self._trials)
        fields, offered = self._runner.message(k, reading) if self._runner else (None, None)
        return self.outbox.send(k, reading, fields, offered)

    def finish(self, k: int, flags: int = LIVE) -> None:
        packets, n = self.inbox.due(k), len(self._model.plant.states)
        x, P = np.empty((n, len(self._trials))), np.empty((n, n, len(self._trials)))
        if self._runner:
            self._runner.finish(k, self._reading, packets if self._runner.listens else [], x.T, P.T)
        if not (self._runner and flags & LIVE):
            x[:], P[:], flags = np.nan, np.nan, flags & ~LIVE
        self._flags.append(flags | RESTARTED * self._restarted)
        self._x.append(x)
        self._P.append(P)

    def flag(self, bits: int) -> None:
        """Add to the flags of the step just finished."""
        self._flags[-1] |= bits

    def report(self) -> messages.Report:
        """Everything since the last report."""
        x, P = (b"".join(part.astype("<f8", copy=False).data for part in parts) for parts in (self._x, self._P))
        first, flags, malformed = self._reported, bytes(self._flags), self.malformed
        self._reported += len(flags)
        self._flags, self._x, self._P, self.malformed = bytearray(), [], [], 0
        return messages.Report(self._block, first, flags, x, P, *self.inbox.log.take(), malformed)
