"""Rounds a message's numbers to the floats that `network.encoding` names."""

import numpy as np

from filterbed.linalg import Array


def largest_float(bits: int) -> float:
    return float(np.finfo(f"float{bits}").max)


def overflows(values: Array, bits: int) -> bool:
    return bool((np.isfinite(values) & (np.abs(values) > largest_float(bits))).any())


def rounded_to(values: Array, bits: int) -> Array:
    """As float64 again. A finite number beyond the largest of such floats becomes that one, and so stays finite."""
    largest = largest_float(bits)
    within = np.where(np.isinf(values), values, values.clip(-largest, largest))
    return within.astype(f"float{bits}").astype(float)
