"""Finds the source files of the user's code, as opposed to those of libraries, and reads each once.

A library is a module in the standard library or under site-packages. Libraries are searched first, so that a user's
random.py shadows nothing. Then come the code's own folders, and then the rest of `sys.path`.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import sys
from collections.abc import Iterable, Iterator, Mapping
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, PathFinder
from pathlib import Path
from typing import NamedTuple

_RESERVED_NAMES = sys.stdlib_module_names | {"filterbed", "__main__"}


class SourceFile(NamedTuple):
    """The path and contents of one of the user's modules."""

    path: str  # the folder, for a package with no __init__.py
    text: bytes  # for a compiled extension, only its hash

    @property
    def is_python(self) -> bool:
        return self.path.endswith(".py")

    @property
    def is_compiled(self) -> bool:
        return self.path.endswith(tuple(EXTENSION_SUFFIXES))

    @property
    def package_folder(self) -> Path | None:
        path = Path(self.path)
        if path.name == "__init__.py":
            return path.parent
        if self.is_python or self.is_compiled:
            return None
        return path

    @property
    def digest(self) -> str:
        """A hash of the text that ignores line endings, so that it is the same on every host."""
        return hashlib.sha256(self.text.replace(b"\r\n", b"\n")).hexdigest()[:16]


Sources = Mapping[str, SourceFile]  # by the name under which each is imported


def digests(sources: Sources) -> dict[str, str]:
    return {name: file.digest for name, file in sorted(sources.items())}


def is_in_a_library(path: str) -> bool:
    """Also true next to a .dist-info folder, since `pip install --target` and ROS use folders of any name."""
    location = Path(path)
    if not {"site-packages", "dist-packages"}.isdisjoint(location.parts):
        return True
    if location.name == "__init__.py":
        location = location.parent
    return any(location.parent.glob("*.dist-info"))


class SourceFinder:
    """Resolves module names to the user's source files, and caches what it finds."""

    def __init__(self, folders: Iterable[str], known: Sources, user_package: str = "") -> None:
        """`known` overrides what is on disk. `user_package` counts as user code even if it is a library."""
        self.folders = list(folders)
        self.first_folders: list[str] = []  # those that the code has inserted at the front of `sys.path`
        self.found = dict(known)
        self._user_package = user_package

    def uncached_copy(self) -> "SourceFinder":
        """A finder with the same search path and an empty cache."""
        finder = SourceFinder(self.folders, {}, self._user_package)
        finder.first_folders = list(self.first_folders)
        return finder

    def find(self, name: str) -> SourceFile | None:
        """None for a library, and for a module that does not exist."""
        if name not in self.found and (file := self._search(name)):
            self.found[name] = file
        return self.found.get(name)

    def with_all_imports(self, names: Iterable[str]) -> Sources:
        """These modules, and all that their `import` statements could reach, whether or not those have run."""
        sources: dict[str, SourceFile] = {}
        pending = set(names)
        seen = set()
        while pending:
            name = pending.pop()
            seen.add(name)
            if file := self.find(name):
                sources[name] = file
                pending |= set(_imported_by(name, file)) - seen
        return sources

    def _search(self, name: str) -> SourceFile | None:
        package, _, last = name.rpartition(".")
        if package:
            parent = self.find(package)
            return _find_in_folders([parent.package_folder], last) if parent and parent.package_folder else None
        if name in _RESERVED_NAMES:
            return None

        if _is_module(preferred := _find_in_folders(map(Path, self.first_folders), name)):
            return preferred
        own = _find_in_folders(map(Path, [*self.first_folders, *self.folders]), name)
        elsewhere = None
        if spec := _find_on_sys_path(name):
            location = spec.origin or next(iter(spec.submodule_search_locations or ()), "")
            if not Path(location).exists() or (is_in_a_library(location) and name != self._user_package):
                if spec.origin or not _is_module(own):
                    return None
            else:
                elsewhere = _read(Path(location))
        if _is_module(elsewhere) and not _is_module(own):  # a namespace package comes last, as in Python
            return elsewhere
        return own or elsewhere


def _is_module(file: SourceFile | None) -> bool:
    return file is not None and (file.is_python or file.is_compiled)


def _find_on_sys_path(name: str) -> ModuleSpec | None:
    """Search `sys.path`, and then the import hooks of editable installs."""
    spec = PathFinder.find_spec(name)
    if spec is None or spec.origin is None:
        for finder in list(sys.meta_path):
            if "editable" in repr(finder).lower() and (hooked := finder.find_spec(name, None)):
                return hooked
    return spec


def _find_in_folders(folders: Iterable[Path], name: str) -> SourceFile | None:
    namespace_package = None
    for folder in folders:
        for suffix in ("/__init__.py", *EXTENSION_SUFFIXES, ".py"):
            if (path := folder / (name + suffix)).is_file():
                return _read(path)
        if (folder / name).is_dir():
            namespace_package = namespace_package or _read(folder / name)
    return namespace_package


def _read(path: Path) -> SourceFile | None:
    file = SourceFile(str(path), b"")
    try:
        if file.is_compiled:
            return file._replace(text=hashlib.sha256(path.read_bytes()).digest())
        if file.is_python:
            return file._replace(text=path.read_bytes())
    except OSError:  # the import itself will report it
        return None
    return file if path.is_dir() else None


def _imported_by(name: str, file: SourceFile) -> Iterator[str]:
    """The names that a module imports, and their parent packages. Some may be attributes and not modules."""
    package = name if file.package_folder else name.rpartition(".")[0]
    for written in (name, *_import_statements(file)):
        with contextlib.suppress(ImportError):  # a relative import that cannot be resolved
            parts = importlib.util.resolve_name(written, package).split(".")
            yield from (".".join(parts[:length]) for length in range(1, len(parts) + 1))


@functools.lru_cache(maxsize=4096)
def _import_statements(file: SourceFile) -> list[str]:
    names = []
    for node in syntax_nodes(file):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = "." * node.level + (f"{node.module}." if node.module else "")
            names += [start + alias.name for alias in node.names]
    return names


def syntax_nodes(file: SourceFile) -> Iterator[ast.AST]:
    """The AST nodes of a file. A file that does not parse has none; its error is reported if it is imported."""
    if file.is_python:
        with contextlib.suppress(SyntaxError, ValueError):
            yield from ast.walk(ast.parse(file.text))
