"""What differs between a command and MATLAB functions: how they are started, and how values are written for them."""

from collections.abc import Mapping
from typing import Any, Protocol

from filterbed.filters.external.process import Launch
from filterbed.linalg import Array

Request = Mapping[str, Any]  # of text, numbers, booleans, None, arrays, and lists and maps of these


class Language(Protocol):
    patience_at_the_start: float  # as a multiple of the timeout
    remembers_the_step: bool  # if so, only the first call of a step needs the model

    def launch(self) -> Launch:
        """Raises ExternalFilterError if there is nothing to run it."""
        ...

    def write(self, request: Request) -> bytes: ...

    def field(self, name: str, value: Any) -> Array:
        """Of an answer. Raises ValueError or TypeError."""
        ...

    def estimate(self, x: Any, P: Any) -> tuple[Array, Array | None]:
        """Likewise."""
        ...
