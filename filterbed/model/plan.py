"""The plan: a checked scenario with every default merged, every matrix written out and every link listed.

The coordinator hands it to each member, so it is plain frozen records that need no pydantic. A node is known by its
position in `Plan.nodes`, and a link by its number. `protocol/plan_codec.py` puts a plan on the wire by the names of
these fields, so a field must keep its name, and a new one needs a default.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any, Literal, NamedTuple

from filterbed.inputs.expression import Entry
from filterbed.model.faults import Choice, LinkChange, LinkFaults, Timeline

Entries = Sequence[Entry]  # a vector
Rows = Sequence[Sequence[Entry]]  # a matrix

Clock = Literal["virtual", "realtime"]
ComponentSchedule = Literal["round_robin", "try_once_discard", "random"]


class NonlinearityPlan(NamedTuple):
    direction: Entries
    weights: Entries
    variance: float


class MultiplicativePlan(NamedTuple):
    G: Rows
    variance: float


@dataclass(frozen=True, slots=True)
class PlantPlan:
    """`Plant` gives the letters their meaning."""

    states: Sequence[str]
    A: Rows
    B: Rows
    Q: Rows
    x0: Entries
    P0: Rows
    nonlinearity: Sequence[NonlinearityPlan]
    multiplicative: Sequence[MultiplicativePlan]
    position: Sequence[int] = ()  # the states that are its place; by default the leading ones


@dataclass(frozen=True, slots=True)
class FilterPlan:
    kind: str  # a built-in name, /path/file.py:Class or module:Class
    options: Mapping[str, Any]  # checked, but as the scenario wrote them
    folders: Sequence[str] = ()  # where to look for a module
    code: Mapping[str, str] = field(default_factory=dict)  # a digest of each of the user's modules, by its name

    @property
    def source(self) -> str:
        """The user's file or module; empty for a built-in filter."""
        return self.kind.rpartition(":")[0]

    @property
    def name(self) -> str:
        """Of the user's class, or of the built-in filter."""
        return self.kind.rpartition(":")[2]

    @property
    def is_in_a_file(self) -> bool:
        return self.source.endswith(".py")

    @property
    def is_in_the_main_script(self) -> bool:
        """Or in a notebook."""
        return self.source == "__main__"

    @property
    def label(self) -> str:
        """For messages and summaries."""
        if not self.source:
            return self.name
        return f"{PurePath(self.source).name}:{self.name}"


@dataclass(frozen=True, slots=True)
class NodePlan:
    """A node's sensor, whose letters `Sensor` explains, and its filter."""

    name: str
    every: int
    schedule: ComponentSchedule | None
    gains: Sequence[float]  # of fading; a single 1 where there is none
    probabilities: Sequence[float]  # of each gain
    range_to: Entries | None
    H: Rows  # zeros for a range sensor
    D: Rows
    R: Rows
    S: Rows | None
    bias: Entries
    resolution: Entries | None
    saturation: Entries | None
    x0: Entries | None  # where the filter starts, if not where the plant does
    P0: Rows | None
    filter: FilterPlan

    @property
    def size(self) -> int:
        """How many components a reading has."""
        return len(self.bias)


class Link(NamedTuple):
    """One direction between two nodes."""

    number: int  # its position in `Plan.links`
    sender: int
    receiver: int
    weight: float
    profile: int  # the position of its faults in `Plan.profiles`


@dataclass(frozen=True, slots=True)
class RecordingPlan:
    """Tables are row-major float64, with NaN where there is no value."""

    rows: int
    scored: Sequence[int]  # the states that have a true value
    truth: bytes  # [row, state]
    readings: Sequence[bytes]  # for each node: [row, component]


@dataclass(frozen=True, slots=True)
class Plan:
    steps: int
    burn_in: int
    period: float | None  # in seconds
    trials: int
    seed: int
    plant: PlantPlan
    nodes: Sequence[NodePlan]
    cross_covariance: Rows | None
    recording: RecordingPlan | None

    faults: Timeline = ()
    links: Sequence[Link] = ()  # sorted by sender, then receiver
    profiles: Sequence[LinkFaults] = ()  # each distinct set of faults once, since most links share theirs
    schedule: Choice | None = None
    traces: Mapping[str, bytes] = field(default_factory=dict)  # by name: float64 [row]

    # How it is run, as opposed to what it describes.
    clock: Clock = "virtual"
    record: int = 0  # how many trials the run folder keeps in full
    central: bool = False

    @property
    def is_realtime(self) -> bool:
        return self.clock == "realtime"

    @property
    def is_tied_to_this_process(self) -> bool:
        """No other process can import a class from a script or a notebook."""
        return any(filter.is_in_the_main_script for filter in self.filters())

    def faults_of(self, link: Link) -> LinkFaults:
        """Outside the timeline."""
        return self.profiles[link.profile]

    def link_faults(self) -> Iterator[LinkFaults]:
        """All that any link meets, for the whole run or for a while."""
        yield from self.profiles
        for fault in self.faults:
            if isinstance(fault, LinkChange):
                yield fault.changes

    def filters(self) -> list[FilterPlan]:
        """One for each kind that a node runs."""
        by_kind = {node.filter.kind: node.filter for node in self.nodes}
        return list(by_kind.values())
