"""The base class of `consensus`, `diffusion` and `kalman_consensus`, which work in information form.

U, u are a reading as information, Y = P⁻¹ and q = Y x. To *mix* a value is to replace it by a weighted mean over the
node and the packets of the current round, with Metropolis weights wⱼ = 1 / (1 + max(dᵢ, dⱼ)), where d is a node's
in-degree. The node keeps the remaining weight, including that of missing packets. Where nodes move in and out of
reach, d counts the nodes in reach, and each packet that is mixed carries its sender's.
"""

from typing import Any, ClassVar

import numpy as np

from filterbed.covariance import is_no_covariance
from filterbed.filters.base import Information, Packet
from filterbed.filters.general_base import GeneralFilter, unequal_states_refusal
from filterbed.filters.guarantees.conditions import MISSING_READINGS, Condition
from filterbed.linalg import Array, apply, by_trial, inverse, symmetric
from filterbed.model.array_types import Estimate
from filterbed.model.model import Model


def packets_in_round(packets: list[Packet], k: int, round: int) -> list[Packet]:
    """The packets that were sent in this round of step k, without duplicates."""
    return [packet for packet in packets if (packet.sent, packet.round) == (k, round) and not packet.repeat]


class StandardFilter(GeneralFilter):
    """Sends, sums and mixes information pairs. Its arrays have a leading trial axis."""

    _information_fields: ClassVar[tuple[str, ...]] = ("information_vector", "information_matrix")

    @classmethod
    def _refusal(cls, model: Model, node: int) -> str | None:
        return unequal_states_refusal(model, node)

    @classmethod
    def _uncovered(cls, options: Any, present: set[Condition]) -> set[Condition]:
        """P is the true error covariance only where the filter equals the central one."""
        return present - MISSING_READINGS

    def _information_message(self, information: Information) -> dict[str, Array]:
        """If the state has angles, the prediction is sent too, so that the receiver can unwrap them."""
        message = dict(zip(self._information_fields, information, strict=True))
        if self.plant.angles:
            message["prediction"] = self.x
        return message

    def _received_information(self, packet: Packet) -> Information:
        """The packet's information, with angles unwrapped to this node's: the mean of 179° and -179° is not 0°."""
        vector, matrix = (packet[name] for name in self._information_fields)
        if self.plant.angles:
            offset = packet["prediction"] - self.x
            vector = vector + apply(matrix, self.plant.difference(packet["prediction"], self.x) - offset)
        return Information(vector, matrix)

    def _with_degree(self, message: dict[str, Array]) -> dict[str, Array]:
        """The message, with the node's degree if the receivers cannot know that."""
        if self._filter_context.degrees.can_change:
            return message | {"degree": self.own_degree()}
        return message

    def _metropolis_weights(self, packets: list[Packet]) -> list[Array]:
        """For each packet [trial], with 0 where it has not arrived. They add up to less than 1, whatever is sent."""
        if not self._filter_context.degrees.can_change:
            return [each.arrived / (1 + max(self.degrees[self.name], self.degrees[each.sender])) for each in packets]
        heard = sum(packet.arrived for packet in packets)  # in real time, the node's own distances may be out of date
        own = np.maximum(self.own_degree(), heard)
        return [packet.arrived / (1 + np.fmax(own, self._degree_of_sender(packet))) for packet in packets]

    def _degree_of_sender(self, packet: Packet) -> Any:
        """A neighbour with another filter may not send its degree."""
        if "degree" in packet.fields:
            return packet["degree"].reshape(-1)
        return self.degrees[packet.sender]

    def _mix_information(self, own: Information, packets: list[Packet]) -> Information:
        vector, matrix = own
        for packet, w in zip(packets, self._metropolis_weights(packets), strict=True):
            received = self._received_information(packet)
            vector = vector + by_trial(w, vector) * (received.vector - own.vector)
            matrix = matrix + by_trial(w, matrix) * (received.matrix - own.matrix)
        return Information(vector, matrix)

    def _sum_information(self, own: Information, packets: list[Packet]) -> Information:
        vector, matrix = own
        for packet in packets:
            received = self._received_information(packet)
            vector = vector + by_trial(packet.arrived, vector) * received.vector
            matrix = matrix + by_trial(packet.arrived, matrix) * received.matrix
        return Information(vector, matrix)

    def _information_update(self, Y: Array, combined: Information, own: Information) -> Estimate:
        """M = (Y + U)⁻¹ and x + M (u - U x). Where tampering or rounding makes Y + U indefinite, it uses `own`."""
        u, U = combined.vector, symmetric(combined.matrix)
        if (indefinite := is_no_covariance(Y + U)).any():
            u = np.where(by_trial(indefinite, u), own.vector, u)
            U = np.where(by_trial(indefinite, U), own.matrix, U)
        M = symmetric(inverse(Y + U))
        return Estimate(self.x + apply(M, u - apply(U, self.x)), M)
