"""The plan: a checked scenario with every default merged, every matrix written out and every link listed.

The coordinator hands it to each member, so it is plain frozen records that need no pydantic. A node is known by its
position in `Plan.nodes`, and a link by its number. `protocol/plan_codec.py` puts a plan on the wire by the names of
these fields, so a field must keep its name, and a new one needs a default.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from filterbed.inputs.expression import Entry
from filterbed.model.code import CodePlan, FilterPlan, FunctionPlan
from filterbed.model.faults import Choice, LinkChange, LinkFaults, Timeline
from filterbed.usercode.sources import Sources

Entries = Sequence[Entry]  # a vector
Rows = Sequence[Sequence[Entry]]  # a matrix

Clock = Literal["virtual", "realtime"]
ComponentSchedule = Literal["round_robin", "try_once_discard", "random"]
NoiseKind = Literal["normal", "uniform", "laplace", "student", "coloured"]


class NonlinearityPlan(NamedTuple):
    direction: Entries
    weights: Entries
    variance: float


class MultiplicativePlan(NamedTuple):
    G: Rows
    variance: float


class NoiseLaw(NamedTuple):
    kind: NoiseKind = "normal"
    degrees: float = 0.0  # of freedom, for `student`
    correlation: float = 0.0  # between consecutive steps, for `coloured`


NORMAL = NoiseLaw()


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
    angles: Sequence[int] = ()
    f: Entries | FunctionPlan | None = None  # A is then all zeros
    input: Entries | None = None
    continuous: float | None = None  # the period, if A or f, the input and Q are rates
    substeps: int = 0  # of Runge-Kutta in a period
    noise: NoiseLaw = NORMAL
    truth: FunctionPlan | None = None


@dataclass(frozen=True, slots=True)
class NodePlan:
    """A node's sensor, whose letters `Sensor` explains, and its filter."""

    name: str
    every: int
    schedule: ComponentSchedule | None
    gains: Sequence[float]  # of fading; a single 1 where there is none
    probabilities: Sequence[float]  # of each gain
    range_to: Entries | None
    H: Rows  # zeros beside range_to or h
    D: Rows
    R: Rows
    S: Rows | None
    bias: Entries
    resolution: Entries | None
    saturation: Entries | None
    x0: Entries | None  # where the filter starts, if not where the plant does; in its own states
    P0: Rows | None
    filter: FilterPlan
    position: Entries | None = None  # entries may use the states
    h: Entries | FunctionPlan | None = None
    R_follows_the_state: bool = False  # its entries use the names that h does
    angles: Sequence[int] = ()
    sees: Entry | None = None
    read: FunctionPlan | None = None
    noise: NoiseLaw = NORMAL
    states: Sequence[int] = ()  # those that it estimates, if not simply all

    @property
    def place(self) -> Entries | None:
        """A range sensor with no position stands at the point that it measures from."""
        return self.position or self.range_to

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


class Encoding(NamedTuple):
    """How a message would go over a real radio."""

    bits: int  # of each number
    header: int  # bytes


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
    rounds: int = 1  # in each step
    symmetric: bool = False  # both directions between two nodes share their draws
    encoding: Encoding | None = None
    reach: float | None = None  # of the links that have a moving end
    tracks_distances: bool = False  # the plant tells each node how long its links are, in every step

    truth: RecordingPlan | None = None  # a table in place of the simulated state; it has no readings
    score: Sequence[int] = ()  # the states that the metrics cover, if not all that have a truth
    assumed: "Plan | None" = None  # what the filters are told, if it differs
    central_options: Mapping[str, Any] = field(default_factory=dict)  # those of a general filter
    # The user's files as they were checked, by kind. They do not go on the wire, so a member reads its own disk.
    sources: Mapping[str, Sources] = field(default_factory=dict, compare=False, repr=False)

    # How it is run, as opposed to what it describes.
    clock: Clock = "virtual"
    record: int = 0  # how many trials the run folder keeps in full
    central: bool = False
    counts_numbers: bool = False  # the coordinator understands `traffic` frames

    @property
    def is_realtime(self) -> bool:
        return self.clock == "realtime"

    @property
    def is_tied_to_this_process(self) -> bool:
        """No other process can import a class or a function from a script or a notebook."""
        return any(code.is_in_the_main_script for code in self.code())

    @property
    def table_of_the_truth(self) -> RecordingPlan | None:
        """A scenario has a recording or a table in plant.truth, and never both."""
        return self.recording or self.truth

    @property
    def bytes_in_tables(self) -> int:
        parts = list(self.traces.values())
        if table := self.table_of_the_truth:
            parts += [table.truth, *table.readings]
        return sum(map(len, parts)) + (self.assumed.bytes_in_tables if self.assumed else 0)

    @property
    def scored(self) -> list[int]:
        """The states that the metrics cover. A recording with no truth at all still has a bound for each."""
        table = self.table_of_the_truth
        with_a_truth = table.scored if table else ()
        return sorted(self.score or with_a_truth or range(len(self.plant.states)))

    def faults_of(self, link: Link) -> LinkFaults:
        """Outside the timeline."""
        return self.profiles[link.profile]

    def link_faults(self) -> Iterator[LinkFaults]:
        """All that any link meets, for the whole run or for a while."""
        yield from self.profiles
        for fault in self.faults:
            if isinstance(fault, LinkChange):
                yield fault.changes

    def share_lost_by_the_delay(self, faults: LinkFaults) -> float:
        """A trace of delays has NaN for a packet that never arrived."""
        if faults.delay is None or faults.delay.trace is None:
            return 0.0
        return float(np.isnan(np.frombuffer(self.traces[faults.delay.trace], "<f8")).mean())

    def noise_laws(self) -> list[NoiseLaw]:
        """The plant's, and then each sensor's."""
        return [self.plant.noise, *(node.noise for node in self.nodes)]

    def filters(self) -> list[FilterPlan]:
        """One for each kind that a node runs."""
        by_kind = {node.filter.kind: node.filter for node in self.nodes}
        return list(by_kind.values())

    def functions(self) -> list[FunctionPlan]:
        """The user's Python in the model, assumed or true; one for each kind."""
        parts: list[object] = [self.plant.f, self.plant.truth]
        parts += [part for node in self.nodes for part in (node.h, node.read)]
        if self.assumed:
            parts += self.assumed.functions()
        by_kind = {part.kind: part for part in parts if isinstance(part, FunctionPlan)}
        return list(by_kind.values())

    def code(self) -> list[CodePlan]:
        return [*self.filters(), *self.functions()]
