"""What `consensus`, `diffusion` and `kalman_consensus` share. They work in information form.

U, u are a reading as information, Y = P⁻¹ and q = Y x. To *mix* a value is to replace it by a weighted mean over the
node and the packets of this very round, with Metropolis weights wⱼ = 1 / (1 + max(dᵢ, dⱼ)), where d is how many nodes
each hears. The node keeps the rest of the weight, that of missing packets too.
"""

from typing import Any, ClassVar

import numpy as np

from filterbed.covariance import is_no_covariance
from filterbed.filters.base import Information, Packet
from filterbed.filters.general_base import GeneralFilter, unequal_states
from filterbed.filters.guarantees.conditions import MISSING_READINGS, Condition
from filterbed.linalg import Array, apply, by_trial, inverse, symmetric
from filterbed.model.array_types import Estimate
from filterbed.model.model import Model

OF_THE_SENSORS = MISSING_READINGS | {Condition.FADING, Condition.RESOLUTION}  # that `information` allows for


def of_this_round(packets: list[Packet], k: int, round: int) -> list[Packet]:
    """Without late packets and copies."""
    return [packet for packet in packets if (packet.sent, packet.round) == (k, round) and not packet.repeat]


class StandardFilter(GeneralFilter):
    _information_fields: ClassVar[tuple[str, ...]] = ("information_vector", "information_matrix")

    @classmethod
    def _refusal(cls, model: Model, node: int) -> str | None:
        return unequal_states(model, node)

    @classmethod
    def _uncovered(cls, options: Any, present: set[Condition]) -> set[Condition]:
        """Its P is the true covariance only where it comes to the central filter."""
        return present - OF_THE_SENSORS

    def _message_of(self, information: Information) -> dict[str, Array]:
        """With angles, the prediction tells on which turn of the circle the information lies."""
        message = dict(zip(self._information_fields, information, strict=True))
        if self.plant.angles:
            message["prediction"] = self.x
        return message

    def _information_in(self, packet: Packet) -> Information:
        """Moved by whole turns toward this node's angles: the mean of 179° and -179° is not 0°."""
        vector, matrix = (packet[name] for name in self._information_fields)
        if self.plant.angles:
            offset = packet["prediction"] - self.x
            vector = vector + apply(matrix, self.plant.difference(packet["prediction"], self.x) - offset)
        return Information(vector, matrix)

    def _weights(self, packet: Packet) -> Array:
        """[trial], with 0 where the packet has not come."""
        return packet.arrived / (1 + max(self.degrees[self.name], self.degrees[packet.sender]))

    def _mixed(self, own: Information, packets: list[Packet]) -> Information:
        vector, matrix = own
        for packet in packets:
            theirs, w = self._information_in(packet), self._weights(packet)
            vector = vector + by_trial(w, vector) * (theirs.vector - own.vector)
            matrix = matrix + by_trial(w, matrix) * (theirs.matrix - own.matrix)
        return Information(vector, matrix)

    def _summed(self, own: Information, packets: list[Packet]) -> Information:
        vector, matrix = own
        for packet in packets:
            theirs = self._information_in(packet)
            vector = vector + by_trial(packet.arrived, vector) * theirs.vector
            matrix = matrix + by_trial(packet.arrived, matrix) * theirs.matrix
        return Information(vector, matrix)

    def _updated(self, Y: Array, heard: Information, own: Information) -> Estimate:
        """M = (Y + U)⁻¹ and x + M (u - U x). Where lies or rounding leave Y + U indefinite, it takes its own U, u."""
        u, U = heard.vector, symmetric(heard.matrix)
        if (spoilt := is_no_covariance(Y + U)).any():
            u = np.where(by_trial(spoilt, u), own.vector, u)
            U = np.where(by_trial(spoilt, U), own.matrix, U)
        M = symmetric(inverse(Y + U))
        return Estimate(self.x + apply(M, u - apply(U, self.x)), M)
