"""Names for functions that are passed as objects, since a scenario is plain data."""

import re
import secrets
import sys
from typing import Any

# Those that no import could find. The mark in a name keeps another process from taking a different one for it.
_OF_THIS_PROCESS: dict[str, Any] = {}


def name_of(function: Any) -> str:
    """As module:name."""
    module = getattr(function, "__module__", None) or "__main__"
    name = str(getattr(function, "__name__", type(function).__name__))
    if module != "__main__" and getattr(sys.modules.get(module), name, None) is function:
        return f"{module}:{name}"
    key = next((key for key, known in _OF_THIS_PROCESS.items() if known is function), None)
    if key is None:
        key = re.sub(r"\W", "", name) + "@" + secrets.token_hex(4)
        _OF_THIS_PROCESS[key] = function
    return f"__main__:{key}"


def object_named(name: str) -> Any:
    """None if this process has given no such name."""
    return _OF_THIS_PROCESS.get(name)
