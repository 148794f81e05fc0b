"""Finds the class of the filter that a plan names: built in, `file.py:Class` or `module:Class`."""

import hashlib
import importlib
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from pydantic import BaseModel

from filterbed.errors import InputError, suggest
from filterbed.filters import FILTERS
from filterbed.filters.base import Filter
from filterbed.installation import PACKAGE
from filterbed.model.plan import FilterPlan


def load_filter(plan: FilterPlan) -> type[Filter]:
    """Raises InputError with the rest of a sentence about the key `filter`."""
    if plan.kind in FILTERS:
        return FILTERS[plan.kind]
    try:
        if plan.is_in_a_file:
            module = _load_file(Path(plan.source))
        else:
            module = _import_module(plan.source, plan.folders)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot be loaded from {plan.source}:\n{user_traceback(error)}") from error
    return _filter_in(module, plan)


def user_traceback(error: BaseException) -> str:
    """The traceback from the first frame that is not filterbed's, or all of it if there is none."""
    frames = list(traceback.extract_tb(error.__traceback__))
    is_ours = [frame.filename.startswith((str(PACKAGE), "<frozen")) for frame in frames]
    if not all(is_ours):
        frames = frames[is_ours.index(False) :]
    elif isinstance(error, SyntaxError):  # it names the user's file and line by itself
        frames = []
    lines = traceback.format_exception_only(error)
    if frames:
        lines = ["Traceback (most recent call last):\n", *traceback.format_list(frames), *lines]
    return "".join(lines).rstrip()


def _filter_in(module: ModuleType, plan: FilterPlan) -> type[Filter]:
    found = getattr(module, plan.name, None)
    if not (isinstance(found, type) and issubclass(found, Filter)):
        message = f"names {plan.name}, but {plan.source} has no such subclass of filterbed.Filter at its top level"
        others = [name for name, value in vars(module).items() if _is_derived_from_filter(value)]
        if others:
            message += f"; {suggest(plan.name, others)}"
        raise InputError(message)
    if found.update is Filter.update:
        raise InputError(f"names {plan.name}, which does not define update(self, k, y, packets)")
    if not (isinstance(found.Options, type) and issubclass(found.Options, BaseModel)):
        raise InputError(f"names {plan.name}, whose Options must be a subclass of filterbed.Options")
    return found


def _is_derived_from_filter(value: object) -> bool:
    return isinstance(value, type) and value is not Filter and Filter in value.__mro__


def _add_to_path(folder: str) -> None:
    if folder not in sys.path:
        sys.path.append(folder)  # at the end, so that a user's random.py shadows nothing
    importlib.invalidate_caches()


def _import_module(name: str, folders: Sequence[str]) -> ModuleType:
    for folder in folders:
        _add_to_path(folder)
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        # What is missing may also be something that the module imports, and that deserves its traceback.
        is_the_module_or_its_package = error.name and f"{name}.".startswith(f"{error.name}.")
        if is_the_module_or_its_package:
            raise InputError(f"names the module {name}, which cannot be found") from None
        raise


def _load_file(path: Path) -> ModuleType:
    """On another host the file may stand in the working folder instead. An edited file is loaded anew."""
    if not path.is_file() and Path(path.name).is_file():
        path = Path(path.name).resolve()
    try:
        code = path.read_bytes()
    except OSError as error:
        raise InputError(f"names {path}, which cannot be read: {error.strerror}") from None
    name = "user_filter_" + hashlib.sha256(str(path).encode() + code).hexdigest()[:12]
    if name not in sys.modules:
        _add_to_path(str(path.parent))
        module = ModuleType(name)
        module.__file__ = str(path)
        sys.modules[name] = module
        try:
            # Compiled from the bytes just hashed: Python's cache misses an edit within the same second.
            exec(compile(code, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
