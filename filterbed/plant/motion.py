"""The true state trajectory: simulated, from the user's function, or from a table. Arrays are [step, trial, ...]."""

import numpy as np

from filterbed.errors import Diverged, ModelError
from filterbed.linalg import HUGE, Array, apply, noise_factor
from filterbed.model.model import Model
from filterbed.model.user_simulation import scripted_truth
from filterbed.protocol.codec import to_array
from filterbed.randomness import TILE, Stream, generator


class Motion:
    """Holds the true state of each trial in a block, and advances it one tile at a time."""

    def __init__(self, model: Model, trials: range) -> None:
        self._plant = plant = model.plant
        # Renaming a stream changes every result.
        self._nonlinearity_stream = Stream(model.seed, trials, "f")
        self._multiplicative_stream = Stream(model.seed, trials, "xi")
        white = Stream(model.seed, trials, "start").normal(0, plant.size)[0]
        self._x = plant.x0 + apply(noise_factor(plant.P0), white)  # [trial, state]

        self._last_step = model.steps - 1
        self._table = model.plan.truth
        self._script = scripted_truth(model)
        self._generators = [generator(model.seed, "truth", trial) for trial in trials if self._script]

    def advance(self, steps: range, w: Array) -> Array:
        """The states at `steps`. If the process noise depends on the state, w has unit variance. Raises Diverged."""
        if self._table:
            rows = to_array(self._table.truth, (self._table.rows, 1, -1))[steps.start : steps.stop]
            return np.repeat(rows, len(self._x), axis=1)
        with np.errstate(all="ignore"):
            states = self._scripted(steps) if self._script else self._simulated(steps, w)
        bounded = (np.abs(states) < HUGE).all(axis=(1, 2))  # [step]
        if not bounded.all():
            first = steps[int(np.argmin(bounded))]
            raise Diverged(f"the plant diverged at step {first}: its state exceeded {HUGE:g}")
        return states

    def _scripted(self, steps: range) -> Array:
        assert self._script
        states = np.empty((len(steps), *self._x.shape))
        for row, k in enumerate(steps):
            try:
                if k > 0:  # advance on demand, so that a script is never asked for a state that nobody needs
                    self._x = self._script.draw(k - 1, self._x, self._generators, may_be_missing=False)
            except ModelError as error:
                if k <= self._last_step:
                    raise
                reason = "It is called beyond the last step because a node's clock is behind."
                raise ModelError(f"{error}\n{reason}") from error
            states[row] = self._x
        return states

    def _simulated(self, steps: range, w: Array) -> Array:
        """x(k+1) = step(k, x) + B w + Σ d Σ c_j |x_j| η_j + Σ ξ G x."""
        plant = self._plant
        tile = steps.start // TILE
        additive_noise = plant.B.times(steps, w)
        if plant.nonlinearity:
            terms = len(plant.nonlinearity)
            eta = self._nonlinearity_stream.normal(tile, terms * plant.size)
            eta = eta.reshape(TILE, -1, terms, plant.size)  # [step, trial, term, state]
        if plant.multiplicative:
            xi = self._multiplicative_stream.normal(tile, len(plant.multiplicative))  # [step, trial, term]

        states = np.empty((len(steps), *self._x.shape))
        for row, k in enumerate(steps):
            x = states[row] = self._x
            if plant.integrator:
                next_x, _, covariance = plant.transition(k, x)
                next_x += apply(noise_factor(covariance), w[row])
            else:
                next_x = plant.step(k, x) + additive_noise[row]
            for term, (d, c, variance) in enumerate(plant.nonlinearity):
                amount = (np.abs(x) * eta[row, :, term]).dot(c(k) * variance**0.5)
                next_x += amount[:, None] * d(k)
            for term, (G, variance) in enumerate(plant.multiplicative):
                next_x += variance**0.5 * xi[row, :, term, None] * apply(G(k), x)
            self._x = next_x
        return states
