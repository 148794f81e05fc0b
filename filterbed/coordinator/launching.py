"""What the coordinator asks of whoever starts its members."""

from typing import Protocol

Who = tuple[str, str]  # role and name


class Launcher(Protocol):
    pids: dict[Who, int]

    def start(self, address: str, who: Who) -> None: ...

    def ended(self) -> list[tuple[Who, str]]: ...
