"""Names for functions and classes that are passed as objects, since a scenario is plain data."""

import re
import secrets
import sys
from typing import Any

from filterbed.errors import InputError

# Those that no import could find. The mark in a name keeps another process from taking a different one for it.
_OF_THIS_PROCESS: dict[str, Any] = {}


def name_of(function: Any) -> str:
    """As module:name."""
    module = getattr(function, "__module__", None) or "__main__"
    name = str(getattr(function, "__name__", type(function).__name__))
    is_found_by_its_name = getattr(sys.modules.get(module), name, None) is function
    if is_found_by_its_name and (module != "__main__" or isinstance(function, type)):
        return f"{module}:{name}"
    key = next((key for key, known in _OF_THIS_PROCESS.items() if known is function), None)
    if key is None:
        key = re.sub(r"\W", "", name) + "@" + secrets.token_hex(4)
        _OF_THIS_PROCESS[key] = function
    return f"__main__:{key}"


def object_named(name: str) -> Any:
    """Raises InputError with the rest of a sentence about the key that names it."""
    if name not in _OF_THIS_PROCESS:
        raise InputError(f"names {name}, an object that only the Python process which passed it has")
    return _OF_THIS_PROCESS[name]
