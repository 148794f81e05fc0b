"""A copy of the user's modules that shares nothing with any other, as if it had a process to itself.

Its modules stand in `sys.modules` under a package that only this copy uses. Each has its own `__import__`, which leads
the names of the user's modules there and leaves libraries to Python. So two helpers of one name never meet, an import
inside a method finds the right one in any thread, and no copy sees the text or the variables of an earlier one.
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

_PACKAGE_OF_A_COPY = re.compile(r"_user_code_\w+\.")

LOADING = threading.RLock()  # held while a copy starts, since the user's code may change `sys.path` then
_OPEN: dict[str, "CodeCopy"] = {}  # by package


def as_the_user_wrote_it(text: str) -> str:
    """A message that names modules, without the packages of the copies."""
    return _PACKAGE_OF_A_COPY.sub("", text)


def is_of_a_copy(module: ModuleType) -> bool:
    return bool(_PACKAGE_OF_A_COPY.match(getattr(module, "__name__", "")))


class CodeCopy:
    def __init__(self, label: str, finder: SourceFinder, shared: Collection[str]) -> None:
        """`shared` names those of the user's packages that are to be imported as libraries are."""
        self.finder = finder
        self.loaded: list[str] = []  # the names of its modules
        self._shared = {"filterbed", *shared}
        self._aliases: set[str] = set()
        self._path_at_the_start: list[str] | None = None  # for as long as the start lasts
        self._builtins = vars(builtins) | {"__import__": self._import}
        self._importlib = ModuleType("importlib")
        vars(self._importlib).update(__getattr__=functools.partial(getattr, importlib), import_module=self.module)
        with LOADING:
            # The first copy has the same name in every process, so that caches which go by it still hit.
            stem = f"_user_code_{hashlib.sha256(label.encode(errors='replace')).hexdigest()[:8]}"
            self._package = next(name for i in itertools.count(len(_OPEN)) if (name := f"{stem}_{i}") not in _OPEN)
            _OPEN[self._package] = self
            sys.modules[self._package] = importlib.util.module_from_spec(
                ModuleSpec(self._package, None, is_package=True)
            )
            if _OwnNames not in sys.meta_path:
                sys.meta_path[:] = [_OwnNames, *sys.meta_path, _PlainNames]

    def start(self, name: str) -> ModuleType:
        """Import the first module. Folders that it adds to `sys.path` become this copy's alone."""
        with LOADING:
            if name.partition(".")[0] in self._shared:
                return self.module(name)
            self._path_at_the_start = list(sys.path)
            try:
                return self.module(name)
            finally:
                added = self._adopt_added_folders()
                sys.path[:] = [folder for folder in sys.path if folder not in added]
                if set(sys.path) == set(self._path_at_the_start):  # it may have repeated an entry
                    sys.path[:] = self._path_at_the_start
                self._path_at_the_start = None

    def module(self, name: str, package: str | None = None) -> ModuleType:
        """As `importlib.import_module`."""
        if self._owns(name):
            name = f"{self._package}.{name}"
        return importlib.import_module(name, package)

    def close(self) -> None:
        with LOADING:
            _OPEN.pop(self._package, None)
            for name in [self._package, *(f"{self._package}.{name}" for name in self.loaded)]:
                sys.modules.pop(name, None)
            for name in self._aliases:
                _forget_alias(name)

    def _adopt_added_folders(self) -> list[str]:
        """Returns the entries of `sys.path` that are new since the start, but for those of libraries."""
        if not self._path_at_the_start:
            return []
        added = []
        for position, folder in enumerate(sys.path):
            if folder in self._path_at_the_start or is_in_a_library(str(Path(folder, "any.py"))):
                continue
            added.append(folder)
            is_ahead = self._path_at_the_start[-1] in sys.path[position + 1 :]
            known = self.finder.first_folders if is_ahead else self.finder.folders
            if (whole := str(Path(folder).resolve())) not in known:
                known.append(whole)
        return added

    def _owns(self, name: str) -> bool:
        top = name.partition(".")[0]
        if not top or top in self._shared or top in _OPEN:
            return False
        self._adopt_added_folders()
        file = self.finder.find(top)
        if file is None and top in sys.modules:
            _forget_alias(top)
            self._shared.add(top)  # which saves the search next time
        return file is not None and not file.is_compiled

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Sequence[str] | None = (), level: int = 0
    ) -> ModuleType:
        if level or not self._owns(name):
            module = builtins.__import__(name, globals, locals, fromlist or (), level)
            return self._importlib if module is importlib else module
        if fromlist == []:  # from C, as by pickle, which goes on to look for the plain name in sys.modules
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
        own_name = f"{self._package}.{name}"
        spec = ModuleSpec(own_name, _Loader(own_name, file, self._builtins), origin=file.path)
        spec.has_location = file.is_python
        if file.package_folder:
            spec.submodule_search_locations = [str(file.package_folder)]
        return spec

    def _spec_of_a_plain_name(self, name: str) -> ModuleSpec | None:
        if not self._owns(name):
            return PathFinder.find_spec(name, self.finder.first_folders + self.finder.folders)
        self._aliases.add(name)
        return ModuleSpec(name, _Alias(self.module(name)))  # type: ignore[arg-type]


def _forget_alias(top: str) -> None:
    if (module := sys.modules.get(top)) and is_of_a_copy(module):
        for name in list(sys.modules):
            if name.partition(".")[0] == top:
                sys.modules.pop(name, None)


class _Loader(SourceFileLoader):
    """Runs the text that was read and hashed. Python's cache of bytecode misses an edit within the same second."""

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


class _Alias:
    """Puts a module of a copy into `sys.modules` under its plain name."""

    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: ModuleType) -> None:
        sys.modules[placeholder.__name__] = self._module


class _OwnNames:
    """The first finder that Python asks: it has the modules of all copies."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        if copy := _OPEN.get(package):
            return copy._spec(rest)
        return None


class _PlainNames:
    """The last one. A library may import a helper for the user's code, as joblib does to rebuild an object."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        frame: FrameType | None = sys._getframe()
        while frame and path is None:
            if copy := _OPEN.get(str(frame.f_globals.get("__name__")).partition(".")[0]):
                return copy._spec_of_a_plain_name(name)
            frame = frame.f_back
        return None
