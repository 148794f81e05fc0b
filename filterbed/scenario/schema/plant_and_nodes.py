"""The keys that describe the plant and the sensors."""

from typing import Annotated, Any, Self, get_args

from pydantic import BeforeValidator, Field, WithJsonSchema, field_validator, model_validator

from filterbed.inputs.field_types import (
    FormulaMatrix,
    Formulas,
    Indices,
    Matrix,
    Name,
    Names,
    NonNegative,
    Number,
    Numbers,
    OneFormula,
    Probability,
    Quantity,
    Seconds,
    Steps,
    Vector,
    in_units,
    one_of,
)
from filterbed.inputs.scalars import is_python_reference
from filterbed.inputs.tables.source import Log, LogSource, TableOptions
from filterbed.model.plan import ComponentSchedule, NoiseKind
from filterbed.scenario.schema.base import Section, expand_kind

# The keys in each group exclude each other. Setting one drops the others from the defaults.
_ALTERNATIVES = [("H", "range_to", "h"), ("detection", "fading"), ("A", "f")]


def alternatives_to(key: str) -> list[str]:
    return [other for group in _ALTERNATIVES if key in group for other in group if other != key]


def _refuse_alternatives(section: Section) -> None:
    for group in _ALTERNATIVES:
        given = [key for key in group if getattr(section, key, None) is not None]
        if len(given) > 1:
            raise ValueError(f"has both {given[0]} and {given[1]}; keep one")


class NonlinearitySection(Section):
    """g += d Σ c_j |x_j| η_j."""

    direction: Vector
    weights: Vector
    variance: NonNegative = 1


class MultiplicativeSection(Section):
    """g += ξ G x."""

    G: Matrix
    variance: NonNegative


class NoiseSection(Section):
    """The distribution of a noise. Every kind has the covariance that Q or R gives."""

    kind: Annotated[NoiseKind, one_of(*get_args(NoiseKind))]
    degrees: Annotated[Number, Field(gt=2)] | None = None
    """student: the degrees of freedom."""
    correlation: Annotated[Number, Field(gt=-1, lt=1)] | None = None
    """coloured: the correlation between consecutive steps."""

    @model_validator(mode="after")
    def _check_keys_for_kind(self) -> Self:
        for key, kind in {"degrees": "student", "correlation": "coloured"}.items():
            if getattr(self, key) is not None and self.kind != kind:
                raise ValueError(f"has {key}, which only the kind {kind} takes")
            if getattr(self, key) is None and self.kind == kind:
                raise ValueError(f"needs its {key}: {{kind: {kind}, {key}: ...}}")
        return self


Noise = Annotated[NoiseSection, BeforeValidator(expand_kind, json_schema_input_type=NoiseSection | str)]
NamedNumbers = Annotated[
    dict[str, Any], WithJsonSchema({"type": "object", "additionalProperties": {"type": ["number", "string"]}})
]


class PlantSection(Section):
    """x(k+1) = A x + input + g + B w."""

    A: Matrix | None = None
    f: Formulas | None = None
    """In place of A x: an expression for each state, or Python f(k, x) as file.py:name."""
    input: Vector | None = None
    """A known vector that is added to the next state."""
    continuous: bool = False
    """Whether A or f, the input and Q are in continuous time, as rates per second."""
    B: Matrix | None = None
    Q: Matrix
    """The covariance of w."""
    x0: Vector
    """The mean of the state at step 0."""
    P0: Matrix
    """The covariance of the state at step 0."""
    states: Names | None = None
    position: Names | None = None
    """The states that are the plant's coordinates; by default the leading ones."""
    angles: Names | None = None
    """The states whose errors wrap, in radians."""
    noise: Noise | None = None
    nonlinearity: list[NonlinearitySection] = Field(default_factory=list)
    multiplicative: list[MultiplicativeSection] = Field(default_factory=list)
    recording: Log | None = None
    """A table replayed in place of the simulation."""
    truth: Log | None = None
    """A table, or Python (k, x, rng) -> next x, in place of the simulated state."""

    @model_validator(mode="after")
    def _check_alternatives(self) -> Self:
        _refuse_alternatives(self)
        return self

    @field_validator("recording", "truth")
    @classmethod
    def _check_has_file(cls, log: LogSource | None) -> LogSource | None:
        if log and not log.file:
            raise ValueError("needs a file")
        return log

    @property
    def truth_in_python(self) -> str | None:
        written = self.truth.file if self.truth else None
        if written and (is_python_reference(written) or written.endswith(".py")):
            return written
        return None


