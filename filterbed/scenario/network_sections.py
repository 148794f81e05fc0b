"""The keys that describe the network and the timeline of faults.

Link effects and schedules are typed `Any`. Their registries check them, so that a new kind needs no change here.
"""

from typing import Annotated, Any, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from filterbed.inputs.scalars import Duration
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
from filterbed.model.faults import SensorMode
from filterbed.scenario.base_section import Section, kind_alone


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
        Annotated[TopologySection, BeforeValidator(kind_alone, json_schema_input_type=TopologySection | str)] | None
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
