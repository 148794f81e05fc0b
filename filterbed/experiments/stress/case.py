"""What the search tries. A case is a set of troubles, laid over a scenario that has been cleared of faults."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

Names = tuple[str, ...]  # of nodes


class TroubleKind(NamedTuple):
    acts_on: Literal["links", "nodes", "network"]
    is_an_outage: bool = False  # it always ends within the run
    plainer: tuple[str, ...] = ()  # kinds that may do the same harm, and are easier to think about
    pending: str | None = None  # a case has only one kind with the same rival, so that their limit holds
    is_optional: bool = False  # no network does this, so it must be asked for


# The plainest first.
KINDS = {
    "loss": TroubleKind("links", pending="loss"),
    "delay": TroubleKind("links", pending="delay"),
    "duplicate": TroubleKind("links"),
    "crash": TroubleKind("nodes", is_an_outage=True),
    "cut": TroubleKind("links", is_an_outage=True),
    "silent": TroubleKind("nodes", is_an_outage=True),
    "reorder": TroubleKind("links", plainer=("delay",), pending="delay"),
    "burst": TroubleKind("links", plainer=("loss", "cut"), pending="loss"),
    "corrupt": TroubleKind("links", plainer=("loss",), pending="loss"),
    "partition": TroubleKind("nodes", is_an_outage=True, plainer=("cut",)),
    "schedule": TroubleKind("network", plainer=("loss", "cut")),
    "bandwidth": TroubleKind("links", plainer=("loss", "delay")),
    "sensor": TroubleKind("nodes", is_optional=True),
    "tamper": TroubleKind("nodes", is_optional=True),
}


@dataclass(frozen=True)
class Trouble:
    kind: str
    mode: str | None = None  # of a schedule, a wrong reading or a lie
    share: float | None = None  # of the packets
    size: float | None = None  # a length of bursts, a delay, a rate, a number of slots, or the value of its mode
    nodes: Names | None = None  # where it acts; for links, their receivers. None is all.
    senders: Names | None = None
    start: int = 0
    end: int | None = None

    def moved_to(self, start: int) -> "Trouble":
        assert self.end is not None
        return replace(self, start=start, end=start + self.end - self.start)


class OwnFault(NamedTuple):
    """One that the scenario has as it is written."""

    key: str | int  # of the network, or a position in the timeline
    words: str
    similar: tuple[str, ...]  # kinds of trouble


@dataclass(frozen=True)
class Case:
    steps: int
    own: tuple[OwnFault, ...] = ()  # those that are kept
    troubles: tuple[Trouble, ...] = ()

    @property
    def has_faults(self) -> bool:
        return bool(self.own or self.troubles)

    def without_faults(self) -> "Case":
        return Case(self.steps)

    def without(self, fault: OwnFault | Trouble) -> "Case":
        own = tuple(each for each in self.own if each != fault)
        return Case(self.steps, own, tuple(each for each in self.troubles if each != fault))

    def plus(self, trouble: Trouble) -> "Case":
        return replace(self, troubles=(*self.troubles, trouble))

    def with_trouble(self, position: int, trouble: Trouble) -> "Case":
        return replace(self, troubles=(*self.troubles[:position], trouble, *self.troubles[position + 1 :]))
