"""What `soft_measurement` and `correlated_noise` share: gains designed from the joint errors of all nodes.

The design needs no data, only the scenario, so each node repeats it for itself and keeps its own rows.
"""

from collections.abc import Iterator

import numpy as np

from filterbed.filters.base import Packet, PublishedFilter
from filterbed.filters.reading import NOISE_FLOOR, floored
from filterbed.linalg import Array, block_diagonal, inverse, outer, positive_part, sandwich
from filterbed.model.model import Model

_LARGEST_JOINT = 1000


class Network:
    """All nodes' sensors, stacked."""

    def __init__(self, model: Model) -> None:
        self.model, self.n, self.count = model, len(model.plant.states), len(model.names)
        ends = np.cumsum([sensor.size for sensor in model.sensors])
        self.columns = [np.arange(end - sensor.size, end) for sensor, end in zip(model.sensors, ends, strict=True)]
        self.width = int(ends[-1])
        self._heard = [
            np.concatenate([self.columns[j] for j in sorted([i, *(link.sender for link in links)])])
            for i, links in enumerate(model.incoming)
        ]

    def rows(self, node: int) -> slice:
        return slice(node * self.n, (node + 1) * self.n)

    def everyone(self, block: Array) -> Array:
        """1 1' ⊗ block."""
        return np.tile(block, (self.count, self.count))

    def first_errors(self) -> Array:
        """E[e e'] at step 0. A node that claims more doubt than its offset explains gets the excess."""
        plant, starts = self.model.plant, [self.model.start(node) for node in range(self.count)]
        excess = [positive_part(P0 - plant.P0 - outer(plant.x0 - x0)) for x0, P0 in starts]
        offsets = np.concatenate([plant.x0 - x0 for x0, _ in starts])
        result: Array = self.everyone(plant.P0) + outer(offsets) + block_diagonal(excess)
        return result

    def mean_H(self, k: int) -> list[Array]:
        return [sensor.mean_gain * sensor.H(k) for sensor in self.model.sensors]

    def fading_noise(self, k: int, X: Array) -> Array:
        return block_diagonal([sensor.gain_variance * sandwich(sensor.H(k), X) for sensor in self.model.sensors])

    def regression(self, k: int, cross: Array, H: Array, P: Array, noise: Array) -> Array:
        """Each node's rows of `cross` times (H P H' + noise)⁻¹, over the components that it hears at k."""
        released = np.concatenate([sensor.released(k) for sensor in self.model.sensors])
        covariance = sandwich(H, P) + floored(noise, float(np.linalg.eigvalsh(noise)[0]), H, P, NOISE_FLOOR)
        gains = np.zeros(cross.shape)
        for node, heard in enumerate(self._heard):
            if len(heard := heard[released[heard]]):
                rows = self.rows(node)
                gains[rows, heard] = cross[rows, heard] @ inverse(covariance[np.ix_(heard, heard)])
        return gains


class JointFilter(PublishedFilter):
    def setup(self) -> None:
        self._network = Network(self._place.model)
        self._rows = self._network.rows(self._place.node)
        self._positions = {name: node for node, name in enumerate(self._place.model.names)}
        self._design = self._designed()
        for _ in range(self._place.step):  # after a crash
            next(self._design)

    @classmethod
    def _refusal(cls, model: Model, node: int) -> str | None:
        size = max(len(model.names) * len(model.plant.states), sum(len(own["bias"]) for own in model.plan["nodes"]))
        if size > _LARGEST_JOINT:
            return f"designs its gains on a joint matrix of {size:,} rows here, and its limit is {_LARGEST_JOINT:,}"
        return super()._refusal(model, node)

    def _designed(self) -> Iterator[tuple[Array, ...]]:
        """This node's gains and bound at steps 0, 1, 2, ..."""
        raise NotImplementedError

    def _stacked(self, k: int, own: Array, packets: list[Packet], field: str) -> Array:
        """[trial, all components], with zero for whatever is missing or late, which leaves that term out."""
        stack = np.zeros((len(own), self._network.width))
        stack[:, self._network.columns[self._place.node]] = own
        for packet in packets:
            if packet.sent == k and not packet.repeat:
                columns = self._network.columns[self._positions[packet.sender]]
                stack[:, columns] = np.where(packet.arrived[:, None], packet[field], 0)
        return np.where(np.isnan(stack), 0, stack)

    def _for_each_trial(self, bound: Array) -> Array:
        return np.broadcast_to(positive_part(bound), self.P.shape)
