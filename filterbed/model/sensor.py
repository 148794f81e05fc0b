"""The mathematics of one node's sensor."""

from collections.abc import Sequence

import numpy as np

from filterbed.covariance import exact_components
from filterbed.linalg import Array, apply, read_only, sandwich
from filterbed.model.pairs import Interval, Linearisation
from filterbed.model.plan import Entries, NodePlan
from filterbed.model.varying import Varying, varying_or_none


class Sensor:
    """y = ρ h(x) + bias + D v, where h(x) is H x or a range, and ρ is a gain that fades at random.

    Readings are [..., component], with or without a leading trial axis.
    """

    def __init__(self, plan: NodePlan, position: Sequence[int]) -> None:
        self.name = plan.name
        self.size = plan.size
        self.H = Varying(plan.H)  # zeros for a range sensor
        self.range_to = varying_or_none(plan.range_to)
        self._position = list(position or range(len(plan.range_to or ())))  # the states that a range is taken over
        self.bias = Varying(plan.bias)

        self.noise_gain = Varying(plan.D)
        self.noise_covariance = Varying(plan.R)  # of v
        self.S = varying_or_none(plan.S)  # E[w v']
        self._constant_R: Array | None = None
        if not (self.noise_gain.varies or self.noise_covariance.varies):
            self._constant_R = read_only(sandwich(self.noise_gain(0), self.noise_covariance(0)))
        self._is_exact: bool | None = None

        self.gains = np.array(plan.gains)
        self.probabilities = np.array(plan.probabilities)
        self.mean_gain = float(self.probabilities @ self.gains)
        self.gain_variance = float(self.probabilities @ (self.gains - self.mean_gain) ** 2)

        self.resolution = _array_or_none(plan.resolution)
        self.saturation = _array_or_none(plan.saturation)
        self.every = plan.every
        self.schedule = plan.schedule

    @property
    def is_coarse(self) -> bool:
        """Whether a reading can stand for a whole `interval` of exact values."""
        return self.resolution is not None or self.saturation is not None

    def R(self, k: int) -> Array:
        """The covariance of the noise in a reading: D R D'."""
        if self._constant_R is not None:
            return self._constant_R
        return sandwich(self.noise_gain(k), self.noise_covariance(k))

    def is_exact(self, k: int) -> bool:
        """Whether `R(k)` is singular, so that some combination of the components has no noise."""
        if self._constant_R is None or self._is_exact is None:
            self._is_exact = bool(exact_components(self.R(k)).any())
        return self._is_exact

    def linearise(self, k: int, x: Array) -> Linearisation:
        """The signal h(x), before fading and bias, and its Jacobian."""
        if self.range_to is None:
            H = self.H(k)
            return Linearisation(apply(H, x), H)
        offset = x[..., self._position] - self.range_to(k)
        distance = np.sqrt((offset**2).sum(axis=-1, keepdims=True))
        H = np.zeros((*x.shape[:-1], 1, x.shape[-1]))
        H[..., 0, self._position] = offset / np.where(distance > 0, distance, 1)
        return Linearisation(distance, H)

    def interval(self, y: Array) -> Interval:
        """The range of exact values that resolution and saturation turn into the reading y."""
        low = high = y
        if self.resolution is not None:  # truncation is toward zero, so a zero reaches out both ways
            low = y - self.resolution * (y <= 0)
            high = y + self.resolution * (y >= 0)
        if self.saturation is not None:
            edge = self.saturation
            if self.resolution is not None:  # clipping acts on the truncated value
                edge = np.ceil(np.round(edge / self.resolution, 9)) * self.resolution
            above = y >= self.saturation
            below = y <= -self.saturation
            low = np.where(below, -np.inf, np.where(above, edge, low))
            high = np.where(above, np.inf, np.where(below, -edge, high))
        return Interval(low, high)

    def released(self, k: int) -> Array:
        """For each component, whether it can have a value at step k."""
        released = np.full(self.size, k % self.every == 0)
        if self.schedule == "round_robin" and k > 0:  # the first sample goes out whole
            turn = (k // self.every - 1) % self.size
            released &= np.arange(self.size) == turn
        return released


def _array_or_none(entries: Entries | None) -> Array | None:
    if entries is None:
        return None
    return np.array(entries)
