"""Gives each packet its one final fate, and counts the fates on each link."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from filterbed.diagnostics import Code, Diagnostic
from filterbed.linalg import Array
from filterbed.model.faults import Crash
from filterbed.model.model import Model
from filterbed.network.fates import ABSENT, WITHHELD, Fate
from filterbed.results.reported_steps import SentPackets

_FEW_LATE = 0.01  # a share of the packets


class PacketRows(NamedTuple):
    """The columns of the packets table."""

    trial: Array
    exchange: Array
    link: Array
    fate: Array
    arrival: Array  # the exchange; -1 where it did not arrive
    size: Array


class _Endings(NamedTuple):
    """Each array is [packet, trial]."""

    fates: Array  # beyond all of `Fate` where there was no packet
    arrivals: Array  # the exchange; it means something only where the packet is delivered
    copied: Array  # where a second copy is delivered too


class PacketCounts:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._receivers = np.array([link.receiver for link in model.links], int)
        self.counts = np.zeros((len(model.links), len(Fate)), np.int64)  # [link, fate]
        self.bytes = np.zeros(len(model.links), np.int64)
        self._numbers: dict[int, int] = {}  # by the sender, going by its word
        self.late = 0  # delivered, but not in the round in which they were sent

    def add(self, packets: SentPackets) -> PacketRows:
        """Count every trial, and return a row for each packet of the recorded ones."""
        endings = self._endings(packets)
        self._count(packets, endings)
        return self._rows(packets, endings)

    def add_numbers(self, sender: int, numbers: int) -> None:
        self._numbers[sender] = self._numbers.get(sender, 0) + numbers

    def numbers(self) -> int | None:
        """How many have been transmitted; None if a node has sent some without saying, as the first release does."""
        senders = {link.sender for link in self._model.links if self.bytes[link.number]}
        if not senders <= self._numbers.keys():
            return None
        return sum(self._numbers.values())

    def totals(self) -> dict[str, int]:
        counts = self.counts.sum(axis=0).tolist()
        return {"sent": sum(counts)} | {fate.name: counts[fate] for fate in Fate}

    def diagnostics(self) -> list[Diagnostic]:
        """Warn of packets that came late though no link has a delay, as they can in real time."""
        model = self._model
        link_faults = replace(model.plan, faults=model.faults).link_faults()
        has_delays = any(faults.delay or faults.bandwidth for faults in link_faults)
        if model.rounds == 1 or has_delays or not (self.late and model.plan.is_realtime):
            return []
        share = self.late / self.totals()["delivered"]
        if share < _FEW_LATE:
            return []
        text = (
            f"{share:.0%} of the packets missed their round, because the nodes could not keep up with "
            f"{model.rounds} rounds in a step; a longer period helps"
        )
        return [Diagnostic(Code.MISSED_ROUNDS, text, "period")]

    def _endings(self, packets: SentPackets) -> _Endings:
        model, outcomes = self._model, packets.outcomes
        arrivals = packets.exchanges[:, None] + outcomes
        if_it_travels = np.where(arrivals < model.steps * model.rounds, Fate.delivered, Fate.in_flight)
        fates = np.where(outcomes >= 0, if_it_travels, -outcomes)
        if not model.plan.is_realtime:  # there, the receiver itself says what it has missed
            for node in {fault.node for fault in model.faults if isinstance(fault, Crash)}:
                to_node = self._receivers[packets.links] == node
                missed = model.is_crashed(node, arrivals[to_node] // model.rounds) & (fates[to_node] == Fate.delivered)
                fates[to_node] = np.where(missed, Fate.down, fates[to_node])
        return _Endings(fates, arrivals, copied=(fates == Fate.delivered) & packets.twice)

    def _count(self, packets: SentPackets, endings: _Endings) -> None:
        # One call counts all: each packet has a bin for each fate, and a last one for trials with no packet.
        bins = len(Fate) + 1
        first_bins = np.arange(len(packets.links)) * bins
        bin_of_each = first_bins[:, None] + np.minimum(endings.fates, bins - 1)
        counts = np.bincount(bin_of_each.ravel(), minlength=len(packets.links) * bins)
        counts = counts.reshape(-1, bins)[:, :-1]  # [packet, fate]

        transmitted = counts.sum(axis=1) - counts[:, WITHHELD].sum(axis=1)
        np.add.at(self.bytes, packets.links, packets.sizes * transmitted)
        counts[:, Fate.duplicate] = endings.copied.sum(axis=1)
        np.add.at(self.counts, packets.links, counts)
        self.late += int(np.count_nonzero((endings.fates == Fate.delivered) & (packets.outcomes > 0)))

    def _rows(self, packets: SentPackets, endings: _Endings) -> PacketRows:
        recorded = self._model.recorded_trials(packets.trials)
        originals = np.nonzero(packets.outcomes[:, :recorded] != ABSENT)
        copies = np.nonzero(endings.copied[:, :recorded])
        packet, trial = np.concatenate([originals, copies], axis=1)  # of each row
        is_copy = np.arange(len(packet)) >= len(originals[0])
        fate = endings.fates[packet, trial]
        rows = PacketRows(
            trial=packets.trials.start + trial,
            exchange=packets.exchanges[packet],
            link=packets.links[packet],
            fate=np.where(is_copy, Fate.duplicate, fate),
            arrival=np.where(fate == Fate.delivered, endings.arrivals[packet, trial], -1),
            size=packets.sizes[packet],
        )
        order = np.lexsort((rows.link, rows.trial, rows.exchange))  # by time first
        return PacketRows(*(column[order] for column in rows))
