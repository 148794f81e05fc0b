"""On the real-time clock: nodes that run and report, but that their senders cannot reach.

A node says whom it has not heard lately. That alone may be by design, so a neighbour counts only if it has reported
putting a packet on the wire meanwhile. The sender is then told the node's address again, and makes a new connection:
after an outage, TCP may wait as long again before it retries on the old one.
"""

import time
from collections import defaultdict
from typing import NamedTuple

from filterbed.coordinator.roster import Roster
from filterbed.model.model import Model
from filterbed.protocol import messages
from filterbed.protocol.chunks import steps_of_silence
from filterbed.protocol.roles import PLANT, THE_PLANT
from filterbed.results.realtime_assembler import RealtimeAssembler

# In seconds. The wait doubles each time, so that a slow handshake gets to finish.
_FIRST_RETRY = 1.0
_RAREST_RETRY = 4.0


class _Retry(NamedTuple):
    at: float
    wait: float


class Reachability:
    def __init__(self, model: Model, roster: Roster, assembler: RealtimeAssembler) -> None:
        assert model.period
        self._model = model
        self._roster = roster
        self._assembler = assembler
        self.silence = steps_of_silence(model.period)
        self._blocked: defaultdict[int, dict[int, _Retry]] = defaultdict(dict)  # by node, then by sender

    def blocked_senders(self, node: int) -> list[int]:
        return sorted(self._blocked[node])

    def update(self, node: int, unheard: list[str]) -> None:
        """With what the node has just said, or with nothing once it has lost its seat."""
        earlier = self._blocked[node]
        senders = [PLANT] if THE_PLANT.title in unheard else []
        now = self._assembler.reported[node]
        long_since_sent = range(now - self.silence + 1, now - self.silence // 2)
        for link in self._model.incoming[node]:
            if self._model.names[link.sender] in unheard and link.sender in self._roster.seats:
                is_sending = any(self._assembler.is_unanswered(link.number, k) for k in long_since_sent)
                if is_sending or link.sender in earlier:
                    senders.append(link.sender)
        self._blocked[node] = {sender: self._reconnect(sender, node, earlier.get(sender)) for sender in senders}

    def _reconnect(self, sender: int, node: int, last: _Retry | None) -> _Retry:
        now = time.monotonic()
        if last and now < last.at + last.wait:
            return last
        seats = self._roster.seats
        if sender in seats and seats[sender].ready:
            self._roster.send(sender, messages.Peers({self._model.names[node]: seats[node].address}))
        if last is None:
            return _Retry(now, _FIRST_RETRY)
        return _Retry(now, min(2 * last.wait, _RAREST_RETRY))
