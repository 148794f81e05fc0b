"""What the coordinator asks of whoever starts its members. `engines` has the launchers."""

from typing import NamedTuple, Protocol

from filterbed.protocol.roles import MemberName


class Ended(NamedTuple):
    member: MemberName
    cause: str  # such as "killed by SIGKILL"


class Launcher(Protocol):
    pids: dict[MemberName, int]  # of the latest process of each

    def start(self, address: str, member: MemberName) -> None:
        """Start a process that joins the coordinator at that address."""

    def ended(self) -> list[Ended]:
        """The members whose latest process has ended since the last call."""

    def close(self) -> None:
        """End all that are left."""
