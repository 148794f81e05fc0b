"""Loads the user's modules as an isolated copy, as if they had a process to themselves.

A copy's modules are in `sys.modules` under a private package. Each has its own `__import__`, which redirects imports of
the user's modules to that package and leaves libraries to Python. So two helper modules with the same name never
collide, an import inside a method finds the right one in any thread, and no copy sees the source or the variables of an
earlier one.
"""

import builtins
import functools
import hashlib
import importlib
import importlib.util
import itertools
import re
import sys
import threading
from collections.abc import Collection, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, FrameType, ModuleType
from typing import Any

from filterbed.usercode.sources import SourceFile, SourceFinder, is_in_a_library

_PRIVATE_PACKAGE = re.compile(r"_user_code_\w+\.")

LOAD_LOCK = threading.RLock()  # held while a copy starts, since the user's code may change `sys.path` then
_OPEN_COPIES: dict[str, "CodeCopy"] = {}  # by private package


def strip_private_packages(text: str) -> str:
    """Remove the copies' private packages from the module names in a message."""
    return _PRIVATE_PACKAGE.sub("", text)


def is_copied_module(module: ModuleType) -> bool:
    return bool(_PRIVATE_PACKAGE.match(getattr(module, "__name__", "")))


class CodeCopy:
    """One isolated copy of the user's modules. `start` imports its entry module, and `close` unloads them all."""

    def __init__(self, label: str, finder: SourceFinder, shared: Collection[str]) -> None:
        """`shared` names the user's packages that are imported normally, like libraries, and not copied."""
        self.finder = finder
        self.loaded: list[str] = []  # the names of its modules
        self._shared = {"filterbed", *shared}
        self._aliases: set[str] = set()
        self._original_path: list[str] | None = None  # `sys.path` before `start`; set only while that runs
        self._builtins = vars(builtins) | {"__import__": self._import}
        self._importlib = ModuleType("importlib")
        vars(self._importlib).update(__getattr__=functools.partial(getattr, importlib), import_module=self.module)
        with LOAD_LOCK:
            # The first copy has the same name in every process, so that caches keyed by module name still hit.
            stem = f"_user_code_{hashlib.sha256(label.encode(errors='replace')).hexdigest()[:8]}"
            candidates = (f"{stem}_{i}" for i in itertools.count(len(_OPEN_COPIES)))
            self._package = next(name for name in candidates if name not in _OPEN_COPIES)
            _OPEN_COPIES[self._package] = self
            sys.modules[self._package] = importlib.util.module_from_spec(
                ModuleSpec(self._package, None, is_package=True)
            )
            if _PrivateNameFinder not in sys.meta_path:
                sys.meta_path[:] = [_PrivateNameFinder, *sys.meta_path, _PlainNameFinder]

    def start(self, name: str) -> ModuleType:
        """Import the entry module. Folders that it adds to `sys.path` become private to this copy."""
        with LOAD_LOCK:
            if name.partition(".")[0] in self._shared:
                return self.module(name)
            self._original_path = list(sys.path)
            try:
                return self.module(name)
            finally:
                added = self._adopt_added_folders()
                sys.path[:] = [folder for folder in sys.path if folder not in added]
                if set(sys.path) == set(self._original_path):  # it may have repeated an entry
                    sys.path[:] = self._original_path
                self._original_path = None

    def module(self, name: str, package: str | None = None) -> ModuleType:
        """Like `importlib.import_module`, but the user's modules come from this copy."""
        if self._owns(name):
            name = f"{self._package}.{name}"
        return importlib.import_module(name, package)

    def close(self) -> None:
        with LOAD_LOCK:
            _OPEN_COPIES.pop(self._package, None)
            for name in [self._package, *(f"{self._package}.{name}" for name in self.loaded)]:
                sys.modules.pop(name, None)
            for name in self._aliases:
                _forget_alias(name)

    def _adopt_added_folders(self) -> list[str]:
        """Give the finder the folders added to `sys.path` during `start`, except library folders, and return them."""
        if not self._original_path:
            return []
        added = []
        for position, folder in enumerate(sys.path):
            if folder in self._original_path or is_in_a_library(str(Path(folder, "any.py"))):
                continue
            added.append(folder)
            is_ahead = self._original_path[-1] in sys.path[position + 1 :]
            known = self.finder.first_folders if is_ahead else self.finder.folders
            if (absolute := str(Path(folder).resolve())) not in known:
                known.append(absolute)
        return added

    def _owns(self, name: str) -> bool:
        top = name.partition(".")[0]
        if not top or top in self._shared or top in _OPEN_COPIES:
            return False
        self._adopt_added_folders()
        file = self.finder.find(top)
        if file is None and top in sys.modules:
            _forget_alias(top)
            self._shared.add(top)  # skips the search next time
        return file is not None and not file.is_compiled

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Sequence[str] | None = (), level: int = 0
    ) -> ModuleType:
        if level or not self._owns(name):
            module = builtins.__import__(name, globals, locals, fromlist or (), level)
            return self._importlib if module is importlib else module
        if fromlist == []:  # a call from C, such as pickle's, which then looks up the plain name in sys.modules
            _forget_alias(name.partition(".")[0])
            return builtins.__import__(name)
        module = builtins.__import__(f"{self._package}.{name}", fromlist=fromlist or ())
        if fromlist:
            return module
        return sys.modules[f"{self._package}.{name.partition('.')[0]}"]

    def _spec(self, name: str) -> ModuleSpec | None:
        file = self.finder.find(name)
        if file is None or file.is_compiled:
            return None
        self.loaded.append(name)
        private_name = f"{self._package}.{name}"
        spec = ModuleSpec(private_name, _Loader(private_name, file, self._builtins), origin=file.path)
        spec.has_location = file.is_python
        if file.package_folder:
            spec.submodule_search_locations = [str(file.package_folder)]
        return spec

    def _plain_name_spec(self, name: str) -> ModuleSpec | None:
        if not self._owns(name):
            return PathFinder.find_spec(name, self.finder.first_folders + self.finder.folders)
        self._aliases.add(name)
        return ModuleSpec(name, _AliasLoader(self.module(name)))  # type: ignore[arg-type]


