"""Every message of the wire protocol. docs/protocol.md says who sends which, and when.

Arrays travel as little-endian, row-major bytes: float64 unless a field says otherwise.
"""

from typing import Any, NamedTuple

VERSION = 1
TOKEN_LENGTH = 4


class Join(NamedTuple):
    """The first message to the coordinator. Its first field is the version, in every version."""

    version: int
    role: str  # "plant" or "node"
    name: str
    address: str  # where a node's inbox is bound


class Refused(NamedTuple):
    reason: str


class Welcome(NamedTuple):
    token: bytes  # marks this run's packets
    plan: dict[str, Any]  # see `plan_codec`
    rejoined: bool  # the run is already under way


class Knows(NamedTuple):
    """The answer to a plan with `needs` or `may_need`: those of them that the member understands."""

    features: list[str]


class Peers(NamedTuple):
    """Inbox addresses by node name: those the member sends to, or those that have changed."""

    addresses: dict[str, str]


class Hello(NamedTuple):
    """Sent once over every link, to prove that it carries."""

    token: bytes
    sender: int  # a member's position


class Ready(NamedTuple):
    pass


class Start(NamedTuple):
    elapsed: float  # seconds since step 0 on the real-time clock; negative before it
    faults: list[Any]  # the timeline; see `plan_codec`


class Ping(NamedTuple):
    elapsed: float


class Credit(NamedTuple):
    chunks: int  # how many chunks the plant may have published by now


class Readings(NamedTuple):
    token: bytes
    block: int
    step: int
    values: bytes  # [step, trial, component]


class Distances(NamedTuple):
    """From the plant to a node, ahead of the readings of the same steps, if the plan `tracks_distances`."""

    token: bytes
    block: int
    step: int
    values: bytes  # [step, trial, outgoing link]


class Truth(NamedTuple):
    block: int
    step: int
    states: bytes  # [step, trial, state]
    readings: list[bytes]  # for each node, in the leading trials that the coordinator wants


class WirePacket(NamedTuple):
    """From node to node. With no outcomes it is a tick: the sender had nothing in this round."""

    token: bytes
    sender: int
    block: int
    exchange: int  # step × rounds + round
    size: int  # of this message for one trial
    outcomes: bytes  # int32 [trial]: a delay in rounds, or minus a fate
    twice: bytes  # bool [trial], or empty
    checksums: bytes  # uint32 [trial], or empty
    layout: bytes  # msgpack: [[name, shape], ...]
    values: bytes  # [entry, trial]; empty if no trial gets the packet


class SentSoFar(NamedTuple):
    """Follows, on the same connection, the sender's frames up to this point of this block."""

    token: bytes
    sender: int
    block: int
    point: int  # the plant's step, or a node's exchange


class Report(NamedTuple):
    block: int
    step: int
    flags: bytes  # uint8 [step]: the bits below
    estimates: bytes  # [step, state, trial]
    covariances: bytes  # [step, column, row, trial]
    packets: bytes  # int32 [packet, (link, exchange, size)]
    outcomes: bytes  # int32 [packet, trial]
    twice: bytes  # bool [packet, trial]
    malformed: int  # frames dropped since the last report


LIVE = 1  # the node was up, and made an estimate
MISSED_READING = 2  # its reading did not come in time
RESTARTED = 4  # its filter started anew
OVERRUN = 8  # it finished the step late


class Gated(NamedTuple):
    """Readings since the last such message, over all trials."""

    tested: int
    rejected: int


class Logged(NamedTuple):
    """What a filter has given to `log` under one name, from this step on."""

    name: str
    step: int
    tallies: bytes  # [step, (sum, count)], over the trials of a block that have a value


class Traffic(NamedTuple):
    """What the node has transmitted since the last such message, over all links and trials."""

    numbers: int


class Waiting(NamedTuple):
    """The member is waiting for others, so it is not the slow one. In real time: it has not heard these lately."""

    waiting_for: list[str]


class Notice(NamedTuple):
    """A warning for the run's summary."""

    text: str


class Failed(NamedTuple):
    reason: str
    diverged: bool


class Stop(NamedTuple):
    exit_code: int
    reason: str


class Bye(NamedTuple):
    pass


class Steer(NamedTuple):
    version: int
    request: dict[str, Any]  # see `remote`


class Steered(NamedTuple):
    answer: dict[str, Any]


class Inject(NamedTuple):
    """The first release's form of `Steer`."""

    version: int
    fault: dict[str, Any]  # as in a scenario, or {kind: heal}
    steps: int  # how long it lasts; 0 for until healed


class Injected(NamedTuple):
    step: int
    label: str


class NewTimeline(NamedTuple):
    """The whole timeline, after an injection has changed it."""

    faults: list[Any]


Message = (
    Join | Refused | Welcome | Peers | Hello | Ready | Start | Ping | Credit | Readings | Truth | WirePacket
    | SentSoFar | Report | Waiting | Notice | Failed | Stop | Bye | Inject | Injected | NewTimeline | Knows | Gated
    | Distances | Logged | Traffic | Steer | Steered
)  # fmt: skip

Telemetry = Gated | Logged | Traffic | Notice  # what a node sends ahead of a report, where it has cause to

# The word that starts each frame.
KINDS: dict[str, type[Message]] = {
    "join": Join,
    "refused": Refused,
    "welcome": Welcome,
    "peers": Peers,
    "hello": Hello,
    "ready": Ready,
    "start": Start,
    "ping": Ping,
    "credit": Credit,
    "readings": Readings,
    "truth": Truth,
    "packet": WirePacket,
    "sent": SentSoFar,
    "report": Report,
    "idle": Waiting,
    "notice": Notice,
    "failed": Failed,
    "stop": Stop,
    "bye": Bye,
    "inject": Inject,
    "injected": Injected,
    "timeline": NewTimeline,
    "knows": Knows,
    "gated": Gated,
    "distances": Distances,
    "logged": Logged,
    "traffic": Traffic,
    "steer": Steer,
    "steered": Steered,
}
