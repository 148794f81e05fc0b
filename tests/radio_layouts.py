"""Periodic traffic on the shared radio, without filters, in the layouts for which ns-3 has given figures."""

from typing import NamedTuple

import numpy as np
from helpers import Read

from filterbed.model.model import Model
from filterbed.network.medium import AirRequest
from filterbed.plant.arbiter import Arbiter

LIKE_NS3 = {"noise": -107, "cca": -96.58, "shadowing": 0}


def circle(nodes, radius):
    angles = 2 * np.pi * np.arange(nodes) / nodes
    return (radius * np.column_stack([np.cos(angles), np.sin(angles)])).tolist()


def grid(side, spacing):
    return [[spacing * column, spacing * row] for row in range(side) for column in range(side)]


def around_a_sink(nodes, radius):
    return [[0, 0], *circle(nodes, radius)]


def radio_scenario(positions, **radio):
    """All listen to all. With `retries`, all send to the first node instead."""
    network = {"topology": "full"}
    if radio.get("retries") is not None:
        network = {"links": [{"from": node + 1, "to": 1} for node in range(1, len(positions))]}
    return {
        "steps": 10,
        "period": "100ms",
        "plant": {"A": 0.9, "Q": 1, "x0": 0, "P0": 1},
        "sensor": {"H": 1, "R": 1},
        "nodes": [{"position": position} for position in positions],
        "network": network | {"radio": LIKE_NS3 | radio},
    }


class Traffic(NamedTuple):
    outcomes: np.ndarray  # [step, link, trial]
    usage: object

    @property
    def delivered(self):
        return float(np.mean(self.outcomes == 0))

    @property
    def latency_ms(self):
        return 1000 * self.usage.latency / self.usage.arrivals


def traffic(scenario, size=48, trials=range(500), steps=range(2), **changes):
    """Every node offers a packet of this size in each step."""
    model = Model(Read(scenario, **changes).plan)
    arbiter = Arbiter(model, trials)
    requests = {
        node: AirRequest(size, np.ones((len(links), len(trials)), bool)) for node, links in enumerate(model.outgoing)
    }
    is_up, states = np.ones(len(model.nodes), bool), np.zeros((len(trials), 1))
    outcomes = [np.concatenate(arbiter.decide(k, 0, requests, is_up, states)) for k in steps]
    return Traffic(np.array(outcomes), arbiter.take_usage())
