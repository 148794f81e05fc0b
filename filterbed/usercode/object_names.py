"""Gives names to functions and classes that are passed as objects, since a scenario holds only plain data."""

import re
import secrets
import sys
from typing import Any

from filterbed.errors import InputError

# Objects that cannot be imported. Each name has a random suffix, so that it matches nothing in another process.
_REGISTRY: dict[str, Any] = {}


def name_of(function: Any) -> str:
    """Its name as module:name. An object that cannot be imported is registered under a generated name."""
    module = getattr(function, "__module__", None) or "__main__"
    name = str(getattr(function, "__name__", type(function).__name__))
    is_importable = getattr(sys.modules.get(module), name, None) is function
    if is_importable and (module != "__main__" or isinstance(function, type)):
        return f"{module}:{name}"
    key = next((key for key, known in _REGISTRY.items() if known is function), None)
    if key is None:
        key = re.sub(r"\W", "", name) + "@" + secrets.token_hex(4)
        _REGISTRY[key] = function
    return f"__main__:{key}"


def object_named(name: str) -> Any:
    """Look up a registered object. Raises InputError with a message that the caller prefixes with the scenario key."""
    if name not in _REGISTRY:
        raise InputError(f"names {name}, an object that exists only in the Python process that passed it")
    return _REGISTRY[name]
