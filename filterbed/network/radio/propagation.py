"""How strongly each node hears every other node and the jammers, by the law of `path_loss`."""

import numpy as np

from filterbed.linalg import Array
from filterbed.model.faults import Jam
from filterbed.model.model import Model
from filterbed.model.plan import RadioPlan
from filterbed.model.positions import moves
from filterbed.network.loss.path_loss import loss_by_distance
from filterbed.network.radio.air import Propagation
from filterbed.randomness import pairwise_normal

DEFAULT_DISTANCE = 10.0  # in metres, between any two nodes or jammers if the nodes have no positions

_MAX_SNR = 120  # in dB; beyond it, the noise floor would be lost in the rounding of a sum of powers


class PathGains:
    """The received powers for a block of trials. They are computed again only if a node moves."""

    def __init__(self, model: Model, radio: RadioPlan, trials: range) -> None:
        self._model = model
        self._radio = radio
        self._shape = (len(model.nodes), len(trials))
        self._any_moves = any(map(moves, model.plan.nodes))
        self._shadow: Array | float = 0.0  # in dB, [node, node, trial]
        if radio.shadowing:
            self._shadow = radio.shadowing * pairwise_normal(model.seed, trials, model.names, "shadowing")
        self._positions: Array | None = None  # [node, trial or 1, axis]
        self._signal: Array | None = None

    def at(self, k: int, states: Array) -> Propagation:
        """`states` is the truth at step k, as [trial, state]."""
        if self._signal is None or self._any_moves:
            nodes = len(self._model.nodes)
            distances = np.full((nodes, nodes, 1), DEFAULT_DISTANCE)
            if self._model.plan.nodes[0].place:
                self._positions = self._model.spacing.positions(k, states)
                distances = np.linalg.norm(self._positions[:, None] - self._positions, axis=-1)
            signal = self._received(self._radio.power - self._shadow, distances)
            signal[np.diag_indices(nodes)] = 0
            by_cell = np.broadcast_to(signal, (nodes, *self._shape)).reshape(nodes, -1)
            self._signal = np.ascontiguousarray(np.vstack([by_cell.T, np.zeros(nodes)]))
        jamming = np.zeros(self._shape)
        for jammer in self._model.fault_index.jammers.at(k).values():
            jamming += self._received(jammer.power, self._distances_to(jammer))
        return Propagation(self._signal, jamming)

    def _distances_to(self, jammer: Jam) -> Array | float:
        if self._positions is None:
            return DEFAULT_DISTANCE
        result: Array = np.linalg.norm(self._positions - np.array(jammer.position), axis=-1)
        return result

    def _received(self, power: Array | float, distance: Array | float) -> Array:
        """As a multiple of the noise floor. `power` is in dBm."""
        radio = self._radio
        return relative_to_noise(power - radio.reference - loss_by_distance(distance, radio.exponent), radio)


def relative_to_noise(power: Array | float, radio: RadioPlan) -> Array:
    """Convert from dBm to a multiple of the noise floor."""
    result: Array = 10 ** (np.minimum(power - radio.noise, _MAX_SNR) / 10)
    return result
