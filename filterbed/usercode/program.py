"""The user's code that a scenario names, as a file or as a module: loading it, and telling when it has changed.

Most of it runs as a `CodeCopy`. Two kinds of package are imported in the ordinary way, for as long as their files stay
as they were: one that the caller has imported itself, and may have changed in memory; and one that is installed, which
may depend on its own name.
"""

import functools
import importlib
import struct
import sys
import traceback
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path

from filterbed.errors import InputError
from filterbed.installation import PACKAGE
from filterbed.usercode.copies import LOADING, CodeCopy, as_the_user_wrote_it, is_of_a_copy
from filterbed.usercode.sources import SourceFile, SourceFinder, Sources, is_in_a_library

_FILE_WITH_NO_NAME = "_named_file"  # stands for one that `import` could not reach, such as my-filter.py or random.py

_FIRST_SEEN: dict[str, str] = {}  # by path: the digest of each shared file when this process first met it
_LATEST: dict[tuple[str, ...], "Program"] = {}  # by source and folders


class Program:
    """Raises InputError with the rest of a sentence about the key that names it."""

    def __init__(self, source: str, folders: Sequence[str], known: Sources | None = None) -> None:
        """`source` is a file or a module. With `known`, those texts are run, and not what is on disk now."""
        self._source = source
        with LOADING:
            importlib.invalidate_caches()
            self._entry, finder = _finder_for(source, folders, known or {})
            shared = _shared_packages(self._entry, finder, is_a_module=not source.endswith(".py"))
            self._copy = CodeCopy(source, finder, shared)
            try:
                self.module = self._copy.start(self._entry)
            except (Exception, SystemExit) as error:
                self.close()
                raise InputError(self._why_not_loaded(error)) from error

    @property
    def is_shared(self) -> bool:
        """With the rest of this process."""
        return not is_of_a_copy(self.module)

    def sources(self) -> Sources:
        """What it has imported so far, and all that its `import` statements could."""
        return self._copy.finder.with_all_imports([self._entry, *self._copy.loaded])

    def imported(self) -> Sources:
        """Its own modules that have run, those whose names were worked out on the way included."""
        return {name: self._copy.finder.found[name] for name in self._copy.loaded}

    def changed(self, earlier: Mapping[str, str]) -> list[str]:
        """The names of its files whose digests are not as given. A module that it does not have now is passed over."""
        on_disk = self._copy.finder.afresh()
        files = {name: self._copy.finder.found.get(name) or on_disk.find(name) for name in earlier}
        return [Path(file.path).name for name, file in files.items() if file and file.digest != earlier[name]]

    def close(self) -> None:
        self._copy.close()

    def _is_as_on_disk(self) -> bool:
        importlib.invalidate_caches()
        now = self._copy.finder.afresh()
        if entry := self._copy.finder.found.get(_FILE_WITH_NO_NAME):
            now.found[_FILE_WITH_NO_NAME] = _read_named_file(Path(entry.path))
        sources = self.sources()
        return now.with_all_imports(sources) == sources

    def _why_not_loaded(self, error: BaseException) -> str:
        # What is missing may also be something that the module imports, and that deserves its traceback.
        missing = as_the_user_wrote_it(error.name or "") if isinstance(error, ModuleNotFoundError) else ""
        if missing and f"{self._source}.".startswith(f"{missing}.") and not self._source.endswith(".py"):
            return f"names the module {self._source}, which cannot be found"
        return f"cannot be loaded from {self._source}:\n{user_traceback(error)}"


def current_program(source: str, folders: Sequence[str]) -> Program:
    """One to look at and not to run. It is loaded anew once any of its files has changed."""
    key = (source, *folders)
    with LOADING:
        earlier = _LATEST.get(key)
        if earlier and not earlier.is_shared and earlier._is_as_on_disk():
            return earlier
        _LATEST[key] = Program(source, folders)
        if earlier:
            earlier.close()
        return _LATEST[key]


