"""Finds the files of the user's code, as opposed to those of libraries, and reads each once.

A library is what lies in the standard library or under site-packages. It comes first, so that a user's random.py
shadows nothing. Then come the code's own folders, and then the rest of `sys.path`.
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

_NEVER_THE_USERS = sys.stdlib_module_names | {"filterbed", "__main__"}


class SourceFile(NamedTuple):
    path: str  # of the folder itself, for a package with no __init__.py
    text: bytes  # of a compiled module, only its hash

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
        """The same on every host, whatever its line ends."""
        return hashlib.sha256(self.text.replace(b"\r\n", b"\n")).hexdigest()[:16]


Sources = Mapping[str, SourceFile]  # by the name under which each is imported


def digests(sources: Sources) -> dict[str, str]:
    return {name: file.digest for name, file in sorted(sources.items())}


def is_in_a_library(path: str) -> bool:
    """`pip install --target` and ROS put libraries in folders of any name, but with their metadata beside them."""
    place = Path(path)
    if not {"site-packages", "dist-packages"}.isdisjoint(place.parts):
        return True
    if place.name == "__init__.py":
        place = place.parent
    return any(place.parent.glob("*.dist-info"))


class SourceFinder:
    def __init__(self, folders: Iterable[str], known: Sources, also: str = "") -> None:
        """`known` is taken in place of what is on disk. `also` names a package that counts even if it is a library."""
        self.folders = list(folders)
        self.first_folders: list[str] = []  # that the code has put ahead of everything on `sys.path`
        self.found = dict(known)
        self._also = also

    def afresh(self) -> "SourceFinder":
        """One that looks in the same places, and has read nothing yet."""
        finder = SourceFinder(self.folders, {}, self._also)
        finder.first_folders = list(self.first_folders)
        return finder

    def find(self, name: str) -> SourceFile | None:
        """None for a library, and for a module that does not exist."""
        if name not in self.found and (file := self._look_for(name)):
            self.found[name] = file
        return self.found.get(name)

    def with_all_imports(self, names: Iterable[str]) -> Sources:
        """These modules, and all that an `import` anywhere in them could bring in, whether or not it has run yet."""
        sources: dict[str, SourceFile] = {}
        unseen = set(names)
        seen = set()
        while unseen:
            name = unseen.pop()
            seen.add(name)
            if file := self.find(name):
                sources[name] = file
                unseen |= set(_imported_by(name, file)) - seen
        return sources

    def _look_for(self, name: str) -> SourceFile | None:
        package, _, last = name.rpartition(".")
        if package:
            parent = self.find(package)
            return _in_folders([parent.package_folder], last) if parent and parent.package_folder else None
        if name in _NEVER_THE_USERS:
            return None

        if _is_a_module(preferred := _in_folders(map(Path, self.first_folders), name)):
            return preferred
        own = _in_folders(map(Path, [*self.first_folders, *self.folders]), name)
        elsewhere = None
        if spec := _spec_outside_our_folders(name):
            place = spec.origin or next(iter(spec.submodule_search_locations or ()), "")
            if not Path(place).exists() or (is_in_a_library(place) and name != self._also):
                if spec.origin or not _is_a_module(own):
                    return None
            else:
                elsewhere = _read(Path(place))
        if _is_a_module(elsewhere) and not _is_a_module(own):  # a bare folder is the last resort, as in Python
            return elsewhere
        return own or elsewhere


def _is_a_module(file: SourceFile | None) -> bool:
    return file is not None and (file.is_python or file.is_compiled)


def _spec_outside_our_folders(name: str) -> ModuleSpec | None:
    """On `sys.path`, or through the hook of an editable install."""
    spec = PathFinder.find_spec(name)
    if spec is None or spec.origin is None:
        for finder in list(sys.meta_path):
            if "editable" in repr(finder).lower() and (hooked := finder.find_spec(name, None)):
                return hooked
    return spec


def _in_folders(folders: Iterable[Path], name: str) -> SourceFile | None:
    bare_folder = None
    for folder in folders:
        for ending in ("/__init__.py", *EXTENSION_SUFFIXES, ".py"):
            if (path := folder / (name + ending)).is_file():
                return _read(path)
        if (folder / name).is_dir():
            bare_folder = bare_folder or _read(folder / name)
    return bare_folder


def _read(path: Path) -> SourceFile | None:
    file = SourceFile(str(path), b"")
    try:
        if file.is_compiled:
            return file._replace(text=hashlib.sha256(path.read_bytes()).digest())
        if file.is_python:
            return file._replace(text=path.read_bytes())
    except OSError:  # the import itself will say why
        return None
    return file if path.is_dir() else None


def _imported_by(name: str, file: SourceFile) -> Iterator[str]:
    """With the packages around each. What follows `from ... import` may turn out to be no module."""
    package = name if file.package_folder else name.rpartition(".")[0]
    for written in (name, *_import_statements(file)):
        with contextlib.suppress(ImportError):  # a relative import that leads nowhere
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
    """None at all of a file that does not parse: that is reported if it is ever imported."""
    if file.is_python:
        with contextlib.suppress(SyntaxError, ValueError):
            yield from ast.walk(ast.parse(file.text))