class PlacementSection(Section, TableOptions):
    """A node's position, drawn at random or read from a table."""

    kind: Annotated[str, one_of("random")] | None = None
    size: Numbers | None = None
    """random: the side of a square with a corner at the origin, or each side of a box."""
    file: str | None = None
    """A table with the columns x, y and perhaps z, and a row for each node."""

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        given = {key for key, value in self if value is not None}
        if given != {"kind", "size"} and given - set(TableOptions.model_fields) != {"file"}:
            raise ValueError("must be a list of coordinates, {kind: random, size: ...} or {file: ...}")
        if self.size and min(self.size) <= 0:
            raise ValueError("needs a size above 0")
        return self


class FadingSection(Section):
    """The gains that multiply H x, and the probability of each."""

    gains: Numbers
    probabilities: Numbers

    @model_validator(mode="after")
    def _check_distribution(self) -> Self:
        if len(self.gains) != len(self.probabilities):
            raise ValueError(f"has {len(self.gains)} gains but {len(self.probabilities)} probabilities")
        if min(self.probabilities) < 0:
            raise ValueError("has a negative probability")
        if abs(sum(self.probabilities) - 1) > 1e-6:
            raise ValueError(f"has probabilities that add up to {sum(self.probabilities):.7g}, not 1")
        return self


class ClockSection(Section):
    """How far a node's clock is ahead. The node samples and sends that much early, and its filter is not told."""

    offset: Seconds = 0
    """At step 0, such as 30ms or -2ms."""
    drift: Annotated[Quantity, in_units("50ppm", needs_unit=False, ppm=1e-6, ppb=1e-9), Field(gt=-0.5, lt=0.5)] = 0
    """How much faster it runs, such as 50ppm."""


class SensorSection(Section):
    """y = ρ H x + bias + D v."""

    H: Matrix | None = None
    range_to: Vector | None = None
    """In place of H: the distance from the plant's position to this point."""
    h: Formulas | None = None
    """In place of H x: expressions in the states, dx, dy, dz, distance and bearing, or Python h(k, x)."""
    position: Annotated[Any, WithJsonSchema({"type": ["array", "object", "number", "string"]})] = None
    """Numbers, expressions in k or in the states, {kind: random, size}, or {file}."""
    angles: Indices | None = None
    """The components whose residual wraps, counted from 0."""
    sees: OneFormula | None = None
    """A condition on the true state. Where it is false there is no reading."""
    read: str | None = None
    """Python (k, x, rng) -> y, in place of the simulated reading."""
    noise: Noise | None = None
    R: FormulaMatrix | None = None
    """The covariance of v. It may use the same names as h."""
    D: Matrix | None = None
    S: Matrix | None = None
    """E[w v']."""
    bias: Vector | None = None
    detection: Probability | None = None
    """The probability that ρ is 1 and not 0."""
    fading: FadingSection | None = None
    resolution: Numbers | None = None
    """The reading is truncated toward zero to a multiple of this."""
    saturation: Numbers | None = None
    """The reading is clipped to plus or minus this."""
    every: Steps | None = None
    """The sampling period."""
    schedule: Annotated[str, one_of(*get_args(ComponentSchedule))] | None = None
    """Which component of a sample is released: round_robin, try_once_discard or random."""
    recording: Log | None = None
    """The node's own recording; or, with no file, options that override those of the plant's recording."""
    columns: Names | None = None
    """The sensor's columns in the recording."""
    states: Names | None = None
    """The states that the node estimates; by default all."""
    x0: Vector | None = None
    P0: Matrix | None = None
    battery: Annotated[Quantity, in_units("2500mAh", ah=1000, mah=1, uah=0.001, μah=0.001), Field(gt=0)] | None = None
    """Its capacity, such as 2500mAh. Once it is empty, the node's radio is off."""
    clock: ClockSection | None = None
    parameters: NamedNumbers | None = None
    """Parameters that override the scenario's within this node's keys."""
    filter: Any = None

    @model_validator(mode="after")
    def _check_alternatives(self) -> Self:
        _refuse_alternatives(self)
        return self


class NodeSection(SensorSection):
    """One node: its name, and any keys that override the `sensor` defaults."""

    name: Name | None = None
