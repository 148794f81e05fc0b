"""What `soft_measurement` and `correlated_noise` share: gains designed from the joint errors of all nodes.

The design needs no data, only the scenario, so each node repeats it for itself and keeps its own rows. In a joint
matrix, the errors of all N nodes stand one below the other (N n rows), and so do the components of all readings.
"""

from collections.abc import Iterator
from typing import Generic, TypeVar

import numpy as np

from filterbed.covariance import nearest_covariance
from filterbed.filters.base import Packet, PublishedFilter
from filterbed.filters.numerics.linearised_reading import NOISE_FLOOR, floored
from filterbed.linalg import Array, block_diagonal, consecutive_slices, inverse, outer, positive_part, sandwich
from filterbed.model.model import Model

Design = TypeVar("Design")  # a node's gains and bound at one step

_LARGEST_JOINT = 1000  # rows
_CANCELLATION = 1e3  # the joint moments lose about this factor of their last digit


class JointModel:
    """All nodes' errors and sensors, stacked."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.nodes = len(model.nodes)
        self.rows = consecutive_slices([model.plant.size] * self.nodes)  # of each node's error
        self.columns = consecutive_slices(sensor.size for sensor in model.sensors)  # of each node's components
        self.width = self.columns[-1].stop
        self._heard = [self._components_heard_by(node) for node in model.nodes]

    def _components_heard_by(self, node: int) -> Array:
        components = np.arange(self.width)
        sources = sorted([node, *self.model.senders(node)])
        return np.concatenate([components[self.columns[source]] for source in sources])

    def shared(self, block: Array) -> Array:
        """1 1' ⊗ block: the covariance of something that enters every node's error alike."""
        return np.tile(block, (self.nodes, self.nodes))

    def transition(self, k: int) -> Array:
        """I ⊗ A."""
        return block_diagonal([self.model.plant.A(k)] * self.nodes)

    def first_offsets(self) -> Array:
        """E[e] at step 0."""
        return np.concatenate([self.model.plant.x0 - self.model.start(node).x for node in self.model.nodes])

    def first_errors(self) -> Array:
        """E[e e'] at step 0. A node that claims more doubt than its offset explains gets the excess."""
        plant = self.model.plant
        starts = [self.model.start(node) for node in self.model.nodes]
        excess = [positive_part(P0 - plant.P0 - outer(plant.x0 - x0)) for x0, P0 in starts]
        result: Array = self.shared(plant.P0) + outer(self.first_offsets()) + block_diagonal(excess)
        return result

    def mean_H(self, k: int) -> list[Array]:
        """Each sensor's ρ̄ H."""
        return [sensor.mean_gain * sensor.H(k) for sensor in self.model.sensors]

    def fading_noise(self, k: int, X: Array) -> Array:
        """Each sensor's σ² H X H', along the diagonal."""
        return block_diagonal([sensor.gain_variance * sandwich(sensor.H(k), X) for sensor in self.model.sensors])

    def regression(self, k: int, cross: Array, H: Array, P: Array, noise: Array, X: Array) -> Array:
        """Each node's rows of `cross` times (H P H' + noise)⁻¹, over the components that it hears at k."""
        released = np.concatenate([sensor.released(k) for sensor in self.model.sensors])
        sizes = np.resize(_CANCELLATION * np.sqrt(np.abs(X.diagonal())), len(P))  # of the state of each row
        covariance = sandwich(H, P) + floored(noise, H, P, NOISE_FLOOR, sizes)
        gains = np.zeros(cross.shape)
        for rows, audible in zip(self.rows, self._heard, strict=True):
            heard = audible[released[audible]]
            if len(heard):
                gains[rows, heard] = cross[rows, heard] @ inverse(covariance[np.ix_(heard, heard)])
        return gains


class JointFilter(PublishedFilter, Generic[Design]):
    def setup(self) -> None:
        model, node, first_step, *_ = self._place
        self._joint = JointModel(model)
        self._own_rows = self._joint.rows[node]
        self._columns = dict(zip(model.names, self._joint.columns, strict=True))
        self._designs = self._design()
        for _ in range(first_step):  # after a crash
            next(self._designs)

    @classmethod
    def _refusal(cls, model: Model, node: int) -> str | None:
        errors = len(model.nodes) * model.plant.size
        components = sum(each.size for each in model.plan.nodes)
        size = max(errors, components)
        if size > _LARGEST_JOINT:
            return f"designs its gains on a joint matrix of {size:,} rows here, and its limit is {_LARGEST_JOINT:,}"
        return super()._refusal(model, node)

    def _design(self) -> Iterator[Design]:
        """At steps 0, 1, 2, ..."""
        raise NotImplementedError

    def _stacked(self, k: int, own: Array, packets: list[Packet], field: str) -> Array:
        """[trial, all components], with zero for whatever is missing or late, which leaves that term out."""
        stacked = np.zeros((len(own), self._joint.width))
        stacked[:, self._columns[self.name]] = own
        for packet in packets:
            if packet.sent == k and not packet.repeat:
                stacked[:, self._columns[packet.sender]] = np.where(packet.arrived[:, None], packet[field], 0)
        return np.where(np.isnan(stacked), 0, stacked)

    def _in_every_trial(self, bound: Array) -> Array:
        return np.broadcast_to(nearest_covariance(bound), self.P.shape)
