"""The numeric model of a checked scenario.

A plan is the scenario fully resolved into plain data: every default merged, every matrix in rows, every link
listed. The coordinator hands it to each process, and `Model` is a cheap view of it that builds on demand.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from filterbed.inputs import expression
from filterbed.linalg import Array, apply, block_diagonal, outer, sandwich, symmetric, tabulated
from filterbed.randomness import TILE

Plan = dict[str, Any]


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


class Varying:
    """A matrix or vector whose entries may depend on the step. Call it with k."""

    def __init__(self, entries: list[Any]) -> None:
        grid = np.array(entries, dtype=object)
        self.shape: tuple[int, ...] = grid.shape
        self.expressions = [
            (place, expression.parse(item)) for place, item in np.ndenumerate(grid) if isinstance(item, str)
        ]
        for place, _ in self.expressions:
            grid[place] = 0
        self._constant = _frozen(grid.astype(float))
        self._tiles: dict[int, Array] = {}

    @property
    def varies(self) -> bool:
        return bool(self.expressions)

    def __call__(self, k: int) -> Array:
        if not self.expressions:
            return self._constant
        tile, row = divmod(k, TILE)
        if tile not in self._tiles:
            if len(self._tiles) >= 16:
                del self._tiles[next(iter(self._tiles))]
            self._tiles[tile] = _frozen(self.over(range(tile * TILE, (tile + 1) * TILE)))
        result: Array = self._tiles[tile][row]
        return result

    def over(self, steps: range) -> Array:
        """Its values at several steps, stacked."""
        values = np.repeat(self._constant[None], len(steps), axis=0)
        k = np.arange(steps.start, steps.stop, steps.step, dtype=float)
        for place, term in self.expressions:
            values[:, *place] = term(k)
        return values


class Plant:
    """x(k+1) = A x + f + B w. Vectors and matrices may have a leading trial axis."""

    def __init__(self, plan: Plan) -> None:
        self.states: list[str] = plan["states"]
        self.A, self.B, self.Q = Varying(plan["A"]), Varying(plan["B"]), Varying(plan["Q"])
        self.x0, self.P0 = Varying(plan["x0"])(0), Varying(plan["P0"])(0)
        self.nonlinearity = [(Varying(d), Varying(c), float(s)) for d, c, s in plan["nonlinearity"]]
        self.multiplicative = [(Varying(G), float(variance)) for G, variance in plan["multiplicative"]]
        self._additive = None if self.B.varies or self.Q.varies else _frozen(sandwich(self.B(0), self.Q(0)))

    @cached_property
    def _spread(self) -> list[Callable[[Array], Array]]:
        """`_carried` and `state_noise` worked out once, unless they change with the step."""
        terms = [part for term in self.nonlinearity + self.multiplicative for part in term]
        if any(isinstance(part, Varying) and part.varies for part in [self.A, *terms]):
            return []
        return [tabulated(partial(function, 0), len(self.x0)) for function in (self._carried, self.state_noise)]

    def additive_noise(self, k: int) -> Array:
        """B Q B'."""
        return sandwich(self.B(k), self.Q(k)) if self._additive is None else self._additive

    def state_noise(self, k: int, second_moment: Array) -> Array:
        """F(X), the covariance of f given X = E[x x']."""
        total = np.zeros(second_moment.shape)
        for d, c, variance in self.nonlinearity:
            power = second_moment.diagonal(0, -2, -1).dot(variance * c(k) ** 2)
            total += np.multiply.outer(power, outer(d(k)))
        for G, variance in self.multiplicative:
            total += variance * sandwich(G(k), second_moment)
        return total

    def noise(self, k: int, second_moment: Array) -> Array:
        """W(X) = B Q B' + F(X)."""
        return self.additive_noise(k) + self.state_noise(k, second_moment)

    def predict(self, k: int, x: Array, P: Array) -> tuple[Array, Array]:
        """An estimate of step k, carried to step k + 1."""
        carried, state_noise = self._spread or (partial(self._carried, k), partial(self.state_noise, k))
        ahead = carried(P) + self.additive_noise(k)
        if self.nonlinearity or self.multiplicative:
            ahead += state_noise(outer(x))
        return apply(self.A(k), x), symmetric(ahead)

    def _carried(self, k: int, P: Array) -> Array:
        return sandwich(self.A(k), P) + self.state_noise(k, P)

    def second_moments(self) -> Iterator[Array]:
        """E[x x'] at steps 0, 1, 2, ..., given no readings."""
        X, k = self.P0 + outer(self.x0), 0
        while True:
            yield X
            X, k = symmetric(sandwich(self.A(k), X) + self.noise(k, X)), k + 1


