"""The keys of a scenario file, as pydantic models.

Link effects, schedules and filters are typed `Any`. Their registries check them, so that a new kind needs no change
here.
"""

from typing import Annotated, Any, Self, TypeVar, get_args

from pydantic import BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator

from filterbed.inputs import limits
from filterbed.inputs.document import Document, Key
from filterbed.inputs.parameters import Parameters
from filterbed.inputs.scalars import Duration
from filterbed.inputs.validation import validate
from filterbed.inputs.values import (
    Count,
    FormulaMatrix,
    Formulas,
    Indices,
    Integer,
    Matrix,
    Name,
    Names,
    NonNegative,
    Number,
    Numbers,
    OneFormula,
    Options,
    Period,
    Positive,
    Probability,
    Steps,
    Vector,
    one_of,
)
from filterbed.model.faults import SensorMode
from filterbed.model.plan import ComponentSchedule, NoiseKind

SomeSection = TypeVar("SomeSection", bound="Section")

# A section has one key of each group; setting one drops the others from the defaults.
_ALTERNATIVES = [("H", "range_to", "h"), ("detection", "fading"), ("A", "f")]


def alternatives_to(key: str) -> list[str]:
    return [other for group in _ALTERNATIVES if key in group for other in group if other != key]


def _refuse_alternatives(section: "Section") -> None:
    for group in _ALTERNATIVES:
        given = [key for key in group if getattr(section, key, None) is not None]
        if len(given) > 1:
            raise ValueError(f"has both {given[0]} and {given[1]}; keep one")


def _file_alone(value: Any) -> Any:
    if isinstance(value, dict) and list(value) == ["file"]:
        return value["file"]
    return value


def _kind_alone(value: Any) -> Any:
    return {"kind": value} if isinstance(value, str) else value


def published_name(name: str) -> str:
    """The JSON Schema knows a section by the name of its class without the ending."""
    return name.removesuffix("Section")


class Section(Options):
    model_config = ConfigDict(model_title_generator=lambda section: published_name(section.__name__))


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
    """The law of a noise. Each has the covariance that Q or R states."""

    kind: Annotated[NoiseKind, one_of(*get_args(NoiseKind))]
    degrees: Annotated[Number, Field(gt=2)] | None = None
    """student: the degrees of freedom."""
    correlation: Annotated[Number, Field(gt=-1, lt=1)] | None = None
    """coloured: the correlation between consecutive steps."""

    @model_validator(mode="after")
    def _has_the_keys_of_its_kind(self) -> Self:
        for key, kind in {"degrees": "student", "correlation": "coloured"}.items():
            if getattr(self, key) is not None and self.kind != kind:
                raise ValueError(f"has {key}, which only the kind {kind} takes")
            if getattr(self, key) is None and self.kind == kind:
                raise ValueError(f"needs its {key}: {{kind: {kind}, {key}: ...}}")
        return self


Noise = Annotated[NoiseSection, BeforeValidator(_kind_alone, json_schema_input_type=NoiseSection | str)]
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
    """Whether A or f, the input and Q are rates, for each second of the period."""
    B: Matrix | None = None
    Q: Matrix
    """The covariance of w."""
    x0: Vector
    """The mean of the state at step 0."""
    P0: Matrix
    """The covariance of the state at step 0."""
    states: Names | None = None
    position: Names | None = None
    """The states that are its place; by default the leading ones."""
    angles: Names | None = None
    """The states whose errors wrap, in radians."""
    noise: Noise | None = None
    nonlinearity: list[NonlinearitySection] = Field(default_factory=list)
    multiplicative: list[MultiplicativeSection] = Field(default_factory=list)
    recording: str | None = None
    """A table replayed in place of the simulation, one row a step."""
    truth: Annotated[str, BeforeValidator(_file_alone, json_schema_input_type=str | dict[str, str])] | None = None
    """A table, or Python (k, x, rng) -> next x, in place of the simulated state."""

    @model_validator(mode="after")
    def _has_one_of_each_group(self) -> Self:
        _refuse_alternatives(self)
        return self


