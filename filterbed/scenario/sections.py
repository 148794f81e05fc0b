"""The keys of a scenario file, as pydantic models.

Link effects, schedules and filters are typed `Any`. Their registries check them, so that a new kind needs no change
here.
"""

from typing import Annotated, Any, Self, TypeVar, get_args

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from filterbed.inputs import limits
from filterbed.inputs.document import Document, Key
from filterbed.inputs.scalars import Duration
from filterbed.inputs.validation import validate
from filterbed.inputs.values import (
    Count,
    Integer,
    Matrix,
    Name,
    Names,
    NonNegative,
    Numbers,
    Options,
    Period,
    Positive,
    Probability,
    Steps,
    Vector,
    one_of,
)
from filterbed.model.faults import SensorMode
from filterbed.model.plan import ComponentSchedule

SomeSection = TypeVar("SomeSection", bound="Section")

# A sensor has one key of each pair; setting one drops the other from the defaults.
ALTERNATIVES = {"H": "range_to", "range_to": "H", "detection": "fading", "fading": "detection"}


def _kind_alone(value: Any) -> Any:
    return {"kind": value} if isinstance(value, str) else value


def published_name(name: str) -> str:
    """The JSON Schema knows a section by the name of its class without the ending."""
    return name.removesuffix("Section")


class Section(Options):
    model_config = ConfigDict(model_title_generator=lambda section: published_name(section.__name__))


class NonlinearitySection(Section):
    """f += d Σ c_j |x_j| η_j."""

    direction: Vector
    weights: Vector
    variance: NonNegative = 1


class MultiplicativeSection(Section):
    """f += ξ G x."""

    G: Matrix
    variance: NonNegative


class PlantSection(Section):
    """x(k+1) = A x + f + B w."""

    A: Matrix
    B: Matrix | None = None
    Q: Matrix
    """The covariance of w."""
    x0: Vector
    """The mean of the state at step 0."""
    P0: Matrix
    """The covariance of the state at step 0."""
    states: Names | None = None
    position: Names | None = None
    """The states that are its place, for range_to; by default the leading ones."""
    nonlinearity: list[NonlinearitySection] = Field(default_factory=list)
    multiplicative: list[MultiplicativeSection] = Field(default_factory=list)
    recording: str | None = None
    """A table replayed in place of the simulation, one row a step."""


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
    R: Matrix | None = None
    """The covariance of v."""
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
    x0: Vector | None = None
    P0: Matrix | None = None
    filter: Any = None

    @model_validator(mode="after")
    def _has_one_of_each_pair(self) -> Self:
        for key, other in ALTERNATIVES.items():
            if getattr(self, key) is not None and getattr(self, other) is not None:
                raise ValueError(f"has both {key} and {other}; keep one")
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


# What takes the place of a bad value while the rest of its section is checked; None leaves the key out. No stand-in
# can be the cause of a further mistake, which is why the noises are huge.
_OF_A_SENSOR = {"R": 1e100} | dict.fromkeys(
    ("S", "bias", "detection", "fading", "resolution", "saturation", "every", "schedule", "x0", "P0", "name")
)
_STAND_INS: dict[type, dict[str, Any]] = {
    ScenarioSection: dict.fromkeys(("trials", "seed", "burn_in", "period", "cross_covariance", "faults")),
    PlantSection: {"Q": 1e100, "x0": 0, "P0": 0} | dict.fromkeys(("position", "nonlinearity", "multiplicative")),
    SensorSection: _OF_A_SENSOR,
    NodeSection: _OF_A_SENSOR,
}


def read_section(document: Document, key: Key, section: type[SomeSection], data: Any) -> SomeSection | None:
    """None if its mistakes, which the document now holds, leave it unusable."""
    return validate(document.complain, key, section, data, _STAND_INS.get(section))
