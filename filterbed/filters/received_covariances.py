"""Lies and rounding can leave a matrix in a packet that is no covariance. A filter that inverted it would overflow."""

from dataclasses import replace

import numpy as np

from filterbed.covariance import is_no_covariance, nearest_covariance
from filterbed.filters.base import Packet
from filterbed.linalg import Array, by_trial, symmetric
from filterbed.model.faults import Tamper
from filterbed.model.model import Model


def packets_may_be_altered(model: Model) -> bool:
    """Otherwise screening would find nothing, and only cost time."""
    encoding = model.plan.encoding
    return bool(encoding and encoding.bits < 64) or any(isinstance(fault, Tamper) for fault in model.faults)


def with_a_sound_covariance(packet: Packet, field: str, filler: Array) -> Packet:
    """In the trials where that field is none, the packet counts as lost."""
    P = symmetric(packet[field])
    unsound = is_no_covariance(P)
    fields = packet.fields | {field: np.where(by_trial(unsound, P), filler, P)}
    return replace(packet, fields=fields, arrived=packet.arrived & ~unsound)


def with_sound_information(packet: Packet, field: str) -> Packet:
    """A reading's matrix is often singular, so that any rounding makes it indefinite. It is mended, and not dropped."""
    U = symmetric(packet[field])
    unsound = is_no_covariance(U)
    if unsound.any():
        U[unsound] = nearest_covariance(U[unsound])
    return replace(packet, fields=packet.fields | {field: U})
