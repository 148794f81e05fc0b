"""The interface through which the coordinator starts its members. `engines` has the implementations."""

from typing import NamedTuple, Protocol

from filterbed.protocol.roles import MemberName


class Ended(NamedTuple):
    """A member whose process has exited."""

    member: MemberName
    cause: str  # such as "killed by SIGKILL"


class Launcher(Protocol):
    """Starts and watches the members' processes."""

    pids: dict[MemberName, int]  # of each member's latest process

    def start(self, address: str, member: MemberName) -> None:
        """Start a process that joins the coordinator at that address."""

    def ended(self) -> list[Ended]:
        """Return the members whose latest process has ended since the last call."""

    def close(self) -> None:
        """End all remaining processes."""
