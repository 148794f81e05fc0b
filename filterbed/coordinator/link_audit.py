"""Finds senders that leave out the faults of their links, by simulating those again in the first steps."""

from collections import Counter

import numpy as np

from filterbed.model.model import Model
from filterbed.network.channel import Channel
from filterbed.network.fates import ABSENT
from filterbed.results.stretch import SentPackets

_STEPS_AUDITED = 512
_BEYOND_CHANCE = 15  # packets


class LinkAudit:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._channels: dict[int, Channel] = {}  # by link
        self._faults_left_out: Counter[int] = Counter()  # by sender
        self._unsettled = set() if model.plan.tracks_distances else set(model.nodes)

    def negligent_senders(self, packets: SentPackets) -> list[int]:
        """Each is named once. Packets must come chunk after chunk."""
        model, found = self._model, []
        if packets.trials.start > 0 or not (packets.exchanges < _STEPS_AUDITED * model.rounds).any():
            return []
        for row in np.argsort(packets.exchanges, kind="stable"):
            link, outcomes = model.links[packets.links[row]], packets.outcomes[row]
            if link.sender not in self._unsettled:
                continue
            if ((outcomes != 0) & (outcomes != ABSENT)).any():  # its draws need not be ours
                self._unsettled.remove(link.sender)
                continue
            if link.number not in self._channels:
                self._channels[link.number] = Channel(model, link, packets.trials)
            k, round = divmod(int(packets.exchanges[row]), model.rounds)
            ours = self._channels[link.number].send(k, round, int(packets.sizes[row]), gate=outcomes).outcomes
            self._faults_left_out[link.sender] += int(np.count_nonzero(ours != outcomes))
            if self._faults_left_out[link.sender] >= _BEYOND_CHANCE:
                self._unsettled.remove(link.sender)
                found.append(link.sender)
        return found
