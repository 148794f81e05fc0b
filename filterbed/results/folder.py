"""Writing a results folder. Each file appears whole or not at all, and nothing that exists is overwritten."""

import itertools
import json
import math
import shutil
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from filterbed.errors import InputError, RunError

FORMAT = 1
RUN_FILE, SCENARIO_FILE = "run.json", "scenario.yaml"
RESULTS = Path("runs")


def new_folder(out: str | Path | None, name: str) -> Path:
    """`out` if it is new or empty; by default a fresh folder under runs/."""
    folder = Path(out).expanduser() if out is not None else RESULTS
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if out is not None:
            if any(folder.iterdir()):
                raise InputError(f"{folder}: is not empty, and results are never overwritten; choose another --out")
            (folder / ".started").touch(exist_ok=False)  # of two runs that were given this folder, one loses here
            return folder
        stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
        for attempt in itertools.count(1):
            try:
                (fresh := folder / (stem if attempt == 1 else f"{stem}-{attempt}")).mkdir()
            except FileExistsError:
                continue
            break
        return fresh
    except OSError as error:
        raise InputError(f"{folder}: results cannot be written there: {error.strerror}; choose another --out") from None


def write_whole(path: Path, write: Callable[[Path], object], scratch: Path | None = None) -> None:
    """Write beside `path` (or in `scratch`) and rename, so that a kill or a full disk leaves the old file."""
    temporary = (scratch or path.parent) / f".{path.name}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write(temporary)
        temporary.replace(path)
    except OSError as error:
        if temporary.exists():
            temporary.unlink()
        cause = "No space left on device" if "No space left" in str(error) else error.strerror or str(error)
        raise WriteError(f"{path}: cannot be written: {cause}") from None


class WriteError(RunError):
    pass


def without_nan(value: Any) -> Any:
    """JSON has no NaN, so an unknown number is null."""
    if isinstance(value, dict):
        return {name: without_nan(item) for name, item in value.items()}
    if isinstance(value, list):
        return [without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_text(path: Path, text: str) -> None:
    write_whole(path, lambda target: target.write_text(text, encoding="utf-8", newline="\n"))


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(without_nan(content), indent=1, ensure_ascii=False) + "\n")


def read_json(path: Path, what: str) -> dict[str, Any]:
    """The index file of a results folder, if this version can read it."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version = content["format"]
    except OSError as error:
        raise InputError(f"{path.parent}: is not {what}: {path.name}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: is damaged, or was not written by filterbed") from None
    if version != FORMAT:
        raise InputError(f"{path}: has format {version}, and this filterbed reads format {FORMAT}; upgrade it")
    return dict(content)


def write_yaml(path: Path, content: dict[str, Any]) -> None:
    yaml = YAML(typ="safe", pure=True)
    yaml.default_flow_style, yaml.width = None, 110
    yaml.representer.sort_base_mapping_type_on_output = False
    write_whole(path, lambda target: yaml.dump(content, target))


def copy_input(source: Path | bytes, path: Path) -> None:
    if isinstance(source, bytes):
        write_whole(path, lambda target: target.write_bytes(source))
    else:
        write_whole(path, lambda target: shutil.copyfile(source, target))


def library_versions() -> dict[str, str]:
    import platform

    libraries = ("filterbed", "numpy", "scipy", "pyzmq", "msgpack", "pyarrow")
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in libraries}