class PlacementSection(Section):
    """A node's position, where it is not written out."""

    kind: Annotated[str, one_of("random")] | None = None
    size: Numbers | None = None
    """random: the side of a square with a corner at the origin, or each side of a box."""
    file: str | None = None
    """A table with the columns x, y and perhaps z, and a row for each node."""

    @model_validator(mode="after")
    def _is_of_one_form(self) -> Self:
        given = {key for key, value in self if value is not None}
        if given not in ({"kind", "size"}, {"file"}):
            raise ValueError("must be a list of coordinates, {kind: random, size: ...} or {file: ...}")
        if self.size and min(self.size) <= 0:
            raise ValueError("needs a size above 0")
        return self


class FadingSection(Section):
    """The gains that multiply H x, and the probability of each."""

    gains: Numbers
    probabilities: Numbers

    @model_validator(mode="after")
    def _is_a_distribution(self) -> Self:
        if len(self.gains) != len(self.probabilities):
            raise ValueError(f"has {len(self.gains)} gains but {len(self.probabilities)} probabilities")
        if min(self.probabilities) < 0:
            raise ValueError("has a negative probability")
        if abs(sum(self.probabilities) - 1) > 1e-6:
            raise ValueError(f"has probabilities that add up to {sum(self.probabilities):.7g}, not 1")
        return self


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
    """A condition on the truth. Where it is false there is no reading."""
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
    columns: Names | None = None
    """The sensor's columns in the recording."""
    states: Names | None = None
    """The states that it estimates; by default all."""
    x0: Vector | None = None
    P0: Matrix | None = None
    parameters: NamedNumbers | None = None
    """These override those of the scenario in its keys."""
    filter: Any = None

    @model_validator(mode="after")
    def _has_one_of_each_group(self) -> Self:
        _refuse_alternatives(self)
        return self


class NodeSection(SensorSection):
    name: Name | None = None


class LinkFaultsSection(Section):
    loss: Any = None
    delay: Any = None
    duplicate: Any = None
    corrupt: Any = None
    bandwidth: Any = None


class LinkSection(LinkFaultsSection):
    """One direction between two nodes."""

    sender: Name = Field(alias="from")
    receiver: Name = Field(alias="to")
    weight: NonNegative | None = None


class TopologySection(Section):
    kind: Annotated[str, one_of("full", "ring", "line", "star", "grid", "none", "k7")]
    """full, ring, line, star, grid, none or k7."""
    columns: Count | None = None
    """The width of a grid."""
    file: str | None = None
    """The k7 connectivity trace."""
    channel: Integer | None = None
    """The one radio channel of the k7 trace to use."""

    @model_validator(mode="after")
    def _has_the_keys_of_its_kind(self) -> Self:
        for key, kind in {"columns": "grid", "file": "k7", "channel": "k7"}.items():
            if getattr(self, key) is not None and self.kind != kind:
                raise ValueError(f"has {key}, which only the kind {kind} takes")
        if self.kind == "k7" and self.file is None:
            raise ValueError("needs a file for the kind k7")
        return self


class NetworkSection(LinkFaultsSection):
    """Who hears whom, and the defaults of every link."""

    topology: (
        Annotated[TopologySection, BeforeValidator(_kind_alone, json_schema_input_type=TopologySection | str)] | None
    ) = None
    adjacency: Matrix | None = None
    """Row i hears column j with this weight."""
    links: list[LinkSection] = Field(default_factory=list)
    weight: Positive = 1
    """The weight of a link that has none of its own."""
    schedule: Any = None


class FaultSection(Section):
    kind: str
    start: Steps = Duration(0)
    end: Steps | None = None
    """The first step without the fault."""


class CrashSection(FaultSection):
    """The node stops, and restarts at `end` with its memory lost."""

    node: Name


class PartitionSection(FaultSection):
    """No packet passes between groups. The nodes left out form one more group."""

    groups: Annotated[list[Names], Field(min_length=1)]


