"""Covariance intersection of predictions, then each of this step's readings once.

Each node j sends its prediction xⱼ, Pⱼ and its reading as information, uⱼ = H'R⁻¹y and Uⱼ = H'R⁻¹H. Summing over the
node itself and those that it has heard:

    wⱼ ∝ 1 / tr Pⱼ, adding up to 1
    P⁺ = (Σ wⱼ Pⱼ⁻¹ + Σ Uⱼ)⁻¹
    x⁺ = x + P⁺ (Σ wⱼ Pⱼ⁻¹ (xⱼ - x) + Σ uⱼ - Σ Uⱼ x)

`fusion` works that out. A late packet is updated with its own reading and predicted to now. It then enters as a
prediction alone, so that nothing counts twice.
"""

from typing import Any, NamedTuple

import numpy as np

from filterbed.filters.base import Filter, Packet
from filterbed.filters.general_base import GeneralFilter, GeneralOptions, unequal_states
from filterbed.filters.guarantees.conditions import MISSING_READINGS, NETWORK, Condition
from filterbed.filters.numerics import fusion
from filterbed.filters.numerics.fusion import InformationTerms, Predictions, fuse
from filterbed.filters.numerics.linearised_reading import INFORMATION_FLOOR, linear_reading, whitened
from filterbed.filters.received_covariances import (
    packets_may_be_altered,
    with_a_sound_covariance,
    with_sound_information,
)
from filterbed.inputs import values
from filterbed.linalg import NEGLIGIBLE, Array, apply, stack, trace
from filterbed.model.array_types import Estimate
from filterbed.model.model import Model

_FIELDS = ("prediction", "covariance", "information_vector", "information_matrix")  # x, P, u, U
_ROWS = "reading_rows"  # a further field, in the rare step in which u and U cannot hold the reading


class _LatePredictions(NamedTuple):
    x: Array  # [source, trial, state]
    P: Array  # [source, trial, state, state]
    present: Array  # [source, trial]


class Intersection(GeneralFilter):
    """Fuses neighbours' predictions without knowing their correlation; honest under any network fault."""

    class Options(GeneralOptions):
        max_age: values.Count = 100
        """A packet that is more steps late than this is ignored."""

    sends = needs = _FIELDS
    _guaranteed_under = NETWORK | MISSING_READINGS | {Condition.FADING, Condition.RESOLUTION, Condition.MIXED}

    @classmethod
    def _refusal(cls, model: Model, node: int) -> str | None:
        return unequal_states(model, node)

    def setup(self) -> None:
        self._in_every_trial = np.ones(len(self.x), bool)

    def message(self, k: int, y: Array) -> dict[str, Array]:
        u, U = self.information(k, y)
        self._own = {"prediction": self.x, "covariance": self.P, "information_vector": u, "information_matrix": U}
        # With a single component there is no coarse one to spoil; a subclass's own `information` is taken as it is.
        is_at_risk = self.sensor.size > 1 and type(self).information is Filter.information
        if is_at_risk and fusion.may_outgrow_information(self.x, u, U):
            reading = linear_reading(self.sensor, k, self.x, self.P, y, INFORMATION_FLOOR, self._linearises_unscented)
            residual, H = whitened(reading)
            if fusion.outgrows_information(self.x, u, U, H):
                self._own[_ROWS] = fusion.rows_of_a_reading(H, residual)
        return self._own

    def update(self, k: int, y: Array, packets: list[Packet]) -> Estimate:
        if packets_may_be_altered(self._place.model):
            packets = [with_a_sound_covariance(packet, "covariance", self.P) for packet in packets]
            packets = [with_sound_information(packet, "information_matrix") for packet in packets]
        fresh = [packet for packet in packets if packet.sent == k and not packet.repeat]
        sources = self._with_the_same_fields([self._own] + [packet.fields for packet in fresh])
        x, P, u, U, *rows = [stack([source[name] for source in sources]) for name in _names(sources[0])]
        present = np.array([self._in_every_trial] + [packet.arrived for packet in fresh], float)
        if self.plant.angles:
            turns = self._turns_toward_its_own(x)
            x, u = x + turns, u + apply(U, turns)
        readings = InformationTerms(present, u, U, *rows)

        if len(fresh) < len(packets) and (late := self._late_predictions(k, packets)):
            late_x = late.x
            if self.plant.angles:
                late_x = late_x + self._turns_toward_its_own(late_x)
            x = np.concatenate([x, late_x])
            P = np.concatenate([P, late.P])
            present = np.concatenate([present, late.present])

        w = present / (trace(P) + NEGLIGIBLE)
        w /= w.sum(axis=0)
        return fuse(self.x, Predictions(x, P, w), readings)

    def _turns_toward_its_own(self, x: Array) -> Array:
        """The whole turns that bring each angle of x near this node's: the mean of 179° and -179° is not 0°."""
        result: Array = self.plant.difference(x, self.x) - (x - self.x)
        return result

    def _with_the_same_fields(self, sources: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """If any has the rows of its reading, the others get NaN for theirs."""
        if not any(_ROWS in source for source in sources):
            return sources
        unknown = np.full((*self.x.shape, self.plant.size + 1), np.nan)
        return [source | {_ROWS: source.get(_ROWS, unknown)} for source in sources]

    def _late_predictions(self, k: int, packets: list[Packet]) -> _LatePredictions | None:
        """From each sender with no fresh packet, its newest late one: with its reading, predicted to now."""
        usable = [packet for packet in packets if k - packet.sent <= self.options.max_age and not packet.repeat]
        senders = list(dict.fromkeys(packet.sender for packet in usable if packet.sent < k))
        if not senders:
            return None

        # Arrays are [sender, trial, ...]. Where no packet has come, the node's own message is a harmless filler.
        sent = np.full((len(senders), len(self.x)), k)
        own, *heard = self._with_the_same_fields([self._own] + [packet.fields for packet in usable])
        newest = {name: np.repeat(own[name][None], len(senders), axis=0) for name in _names(own)}
        for packet, fields in zip(usable, heard, strict=True):  # a sender's newer packets overwrite its older ones
            if packet.sender in senders:
                row = senders.index(packet.sender)
                sent[row, packet.arrived] = packet.sent
                for name, field in newest.items():
                    field[row, packet.arrived] = fields[name][packet.arrived]
        late = sent < k
        if not late.any():
            return None

        x, P, *reading = newest.values()
        whole = np.ones((1, np.count_nonzero(late)))  # each late packet is fused as a trial with that one source
        its_reading = InformationTerms(whole, *(part[None, late] for part in reading))
        x[late], P[late] = fuse(x[late], Predictions(x[None, late], P[None, late], whole), its_reading)
        for step in range(sent.min(), k):
            behind = sent <= step
            x[behind], P[behind] = self.plant.predict(step, x[behind], P[behind], self._linearises_unscented)
        return _LatePredictions(x, P, late)


def _names(fields: dict[str, Any]) -> tuple[str, ...]:
    if _ROWS in fields:
        return (*_FIELDS, _ROWS)
    return _FIELDS