def user_traceback(error: BaseException) -> str:
    """The traceback from the first frame that is not filterbed's, or all of it if there is none."""
    frames = list(traceback.extract_tb(error.__traceback__))
    machinery = (str(PACKAGE / "usercode"), "<frozen", importlib.__file__)
    frames = [frame for frame in frames if not frame.filename.startswith(machinery)]
    is_ours = [frame.filename.startswith(str(PACKAGE)) for frame in frames]
    if not all(is_ours):
        frames = frames[is_ours.index(False) :]
    lines = traceback.format_exception_only(error)
    if frames:
        lines = ["Traceback (most recent call last):\n", *traceback.format_list(frames), *lines]
    return as_the_user_wrote_it("".join(lines).rstrip())


def _finder_for(source: str, folders: Sequence[str], known: Sources) -> tuple[str, SourceFinder]:
    """With the name of the module to start from. On another host, a file may stand in the working folder instead."""
    if not source.endswith(".py"):
        return source, SourceFinder(folders, known, also=source.partition(".")[0])
    path = Path(source)
    entry = next((name for name, file in known.items() if file.path == source), None)
    if not path.is_file() and Path(path.name).is_file():
        known = {name: _moved(file, path.parent, Path.cwd()) for name, file in known.items()}
        path = Path.cwd() / path.name
    finder = SourceFinder([str(path.parent), *folders], known)
    if entry:
        return entry, finder
    file = _read_named_file(path)
    if path.stem.isidentifier() and finder.find(path.stem) == file:
        return path.stem, finder
    finder.found[_FILE_WITH_NO_NAME] = file
    return _FILE_WITH_NO_NAME, finder


def _read_named_file(path: Path) -> SourceFile:
    try:
        return SourceFile(str(path), path.read_bytes())
    except OSError as error:
        raise InputError(f"names {path}, which cannot be read: {error.strerror}") from None


def _moved(file: SourceFile, old: Path, new: Path) -> SourceFile:
    if not Path(file.path).is_relative_to(old):
        return file
    return file._replace(path=str(new / Path(file.path).relative_to(old)))


def _shared_packages(entry: str, finder: SourceFinder, is_a_module: bool) -> set[str]:
    on_disk = finder.afresh()
    known, finder = finder.found, finder.afresh()  # the copy's own must not decide before the code has set `sys.path`
    finder.found |= known
    sources = finder.with_all_imports([entry])
    shared = {name for name, file in sources.items() if "." not in name and _is_installed(name, file.path)}
    top = entry.partition(".")[0]
    if not is_a_module:
        shared.discard(top)
    elif top in sys.modules and not is_of_a_copy(sys.modules[top]):
        shared.add(top)

    for package in sorted(shared):
        needed = finder.with_all_imports(name for name in sources if name.partition(".")[0] == package)
        if not all(_is_as_imported(name, file, on_disk.find(name)) for name, file in needed.items()):
            shared.remove(package)
    return shared


@functools.cache
def _is_installed(name: str, path: str) -> bool:
    return is_in_a_library(path) or any(metadata.distributions(name=name))


def _is_as_imported(name: str, wanted: SourceFile, on_disk: SourceFile | None) -> bool:
    """Whether an ordinary import gives this text."""
    if on_disk is None or {on_disk.digest, _FIRST_SEEN.setdefault(on_disk.path, on_disk.digest)} != {wanted.digest}:
        return False
    # It may also have been edited between the caller's import and now. Python then noted its time and size.
    cached = getattr(sys.modules.get(name), "__cached__", None)
    try:
        flags, *time_and_size = struct.unpack("<4xIII", Path(cached or "").read_bytes()[:16])
        status = Path(on_disk.path).stat()
    except (OSError, struct.error):
        return True
    return bool(flags or time_and_size == [int(status.st_mtime), status.st_size])
