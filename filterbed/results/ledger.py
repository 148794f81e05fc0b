"""Gives each packet its one final fate, and counts the fates on each link."""

from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.network.fates import ABSENT, Fate
from filterbed.results.virtual_assembler import Sent


class PacketRows(NamedTuple):
    trial: Array
    step: Array
    link: Array
    fate: Array
    arrival: Array  # -1 where it did not arrive
    size: Array


class Ledger:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._receivers = np.array([link.receiver for link in model.links], int)
        self.counts = np.zeros((len(model.links), len(Fate)), np.int64)
        self.bytes = np.zeros(len(model.links), np.int64)
        self.late = 0

    def add(self, sent: Sent) -> PacketRows:
        """Count every trial, and return a row for each packet of the recorded ones."""
        model, outcomes = self._model, sent.outcomes
        links, steps, sizes = sent.rows.T
        arrival = steps[:, None] + outcomes
        fates = np.where(outcomes >= 0, np.where(arrival < model.steps, Fate.delivered, Fate.in_flight), -outcomes)
        crashed = {fault["node"] for fault in model.faults if fault["kind"] == "crash"}
        for node in crashed if model.plan["clock"] == "virtual" else ():  # in real time the receiver says so
            ours = self._receivers[links] == node
            missed = model.is_crashed(node, arrival[ours]) & (fates[ours] == Fate.delivered)
            fates[ours] = np.where(missed, Fate.down, fates[ours])
        delivered = fates == Fate.delivered
        copies = delivered & sent.twice

        slots = len(Fate) + 1  # the last is for no packet
        bins = np.arange(len(links))[:, None] * slots + np.minimum(fates, slots - 1)
        counts = np.bincount(bins.ravel(), minlength=len(links) * slots).reshape(-1, slots)[:, :-1]
        np.add.at(self.bytes, links, sizes * (counts.sum(axis=1) - counts[:, Fate.unscheduled]))
        counts[:, Fate.duplicate] = copies.sum(axis=1)
        np.add.at(self.counts, links, counts)
        self.late += int(np.count_nonzero(delivered & (outcomes > 0)))

        recorded = model.recorded_trials(sent.trials)
        originals, extras = np.nonzero(outcomes[:, :recorded] != ABSENT), np.nonzero(copies[:, :recorded])
        row, trial = np.concatenate([originals, extras], axis=1)
        fate = np.concatenate([fates[originals], np.full(len(extras[0]), Fate.duplicate)])
        arrived = np.where(delivered[row, trial], arrival[row, trial], -1)
        order = np.lexsort((links[row], trial, steps[row]))
        columns = (sent.trials.start + trial, steps[row], links[row], fate, arrived, sizes[row])
        return PacketRows(*(column[order] for column in columns))

    def totals(self) -> dict[str, int]:
        counts = self.counts.sum(axis=0).tolist()
        return {"sent": sum(counts)} | {fate.name: counts[fate] for fate in Fate}
