"""What a run folder says happened, as arrays from which a replay can play it."""

from typing import Any

import numpy as np

from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.network.fates import ABSENT, FATE_NAMES, Fate
from filterbed.protocol.messages import LIVE, MISSED_READING
from filterbed.results.result import Result, positions


class History:
    def __init__(self, original: Result, model: Model) -> None:
        self._model = model
        self.truth = original.truth.swapaxes(0, 1)  # [step, trial, state]
        self.readings = [y.swapaxes(0, 1).copy() for y in original.readings.values()]  # [step, trial, component]

        self.flags = np.zeros((model.steps, len(model.nodes)), int)  # LIVE and MISSED_READING
        self.restarted = np.zeros(self.flags.shape, bool)  # both are [step, node]
        self._read_absences(original.table("metrics"))
        self._read_events(original.table("events"))

        self.outcomes = np.full((len(model.links), model.steps * model.rounds, self.truth.shape[1]), ABSENT, "<i4")
        self.twice = np.zeros(self.outcomes.shape, bool)  # both are [link, exchange, trial]
        self._read_packets(original.packets)

    def _read_absences(self, metrics: Any) -> None:
        steps = metrics["step"].to_numpy()
        nodes = positions(metrics["node"], self._model.names)
        self.flags[steps, nodes] = np.where(metrics["live"].to_numpy(), LIVE, 0)

    def _read_events(self, events: Any) -> None:
        for event in events.to_pylist():
            k = event["step"]
            if k >= self._model.steps:
                continue
            if event["kind"] == "restart":
                self.restarted[k, self._model.names.index(event["node"])] = True
            elif event["kind"] == "missed_reading":
                node = self._model.names.index(event["node"])
                self.flags[k, node] |= MISSED_READING
                self.readings[node][k] = np.nan

    def _read_packets(self, packets: Any) -> None:
        model = self._model
        link_between = np.zeros((len(model.nodes), len(model.nodes)), int)  # [sender, receiver]
        for link in model.links:
            link_between[link.sender, link.receiver] = link.number
        links = link_between[positions(packets["sender"], model.names), positions(packets["receiver"], model.names)]
        exchanges = self._exchanges(packets, "step", "round")
        trials = packets["trial"].to_numpy()
        fates = positions(packets["fate"], FATE_NAMES)
        delays = self._exchanges(packets, "arrival_step", "arrival_round") - exchanges
        outcomes = np.where(fates == Fate.delivered, delays, -fates)

        copy = fates == Fate.duplicate
        self.outcomes[links[~copy], exchanges[~copy], trials[~copy]] = outcomes[~copy]
        self.twice[links[copy], exchanges[copy], trials[copy]] = True

    def _exchanges(self, packets: Any, step: str, round: str) -> Array:
        """From those two columns. The first release had no rounds."""
        exchanges: Array = packets[step].fill_null(0).to_numpy() * self._model.rounds
        if round in packets.column_names:
            exchanges += packets[round].fill_null(0).to_numpy()
        return exchanges