class Sensor:
    """y = ρ H x + bias + D v, or a range in place of H x."""

    def __init__(self, plan: Plan) -> None:
        self.name: str = plan["name"]
        self.size = len(plan["bias"])
        self.bias = Varying(plan["bias"])
        self.noise_gain, self.noise_covariance = Varying(plan["D"]), Varying(plan["R"])
        self.range_to = Varying(plan["range_to"]) if plan["range_to"] else None
        self.H = Varying(plan["H"])  # zeros for a range sensor
        self.S = Varying(plan["S"]) if plan["S"] else None
        self.gains, self.probabilities = np.array(plan["gains"]), np.array(plan["probabilities"])
        self.mean_gain = float(self.probabilities @ self.gains)
        self.gain_variance = float(self.probabilities @ (self.gains - self.mean_gain) ** 2)
        self.resolution = np.array(plan["resolution"]) if plan["resolution"] else None
        self.saturation = np.array(plan["saturation"]) if plan["saturation"] else None
        self.every: int = plan["every"]
        self.schedule: str | None = plan["schedule"]
        D, R = self.noise_gain, self.noise_covariance
        self._R = None if D.varies or R.varies else _frozen(sandwich(D(0), R(0)))
        self._least_noise: float | None = None

    def R(self, k: int) -> Array:
        """The covariance of the noise in a reading: D R D'."""
        return sandwich(self.noise_gain(k), self.noise_covariance(k)) if self._R is None else self._R

    def least_noise(self, k: int) -> float:
        """The smallest eigenvalue of `R(k)`."""
        if self._R is None or self._least_noise is None:
            self._least_noise = float(np.linalg.eigvalsh(self.R(k))[0])
        return self._least_noise

    def linearise(self, k: int, x: Array) -> tuple[Array, Array]:
        """The signal h(x), before fading and bias, and its Jacobian."""
        if self.range_to is None:
            H = self.H(k)
            return apply(H, x), H
        point = self.range_to(k)
        offset = x[..., : len(point)] - point
        distance = np.sqrt((offset**2).sum(axis=-1, keepdims=True))
        H = np.zeros((*x.shape[:-1], 1, x.shape[-1]))
        H[..., 0, : len(point)] = offset / np.where(distance > 0, distance, 1)
        return distance, H

    def interval(self, y: Array) -> tuple[Array, Array]:
        """The range of exact values that resolution and saturation turn into the reading y."""
        low = high = y
        if self.resolution is not None:
            low, high = y - self.resolution * (y <= 0), y + self.resolution * (y >= 0)
        if self.saturation is not None:
            edge = self.saturation
            if self.resolution is not None:  # clipping acts on the truncated value
                edge = np.ceil(np.round(edge / self.resolution, 9)) * self.resolution
            above, below = y >= self.saturation, y <= -self.saturation
            low = np.where(below, -np.inf, np.where(above, edge, low))
            high = np.where(above, np.inf, np.where(below, -edge, high))
        return low, high

    def released(self, k: int) -> Array:
        """The components that can have a value at step k."""
        mask = np.full(self.size, k % self.every == 0)
        if self.schedule == "round_robin" and k > 0:
            mask &= np.arange(self.size) == (k // self.every - 1) % self.size
        return mask


class Link(NamedTuple):
    number: int
    sender: int
    receiver: int
    weight: float
    faults: dict[str, Any]


class Model:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.steps: int = plan["steps"]
        self.trials: int = plan["trials"]
        self.seed: int = plan["seed"]
        self.burn_in: int = plan["burn_in"]
        self.period: float | None = plan["period"]
        self.faults: list[dict[str, Any]] = list(plan["faults"])  # injection replaces this list
        self.names: list[str] = [node["name"] for node in plan["nodes"]]
        self.plant = Plant(plan["plant"])
        self._sensors: dict[int, Sensor] = {}

    def sensor(self, node: int) -> Sensor:
        if node not in self._sensors:
            self._sensors[node] = Sensor(self.plan["nodes"][node])
        return self._sensors[node]

    @cached_property
    def sensors(self) -> list[Sensor]:
        return [self.sensor(node) for node in range(len(self.names))]

    @cached_property
    def links(self) -> list[Link]:
        """Sorted by sender, then receiver."""
        profiles = self.plan["profiles"]
        return [Link(i, a, b, weight, profiles[p]) for i, (a, b, weight, p) in enumerate(self.plan["links"])]

    @cached_property
    def incoming(self) -> list[list[Link]]:
        return self._grouped("receiver")

    @cached_property
    def outgoing(self) -> list[list[Link]]:
        return self._grouped("sender")

    def _grouped(self, end: str) -> list[list[Link]]:
        groups: list[list[Link]] = [[] for _ in self.names]
        for link in self.links:
            groups[getattr(link, end)].append(link)
        return groups

    def start(self, node: int) -> tuple[Array, Array]:
        """A node's estimate of step 0 before any reading, and its covariance."""
        own = self.plan["nodes"][node]
        x0 = Varying(own["x0"])(0) if own["x0"] else self.plant.x0
        return x0, Varying(own["P0"])(0) if own["P0"] else self.plant.P0 + outer(x0 - self.plant.x0)

    def recorded_trials(self, trials: range) -> int:
        """How many of these trials, from the first on, go into the run folder in full."""
        return len(range(trials.start, min(trials.stop, self.plan["record"])))

    def trials_with_readings(self, trials: range) -> int:
        """How many of these trials, from the first on, the coordinator needs the readings of."""
        return len(trials) if self.plan["central"] or self.plan["recording"] else self.recorded_trials(trials)

    def is_crashed(self, node: int, steps: Array) -> Array:
        crashed = np.zeros(steps.shape, bool)
        for fault in self.faults:
            if fault["kind"] == "crash" and fault["node"] == node:
                crashed |= (steps >= fault["start"]) & (steps < fault["end"])
        return crashed

    @cached_property
    def correlated(self) -> bool:
        return bool(self.plan["cross_covariance"]) or any(node["S"] for node in self.plan["nodes"])

    @cached_property
    def _cross_covariance(self) -> Varying | None:
        return Varying(self.plan["cross_covariance"]) if self.plan["cross_covariance"] else None

    def joint_noise(self, k: int, nodes: list[int]) -> Array:
        """The covariance of w and of these nodes' v, stacked in that order. Nodes must be in rising order."""
        sensors = [self.sensor(node) for node in nodes]
        blocks = [self.plant.Q(k), *(sensor.noise_covariance(k) for sensor in sensors)]
        ends = np.cumsum([len(block) for block in blocks])
        upper = np.zeros((ends[-1], ends[-1]))
        for sensor, start, stop in zip(sensors, ends, ends[1:], strict=False):
            if sensor.S is not None:
                upper[: ends[0], start:stop] = sensor.S(k)
        if self._cross_covariance is not None:
            pairs = np.triu(np.ones((len(nodes), len(nodes))), 1)
            upper[ends[0] :, ends[0] :] = np.kron(pairs, self._cross_covariance(k))
        result: Array = block_diagonal(blocks) + upper + upper.T
        return result

    def joint_effect(self, k: int, nodes: list[int]) -> Array:
        """The covariance of B w and of these nodes' D v: the noises as they enter the state and the readings."""
        gains = block_diagonal([self.plant.B(k), *(self.sensor(node).noise_gain(k) for node in nodes)])
        return sandwich(gains, self.joint_noise(k, nodes))
