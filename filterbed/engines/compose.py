"""Writes a Compose file with a container for each role, and hands results to the user on the host."""

import json
import os
import re
import shutil
import sys
from pathlib import Path
from typing import Any

from filterbed.errors import InputError
from filterbed.installation import PACKAGE, ROOT
from filterbed.protocol.sockets import DEFAULT_PORT
from filterbed.results.folder import RESULTS, WriteError, write_text
from filterbed.scenario import bundled
from filterbed.scenario.overrides import Overrides
from filterbed.scenario.prepare import Prepared, RunOptions

_HEADER = "# Written by `filterbed compose`. Start it with `docker compose up --build`; results go to ./runs.\n"
_IMAGE_FOLDER = "filterbed-image"
_IMAGE_USER = 1000  # as in the Dockerfile


def write_compose(prepared: Prepared, scenario: str, overrides: Overrides, path: Path) -> None:
    """The coordinator's container is given the same scenario and overrides, with paths that hold inside it."""
    if path.exists() and (path.is_dir() or not path.read_bytes().startswith(_HEADER.encode()[:32])):
        raise InputError(f"{path}: exists and was not written by filterbed; choose another --out")
    home = path.resolve().parent
    try:
        (home / RESULTS).mkdir(parents=True, exist_ok=True)  # else Docker makes it, as root
        write_text(path, _text(_services(prepared, scenario, overrides, home)))
    except (OSError, WriteError) as error:
        raise InputError(f"{path}: cannot be written: {getattr(error, 'strerror', None) or error}") from None


def _text(services: dict[str, Any]) -> str:
    """Values are written as JSON, which every Compose version's YAML reader takes the same way."""
    lines = ["services:"]
    for name, keys in services.items():
        lines += [f"  {name}:", *(f"    {key}: {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())]
    lines += ["networks:", "  default:", "    internal: true  # no way in or out, which is why it can be trusted", ""]
    return _HEADER + "\n".join(lines).replace("$", "$$")


def _relative(path: Path, home: Path) -> str:
    text = Path(os.path.relpath(path, home)).as_posix()
    return text if text.partition("/")[0] in (".", "..") else f"./{text}"


def _services(prepared: Prepared, scenario: str, overrides: Overrides, home: Path) -> dict[str, Any]:
    if any("folders" in node["filter"] for node in prepared.plan["nodes"]):
        raise InputError("under Compose, name your filter as file.py:Class, so that its folder can be mounted")
    file = bundled.find_scenario(scenario).resolve()
    is_bundled = file in bundled.bundled_scenarios().values()
    folders = [path.parent for _, path, rest in prepared.paths if rest]
    files = [path for _, path, rest in prepared.paths if not rest] + ([] if is_bundled else [file])
    root = Path(os.path.commonpath([home, *folders, *(path.parent for path in files)]))

    def inside(path: Path) -> str:
        return (Path("/input") / path.relative_to(root)).as_posix()

    def mounts(paths: list[Path]) -> dict[str, Any]:
        volumes = [
            {"type": "bind", "source": _relative(path, home), "target": inside(path), "read_only": True}
            for path in dict.fromkeys(paths)
            if not any(folder in path.parents for folder in folders)
        ]
        return {"volumes": volumes} if volumes else {}

    relocated = [(key, inside(path) + rest) for key, path, rest in prepared.paths]
    kept = [(key, value) for key, value in overrides if key not in dict(relocated)]
    arguments = [f"--set={key}={json.dumps(value, ensure_ascii=False)}" for key, value in kept + relocated]
    options, usual = prepared.options, RunOptions()
    arguments += [f"--clock={options.clock}"] * (options.clock != usual.clock)
    arguments += [f"--record={options.record}"] * (options.record != usual.record) + ["--central"] * options.central
    build = {"build": _relative(_build_context(home), home)}
    contact = ["--coordinator", f"coordinator:{DEFAULT_PORT}", "--trusted-network"]
    listening = ["--listen", f"0.0.0.0:{DEFAULT_PORT}", "--trusted-network", "--drop-root"]
    services: dict[str, Any] = {
        "coordinator": build
        | {
            "command": ["coordinator", file.stem if is_bundled else inside(file), *arguments, *listening],
            "user": "0",
            "volumes": [f"./{RESULTS}:/work/{RESULTS}", *mounts(folders + files).get("volumes", [])],
        },
        "plant": build | {"command": ["plant", *contact]},
    }
    for position, node in enumerate(prepared.plan["nodes"], start=1):
        name = "-".join(["node", *re.findall(r"[a-z0-9]+", node["name"].lower()[:40])])
        while name in services or name == "node":
            name += f"-{position}"
        named = ["--", node["name"]] if node["name"].startswith("-") else [node["name"]]
        services[name] = build | {"command": ["node", *contact, *named]} | mounts(folders)
    return services


def _build_context(home: Path) -> Path:
    """The checkout if there is one; else a copy of the installed package, laid out like a checkout."""
    if PACKAGE.parent == ROOT:
        return ROOT
    context = home / _IMAGE_FOLDER
    unwanted = shutil.ignore_patterns("bundled", "__pycache__")
    shutil.copytree(ROOT, context, dirs_exist_ok=True)
    shutil.copytree(PACKAGE, context / "filterbed", ignore=unwanted, dirs_exist_ok=True)
    return context


def drop_root() -> None:
    """In a container: become the owner of the mounted results folder, so that the results are theirs.

    If root owns it, because Docker had to create it, its real owner is unknown. The process then becomes the
    image's user, and leaves the results open to all so that whoever it was can delete them.
    """
    if sys.platform == "win32" or os.getuid() != 0:
        return
    RESULTS.mkdir(exist_ok=True)
    user, group = RESULTS.stat().st_uid, RESULTS.stat().st_gid
    if user == 0:
        RESULTS.chmod(0o777)
        os.umask(0)
        user = group = _IMAGE_USER
    os.setgroups([])
    os.setgid(group)
    os.setuid(user)
