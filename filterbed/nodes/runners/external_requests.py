"""What an external filter is told: of its node once, and of the model in each step, as plain numbers."""

import contextlib
from typing import Any

import numpy as np

from filterbed.filters.base import Filter, FilterContext, Packet
from filterbed.filters.numerics.linearised_reading import INFORMATION_FLOOR, linear_reading
from filterbed.linalg import Array, apply, for_each_trial

ForOneTrial = dict[str, Any]


class Evaluator(Filter):
    """It holds the latest estimates of all trials, and works out the model at them."""

    batched = True

    def setup(self) -> None:
        n = self.plant.size
        self._is_first = True
        self._transition = {"A": np.eye(n), "b": np.zeros(n), "Q": np.zeros((n, n))}  # that led to this step

    def about_the_node(self, place: FilterContext) -> dict[str, Any]:
        return {
            "name": self.name,
            "nodes": self.nodes,
            "neighbours": [
                {"name": name, "weight": weight, "degree": self.degrees[name]}
                for name, weight in self.neighbours.items()
            ],
            "states": self.plant.states,
            "angles": np.isin(range(self.plant.size), self.plant.angles),
            "period": place.model.period,
            "rounds": self.rounds,
            "trials": len(place.trials),
        }

    def about_the_step(self, k: int, y: Array) -> list[ForOneTrial]:
        """`y` is [trial, component]."""
        residual, H, R = linear_reading(self.sensor, k, self.x, self.P, y, INFORMATION_FLOOR)
        u, U = self.information(k, y)
        vectors = {"x": self.x, "b": self._transition["b"], "y": y, "z": residual + apply(H, self.x), "u": u}
        matrices = {"P": self.P, "A": self._transition["A"], "Q": self._transition["Q"], "H": H, "R": R, "U": U}
        arrays = {name: _with_trials(vector, 1, len(y)) for name, vector in vectors.items()}
        arrays |= {name: _with_trials(matrix, 2, len(y)) for name, matrix in matrices.items()}
        common: ForOneTrial = {"k": k, "first": self._is_first, "position": None}
        with contextlib.suppress(ValueError):  # it has none, or that is a secret of the truth
            common["position"] = self.position(k)
        return [common | {name: array[row] for name, array in arrays.items()} for row in range(len(y))]

    def move_on(self, k: int) -> None:
        """From the estimates of step k to the predictions of the next, which are A x + b and A P A' + Q."""
        plant, zero = self.plant, np.zeros(self.P.shape)
        A = plant.linearise(k, self.x).jacobian
        # The noise is affine in P. Taking A P A' from the predicted covariance instead would cost digits.
        Q = plant.predict(k, self.x, zero).P + plant.state_noise(k, self.P) - plant.state_noise(k, zero)
        moved = apply(A, self.x)
        self.x, self.P = self.predict(k)
        self._transition = {"A": A, "b": self.x - moved, "Q": Q}
        self._is_first = False


def packets_of_one_trial(packets: list[Packet], row: int) -> list[ForOneTrial]:
    return [
        {
            "sender": packet.sender,
            "sent": packet.sent,
            "round": packet.round,
            "repeat": packet.repeat,
            "fields": {name: value[row, ...] for name, value in packet.fields.items()},
        }
        for packet in packets
        if packet.arrived[row]
    ]


def _with_trials(array: Array, axes: int, trials: int) -> Array:
    return array if array.ndim > axes else for_each_trial(array, trials)