def _forget_alias(top: str) -> None:
    if (module := sys.modules.get(top)) and is_copied_module(module):
        for name in list(sys.modules):
            if name.partition(".")[0] == top:
                sys.modules.pop(name, None)


class _Loader(SourceFileLoader):
    """Runs the source that was read and hashed. Python's bytecode cache misses an edit within the same second."""

    def __init__(self, name: str, file: SourceFile, own_builtins: dict[str, Any]) -> None:
        super().__init__(name, file.path)
        self._file = file
        self._builtins = own_builtins

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = self._builtins
        exec(_compiled(self._file), vars(module))


@functools.lru_cache(maxsize=1024)
def _compiled(file: SourceFile) -> CodeType:
    return compile(file.text, file.path, "exec", dont_inherit=True)


class _AliasLoader:
    """Puts a module of a copy into `sys.modules` under its plain name."""

    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: ModuleType) -> None:
        sys.modules[placeholder.__name__] = self._module


class _PrivateNameFinder:
    """First on `sys.meta_path`: finds the modules of every copy by their private names."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        if copy := _OPEN_COPIES.get(package):
            return copy._spec(rest)
        return None


class _PlainNameFinder:
    """Last on `sys.meta_path`: finds a user's module that a library imports by its plain name, as joblib does."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        frame: FrameType | None = sys._getframe()
        while frame and path is None:
            if copy := _OPEN_COPIES.get(str(frame.f_globals.get("__name__")).partition(".")[0]):
                return copy._plain_name_spec(name)
            frame = frame.f_back
        return None
