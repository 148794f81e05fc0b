"""Finds nodes that leave out their part in simulating the links. It looks at the first steps alone."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from filterbed.diagnostics import Code, Diagnostic
from filterbed.model.model import Model
from filterbed.network.channel import Channel
from filterbed.network.fates import ABSENT
from filterbed.results.reported_steps import SentPackets

_STEPS_AUDITED = 512
_BEYOND_CHANCE = 15  # packets


class LinkAudit:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._channels: dict[int, Channel] = {}  # by link
        self._faults_left_out: Counter[int] = Counter()  # by sender
        self._unsettled = set() if model.plan.tracks_distances else set(model.nodes)

    def check(self, packets: SentPackets) -> Iterator[Diagnostic]:
        """Packets must come chunk after chunk."""
        model = self._model
        if packets.trials.start > 0 or not (packets.exchanges < _STEPS_AUDITED * model.rounds).any():
            return
        for sender in self._negligent_senders(packets):
            yield Diagnostic(
                Code.LINKS_NOT_SIMULATED,
                f"node {model.names[sender]} does not simulate the faults of its links: all its packets arrive at "
                "once, though the scenario loses or delays some. The sender has to set their `outcomes`",
            )
        for receiver in self._silent_receivers(packets):
            yield Diagnostic(
                Code.LINKS_NOT_SIMULATED,
                f"node {model.names[receiver]} does not report the packets that it is sent, so they are not counted",
            )

    def _silent_receivers(self, packets: SentPackets) -> list[int]:
        """A message goes to every listener, so others' reports tell that there were some."""
        links = [self._model.links[number] for number in np.unique(packets.links)]
        listeners = {
            each.receiver for sender in {link.sender for link in links} for each in self._model.outgoing[sender]
        }
        return sorted(listeners - {link.receiver for link in links})

    def _negligent_senders(self, packets: SentPackets) -> list[int]:
        """It simulates their links again."""
        model, found = self._model, []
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
            ours = self._channels[link.number].send(k, round, int(packets.sizes[row]), blocked=outcomes).outcomes
            self._faults_left_out[link.sender] += int(np.count_nonzero(ours != outcomes))
            if self._faults_left_out[link.sender] >= _BEYOND_CHANCE:
                self._unsettled.remove(link.sender)
                found.append(link.sender)
        return found
