"""The keys that describe the network and the timeline of faults.

Link effects and schedules are typed `Any`. Their registries check them, so that a new kind needs no change here.
"""

from typing import Annotated, Any, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from filterbed.inputs import limits
from filterbed.inputs.scalars import Duration
from filterbed.inputs.tables.source import TableOptions
from filterbed.inputs.values import (
    Count,
    Integer,
    Matrix,
    Name,
    Names,
    NonNegative,
    Numbers,
    Positive,
    Probability,
    Steps,
    one_of,
)
from filterbed.model.faults import SensorMode, TamperMode
from filterbed.scenario.schema.base import Section, kind_alone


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


class TopologySection(Section, TableOptions):
    kind: Annotated[str, one_of("full", "ring", "line", "star", "grid", "none", "k7", "disk", "edges")]
    """full, ring, line, star, grid, none, k7, disk or edges."""
    columns: Count | None = None
    """The width of a grid."""
    file: str | None = None
    """The edge list, or the k7 connectivity trace."""
    directed: bool | None = None
    """Each row of the edge list is one direction, and not both."""
    channel: Integer | None = None
    """The one radio channel of the k7 trace to use."""
    radius: Positive | None = None
    """How far the links of a disk reach."""

    @model_validator(mode="after")
    def _has_the_keys_of_its_kind(self) -> Self:
        kinds_by_key = {"columns": ["grid"], "channel": ["k7"], "radius": ["disk"], "directed": ["edges"]}
        kinds_by_key |= {key: ["k7", "edges"] for key in ("file", *TableOptions.model_fields)}
        for key, kinds in kinds_by_key.items():
            if getattr(self, key) is not None and self.kind not in kinds:
                raise ValueError(f"has {key}, which only the kind {' or '.join(kinds)} takes")
        if self.kind in ("k7", "edges") and self.file is None:
            raise ValueError(f"needs a file for the kind {self.kind}")
        if self.kind == "disk" and self.radius is None:
            raise ValueError("needs a radius for the kind disk")
        return self


def _is_a_size_of_float(bits: int) -> int:
    if bits not in (16, 32, 64):
        raise ValueError(f"must be 16, 32 or 64, not {bits}")
    return bits


class EncodingSection(Section):
    """A packet's size is then its header plus its numbers."""

    bits: Annotated[Integer, AfterValidator(_is_a_size_of_float)] = 64
    """Each number is rounded to a float of 16, 32 or 64 bits."""
    header: Annotated[Integer, Field(ge=0, le=1_000_000)] = 0
    """In bytes."""


class NetworkSection(LinkFaultsSection):
    """Who hears whom, and the defaults of every link."""

    topology: (
        Annotated[TopologySection, BeforeValidator(kind_alone, json_schema_input_type=TopologySection | str)] | None
    ) = None
    adjacency: Matrix | None = None
    """Row i hears column j with this weight."""
    links: list[LinkSection] = Field(default_factory=list)
    weight: Positive = 1
    """The weight of a link that has none of its own."""
    schedule: Any = None
    rounds: Annotated[Count, Field(le=limits.ROUNDS)] = 1
    """How many exchanges a step has."""
    symmetric: bool = False
    """Both directions between two nodes share their draws."""
    encoding: EncodingSection | None = None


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


class TamperSection(FaultSection):
    """The node's packets lie, and pass the checksum."""

    node: Name
    field: Name | None = None
    """Of its filter's messages; by default all."""
    mode: Annotated[TamperMode, one_of(*get_args(TamperMode))]
    value: Numbers
    """What is added, the factor, the standard deviation of the noise, or how many steps old a replay is."""
    probability: Probability = 1
    """That a message lies."""

    @model_validator(mode="after")
    def _has_a_value_for_its_mode(self) -> Self:
        if self.mode == "noise" and min(self.value) < 0:
            raise ValueError("needs a value of 0 or more for the mode noise")
        is_an_age = len(self.value) == 1 and self.value[0] >= 1 and self.value[0] % 1 == 0
        if self.mode == "replay" and not is_an_age:
            raise ValueError("needs a whole number of steps, 1 or more, as the value for the mode replay")
        return self


FAULTS: dict[str, type[FaultSection]] = {
    "crash": CrashSection,
    "partition": PartitionSection,
    "link": LinkFaultSection,
    "sensor": SensorFaultSection,
    "tamper": TamperSection,
}
