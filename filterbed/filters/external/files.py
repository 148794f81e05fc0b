"""The files that an external filter is made of, as far as they can be told without knowing its language."""

import contextlib
import functools
import hashlib
import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path

from filterbed.model.code import CodePlan

_LARGEST_SCRIPT = 2**20  # bytes; a larger file is not searched for the names of helpers


def folder_here(plan: CodePlan) -> Path:
    """On another host, the files may stand in the working folder instead."""
    folder = Path(plan.options["folder"]) if plan.is_a_command else Path(plan.kind).parent
    return folder if folder.is_dir() else Path.cwd()


def words_of(plan: CodePlan) -> list[str]:
    if plan.is_a_command:
        return list(plan.options["command"])
    return [f"./{Path(plan.kind).name}"]


def is_on_the_path(word: str) -> bool:
    """As opposed to a path of its own."""
    return Path(word).name == word and shutil.which(word) is not None


def named_files(words: list[str], folder: Path) -> dict[int, Path]:
    """By position, the words that are files. A program that is found on the PATH is none of the user's."""
    files = {}
    for position, word in enumerate(words):
        if os.path.isfile(folder / word) and not (position == 0 and is_on_the_path(word)):  # noqa: PTH113 - any word
            files[position] = Path(os.path.normpath(folder / word))
    return files


def digests_of_files(plan: CodePlan) -> dict[str, str]:
    """By their paths from the filter's folder."""
    folder = folder_here(plan)
    files = [each for file in named_files(words_of(plan), folder).values() for each in _with_helpers(file)]
    digests = {}
    for file in files:
        with contextlib.suppress(OSError, ValueError):  # it may be run and not read, or lie on another drive
            status = file.stat()
            digests[Path(os.path.relpath(file, folder)).as_posix()] = _digest(file, status.st_size, status.st_ctime_ns)
    return dict(sorted(digests.items()))


def changed_since(plan: CodePlan, earlier: Mapping[str, str]) -> list[str]:
    now = digests_of_files(plan)
    return [Path(name).name for name, digest in earlier.items() if now.get(name, digest) != digest]


def _with_helpers(script: Path) -> list[Path]:
    """A helper has the same suffix, lies beside it or one folder down, and is mentioned by it or by another helper."""
    found = [script]
    if not script.suffix:
        return found
    candidates = [*script.parent.glob(f"*{script.suffix}"), *script.parent.glob(f"*/*{script.suffix}")]
    for file in found:  # it grows
        mentioned = _words_in(file)
        found += [each for each in candidates if each.stem in mentioned and each not in found]
    return found


def _words_in(file: Path) -> set[str]:
    try:
        if file.stat().st_size > _LARGEST_SCRIPT:
            return set()
        text = file.read_text("utf-8", "replace")
    except OSError:
        return set()
    return {*re.findall(r"\w+", text), *re.findall(r"[\w-]+", text)}


@functools.lru_cache(maxsize=1024)
def _digest(file: Path, size: int, changed_at: int) -> str:
    """The size and the time are there for the cache."""
    with file.open("rb") as contents:
        return hashlib.file_digest(contents, "sha256").hexdigest()[:16]
