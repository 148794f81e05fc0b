"""Finds the filter that a scenario names: built in, `file.py:Class` or `module:Class`."""

import hashlib
import importlib
import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import BaseModel

from filterbed.errors import InputError, suggest
from filterbed.filters import FILTERS
from filterbed.filters.base import Filter
from filterbed.inputs.document import Document, Key
from filterbed.inputs.validation import validate
from filterbed.inputs.values import describe, match_kind
from filterbed.installation import PACKAGE


def user_traceback(error: BaseException) -> str:
    """The traceback from the first frame that is not filterbed's, or all of it if there is none."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame.filename.startswith((str(PACKAGE), "<frozen")) for frame in frames]
    shown = frames[ours.index(False) :] if False in ours else [] if isinstance(error, SyntaxError) else frames
    lines = ["Traceback (most recent call last):\n", *traceback.format_list(shown)] if shown else []
    return "".join([*lines, *traceback.format_exception_only(error)]).rstrip()


def load_filter(resolved: dict[str, Any]) -> type[Filter]:
    """Raises InputError with the rest of a sentence about the key `filter`."""
    if resolved["kind"] in FILTERS:
        return FILTERS[resolved["kind"]]
    source, _, name = resolved["kind"].rpartition(":")
    try:
        module = _from_file(Path(source)) if source.endswith(".py") else _from_path(source, resolved["folders"])
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot be loaded from {source}:\n{user_traceback(error)}") from error
    found = getattr(module, name, None)
    if not (isinstance(found, type) and issubclass(found, Filter)):
        filters = [
            key for key, value in vars(module).items() if isinstance(value, type) and Filter in value.__mro__[1:]
        ]
        advice = f"; {suggest(name, filters)}" if filters else ""
        raise InputError(
            f"names {name}, but {source} has no such subclass of filterbed.Filter at its top level{advice}"
        )
    if found.update is Filter.update:
        raise InputError(f"names {name}, which does not define update(self, k, y, packets)")
    if not (isinstance(found.Options, type) and issubclass(found.Options, BaseModel)):
        raise InputError(f"names {name}, whose Options must be a subclass of filterbed.Options")
    return found


def _add_to_path(folder: str) -> None:
    if folder not in sys.path:
        sys.path.append(folder)  # at the end, so that a user's random.py shadows nothing
    importlib.invalidate_caches()


def _from_path(source: str, folders: list[str]) -> ModuleType:
    for folder in folders:
        _add_to_path(folder)
    try:
        return importlib.import_module(source)
    except ModuleNotFoundError as error:
        if error.name and f"{source}.".startswith(f"{error.name}."):
            raise InputError(f"names the module {source}, which cannot be found") from None
        raise


def _from_file(path: Path) -> ModuleType:
    """On another host the file may stand in the working folder instead. An edited file is loaded anew."""
    path = path if path.is_file() or not Path(path.name).is_file() else Path(path.name).resolve()
    try:
        code = path.read_bytes()
    except OSError as error:
        raise InputError(f"names {path}, which cannot be read: {error.strerror}") from None
    name = "user_filter_" + hashlib.sha256(str(path).encode() + code).hexdigest()[:12]
    if name not in sys.modules:
        _add_to_path(str(path.parent))
        sys.modules[name] = module = ModuleType(name)
        module.__file__ = str(path)
        try:
            # Compiled from the bytes just hashed: Python's cache misses an edit within the same second.
            exec(compile(code, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def resolve_filter(document: Document, key: Key, written: Any) -> dict[str, Any] | None:
    """The plan's entry for a `filter` key, with its options checked."""
    options = dict(written) if isinstance(written, dict) else {"kind": written}
    kind = options.pop("kind", None)
    resolved: dict[str, Any] = {"options": {name: value for name, value in options.items() if value is not None}}
    try:
        if not isinstance(kind, str):
            raise ValueError(f"needs a kind, such as intersection or my_filter.py:MyFilter, not {describe(kind)}")
        source, colon, name = kind.strip().rpartition(":")
        if kind.endswith(".py"):
            raise ValueError(f"needs the name of a class too: {kind}:MyFilter")
        if not colon:
            resolved["kind"] = match_kind(kind, list(FILTERS))
        elif source.endswith(".py"):
            resolved["kind"] = f"{document.locate((*key, 'kind'), source)}:{name}"
        else:
            resolved |= {"kind": kind.strip(), "folders": _folders(source, document)}
        declared = load_filter(resolved).Options
    except ValueError as error:
        document.complain(key, str(error))
        return None
    return resolved if validate(document, key, declared, options) else None


def _folders(source: str, document: Document) -> list[str]:
    """Where another process may find the module: where this one did, by the scenario, or in the working folder."""
    folders = [document.folder.resolve(), Path.cwd()]
    if file := getattr(sys.modules.get(source.partition(".")[0]), "__file__", None):
        folders.insert(0, Path(file).resolve().parents[Path(file).stem == "__init__"])
    return [str(folder) for folder in dict.fromkeys(folders)]


def filter_label(resolved: dict[str, Any]) -> str:
    source, _, name = resolved["kind"].rpartition(":")
    return f"{Path(source).name}:{name}" if source else str(name)
