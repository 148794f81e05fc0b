"""Checks the matrices in received packets: tampering or rounding can make one indefinite, and its inverse overflow."""

from dataclasses import replace

import numpy as np

from filterbed.covariance import is_no_covariance, nearest_covariance
from filterbed.filters.base import Packet
from filterbed.linalg import Array, by_trial, symmetric
from filterbed.model.model import Model


def packets_may_be_altered(model: Model) -> bool:
    """Whether the scenario rounds or tampers with packets. If not, filters skip these checks to save time."""
    encoding = model.plan.encoding
    return bool(encoding and encoding.bits < 64) or bool(model.fault_index.tampering)


def drop_invalid_covariance(packet: Packet, field: str, placeholder: Array) -> Packet:
    """Mark the packet as lost in the trials where `field` is not a valid covariance, and put `placeholder` there."""
    P = symmetric(packet[field])
    invalid = is_no_covariance(P)
    fields = packet.fields | {field: np.where(by_trial(invalid, P), placeholder, P)}
    return replace(packet, fields=fields, arrived=packet.arrived & ~invalid)


def repair_information_matrix(packet: Packet, field: str) -> Packet:
    """Project `field` to the nearest positive semidefinite matrix.

    A reading's information matrix is often singular, so any rounding makes it indefinite: dropping would lose too many.
    """
    U = symmetric(packet[field])
    invalid = is_no_covariance(U)
    if invalid.any():
        U[invalid] = nearest_covariance(U[invalid])
    return replace(packet, fields=packet.fields | {field: U})