class LinkFaultSection(FaultSection, LinkFaultsSection):
    """Replaces the given faults of a link, or cuts it if none is given."""

    sender: Name | None = Field(None, alias="from")
    receiver: Name | None = Field(None, alias="to")
    both_ways: bool = False


class SensorFaultSection(FaultSection):
    """Changes readings without the filter's knowledge."""

    node: Name
    mode: Annotated[SensorMode, one_of(*get_args(SensorMode))]
    value: Numbers | None = None
    """stuck: the reading; by default the first one of the fault."""
    rate: Numbers | None = None
    """drift: the growth of the offset in each step."""
    size: Numbers | None = None
    """outliers: the standard deviation of the added error."""
    probability: Probability | None = None
    """outliers: the share of readings that get one; 0.1 by default."""

    @model_validator(mode="after")
    def _has_the_keys_of_its_mode(self) -> Self:
        for key, mode in {"value": "stuck", "rate": "drift", "size": "outliers", "probability": "outliers"}.items():
            if getattr(self, key) is not None and self.mode != mode:
                raise ValueError(f"has {key}, which only the mode {mode} takes")
            if getattr(self, key) is None and self.mode == mode and key in ("rate", "size"):
                raise ValueError(f"needs a {key} for the mode {mode}")
        return self


FAULTS: dict[str, type[FaultSection]] = {
    "crash": CrashSection,
    "partition": PartitionSection,
    "link": LinkFaultSection,
    "sensor": SensorFaultSection,
}


class ScenarioSection(Section):
    """A filterbed scenario. Its sections are checked one by one, so that one mistake hides no other."""

    steps: Steps | None = None
    """How many steps to run; by default as many as the recording has rows."""
    trials: Annotated[Count, Field(le=limits.TRIALS)] = 1
    seed: Annotated[Integer, Field(ge=0, lt=2**63)] = 0
    burn_in: Steps = Duration(0)
    """Summaries leave out the steps before this one."""
    period: Period | None = None
    """The length of a step, such as 10ms."""
    parameters: NamedNumbers | None = None
    """Named numbers for any expression."""
    plant: Any
    sensor: Any = None
    """Defaults for every node."""
    nodes: Any
    """A list of nodes, or a count of identical ones."""
    cross_covariance: Matrix | None = None
    """The covariance between the noises of different nodes."""
    network: Any = None
    faults: list[Any] = Field(default_factory=list)
    filter: Any = None
    assume: dict[str, Any] | None = None
    """Dotted keys as for --set: what the filters are told in place of the truth."""
    score: Names | None = None
    """The states that error, bound and NEES cover."""


# What takes the place of a bad value while the rest of its section is checked; None leaves the key out. No stand-in
# can be the cause of a further mistake, which is why the noises are huge.
_OF_A_SENSOR = {"R": 1e100} | dict.fromkeys(
    ("S", "bias", "detection", "fading", "resolution", "saturation", "every", "schedule", "x0", "P0", "name",
     "angles", "sees", "read", "noise", "parameters")
)  # fmt: skip
_OF_THE_PLANT = {"Q": 1e100, "x0": 0, "P0": 0} | dict.fromkeys(
    ("position", "nonlinearity", "multiplicative", "input", "continuous", "angles", "noise")
)
_STAND_INS: dict[type, dict[str, Any]] = {
    ScenarioSection: dict.fromkeys(
        ("trials", "seed", "burn_in", "period", "cross_covariance", "faults", "parameters", "assume", "score")
    ),
    PlantSection: _OF_THE_PLANT,
    SensorSection: _OF_A_SENSOR,
    NodeSection: _OF_A_SENSOR,
}


def read_section(
    document: Document, key: Key, section: type[SomeSection], data: Any, parameters: Parameters | None = None
) -> SomeSection | None:
    """None if its mistakes, which the document now holds, leave it unusable. A node has parameters of its own."""
    return validate(document.complain, key, section, data, parameters or document.parameters, _STAND_INS.get(section))
