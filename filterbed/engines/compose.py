"""Writes a Compose file with a container for each role, and hands results to the user on the host."""

import json
import os
import re
import shlex
import shutil
import sys
from pathlib import Path
from typing import Any

from filterbed.engines.container_image import PACKAGES, package_for
from filterbed.errors import InputError
from filterbed.installation import PACKAGE, ROOT
from filterbed.model.plan import Plan
from filterbed.protocol.sockets import DEFAULT_PORT
from filterbed.results.storage.folder import RESULTS, WriteError, write_text
from filterbed.scenario import bundled
from filterbed.scenario.overrides import Overrides
from filterbed.scenario.prepare import Prepared, RunOptions

DEFAULT_FILE = Path("docker-compose.yml")
WATCH_PORT = 8750

_MARK = "# Written by `filterbed compose`."
_IMAGE_FOLDER = "filterbed-image"
_IMAGE_USER = 1000  # as in the Dockerfile
_INNER_NAME = "coordinator-inside"  # only the internal network knows it
_TIME_TO_WRITE = "2m"  # Compose would kill the coordinator after 10 s, which a busy host needs to close the run folder
_CONTACT = ["--coordinator", f"coordinator:{DEFAULT_PORT}", "--trusted-network"]

Service = dict[str, Any]


def write_compose(prepared: Prepared, scenario: str, overrides: Overrides, path: Path, watch_port: int | None) -> None:
    """The coordinator's container is given the same scenario and overrides, with paths that hold inside it."""
    if path.exists() and (path.is_dir() or not path.read_bytes().startswith(_MARK.encode())):
        raise InputError(f"{path}: exists and was not written by filterbed; choose another --out")
    home = path.resolve().parent
    try:
        (home / RESULTS).mkdir(parents=True, exist_ok=True)  # else Docker makes it, as root
        header = f"{_MARK} Start it with `{start_command(path, Path(path.name))}`; results go to ./runs.\n"
        services = _services(prepared, scenario, overrides, home, watch_port)
        write_text(path, header + _text(services, publishes=watch_port is not None))
    except (OSError, WriteError) as error:
        raise InputError(f"{path}: cannot be written: {getattr(error, 'strerror', None) or error}") from None


def start_command(path: Path, shown_as: Path) -> str:
    """Compose names a project after its folder, so a second file there would replace the containers of the first.

    The file could name its project itself, but docker-compose 1.29 refuses that key.
    """
    flags = []
    if shown_as != DEFAULT_FILE:
        flags += ["-f", str(shown_as)]
    if path.name != DEFAULT_FILE.name:
        name = path.resolve().parent.name + "-" + path.stem
        words = [word if word.isascii() else word.encode().hex() for word in re.findall(r"[^\W_]+", name.lower())]
        flags += ["-p", "-".join(words) or "filterbed"]
    return shlex.join(["docker", "compose", *flags, "up", "--build"])


def _text(services: dict[str, Service], publishes: bool) -> str:
    """Values are written as JSON, which every Compose version's YAML reader takes the same way."""
    lines = ["services:"]
    for name, keys in services.items():
        lines.append(f"  {name}:")
        lines += [f"    {key}: {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()]
    lines += ["networks:", "  default:", "    internal: true  # no way in or out, which is why it can be trusted"]
    if publishes:
        lines += [
            "  page:  # of the coordinator alone, since an internal network can publish no port",
            '    driver_opts: {"com.docker.network.bridge.enable_ip_masquerade": "false"}',
        ]
    return "\n".join([*lines, ""]).replace("$", "$$")  # else Compose would look for a variable


def _relative(path: Path, home: Path) -> str:
    text = Path(os.path.relpath(path, home)).as_posix()
    if text.partition("/")[0] in (".", ".."):
        return text
    return f"./{text}"  # a bare name would be that of a volume


class _Mounts:
    """The host's files as the containers see them: read-only under /input, and placed as they are to each other."""

    def __init__(self, home: Path, code_folders: list[Path], files: list[Path]) -> None:
        self._home = home
        self._code_folders = code_folders
        self._files = files
        self._root = Path(os.path.commonpath([home, *code_folders, *(path.parent for path in files)]))

    def inside(self, path: Path) -> str:
        return (Path("/input") / path.relative_to(self._root)).as_posix()

    def for_a_member(self) -> list[dict[str, Any]]:
        return self._volumes(self._code_folders)

    def for_the_coordinator(self) -> list[dict[str, Any]]:
        return self._volumes(self._code_folders + self._files)

    def _volumes(self, paths: list[Path]) -> list[dict[str, Any]]:
        volumes = []
        for path in dict.fromkeys(paths):
            comes_with_a_folder = any(folder in path.parents for folder in self._code_folders)
            if not comes_with_a_folder:
                source = _relative(path, self._home)
                volumes.append({"type": "bind", "source": source, "target": self.inside(path), "read_only": True})
        return volumes


def _services(
    prepared: Prepared, scenario: str, overrides: Overrides, home: Path, watch_port: int | None
) -> dict[str, Service]:
    if any(code.folders for code in prepared.plan.code()):
        raise InputError(
            "under Compose, name your filter as file.py:Class and a function as file.py:name, "
            "so that its folder can be mounted"
        )
    scenario_file = bundled.find_scenario(scenario).resolve()
    is_bundled = scenario_file in bundled.bundled_scenarios().values()
    code_folders = [file.code_folder for file in prepared.files if file.code_folder]
    files = [file.path for file in prepared.files if not file.code_folder]
    if not is_bundled:
        files.append(scenario_file)
    mounts = _Mounts(home, code_folders, files)

    build = _relative(_build_context(home), home)
    scenario_inside = scenario_file.stem if is_bundled else mounts.inside(scenario_file)
    flags = _override_flags(prepared, overrides, mounts) + _option_flags(prepared.options)
    services: dict[str, Service] = {
        "coordinator": {
            "build": build,
            "command": ["coordinator", scenario_inside, *flags, *_listening_flags(watch_port)],
            "user": "0",
            "volumes": [f"./{RESULTS}:/work/{RESULTS}", *mounts.for_the_coordinator()],
        },
        "plant": {"build": build, "command": ["plant", *_CONTACT]},
    }
    if prepared.plan.functions():
        services["plant"]["volumes"] = mounts.for_a_member()
    for name, node in zip(service_names(prepared.plan), prepared.plan.nodes, strict=True):
        command = ["node", *_CONTACT]
        if node.name.startswith("-"):  # else it would pass for a flag
            command.append("--")
        service: Service = {"build": build, "command": [*command, node.name]}
        if package := package_for(node.filter):
            service["build"] = {"context": build, "args": {PACKAGES: package}}
        if volumes := mounts.for_a_member():
            service["volumes"] = volumes
        services[name] = service
    # Compose stops it before what it depends on. So at Ctrl-C the run is interrupted, and does not lose its plant.
    services["coordinator"]["depends_on"] = list(services)[1:]
    services["coordinator"]["stop_grace_period"] = _TIME_TO_WRITE
    if watch_port is not None:
        services["coordinator"]["networks"] = {"default": {"aliases": [_INNER_NAME]}, "page": {}}
        services["coordinator"]["ports"] = [f"127.0.0.1:{watch_port}:{watch_port}"]
    return services


def _listening_flags(watch_port: int | None) -> list[str]:
    """Where the coordinator has a second network for the page, the cluster's own port stays off that one."""
    host = "0.0.0.0" if watch_port is None else _INNER_NAME
    flags = ["--listen", f"{host}:{DEFAULT_PORT}", "--trusted-network", "--drop-root"]
    if watch_port is not None:
        flags += [f"--watch-port={watch_port}", "--watch-in-container"]
    return flags


def _override_flags(prepared: Prepared, overrides: Overrides, mounts: _Mounts) -> list[str]:
    """The user's own, and one for each file that the scenario names."""
    relocated: dict[str, str | None] = {}
    for file in prepared.files:
        relocated[file.key] = mounts.inside(file.path) + (f":{file.name_inside}" if file.name_inside else "")
        if file.code_folder and file.key.endswith(".kind") and file.path.suffix == ".m":
            relocated[file.key.removesuffix("kind") + "interpreter"] = None  # the image has Octave, and not the host's
    kept = [override for override in overrides if override.key not in relocated]
    return [f"--set={key}={json.dumps(value, ensure_ascii=False)}" for key, value in [*kept, *relocated.items()]]


def _option_flags(options: RunOptions) -> list[str]:
    usual = RunOptions()
    flags = []
    if options.clock != usual.clock:
        flags.append(f"--clock={options.clock}")
    if options.record != usual.record:
        flags.append(f"--record={options.record}")
    if options.central:
        flags.append("--central")
    return flags


def service_names(plan: Plan) -> list[str]:
    """Of the nodes."""
    names: list[str] = []
    for number, node in enumerate(plan.nodes, start=1):
        name = "-".join(["node", *re.findall(r"[a-z0-9]+", node.name.lower()[:40])])
        while name in names or name == "node":
            name += f"-{number}"
        names.append(name)
    return names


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
    user = RESULTS.stat().st_uid
    group = RESULTS.stat().st_gid
    if user == 0:
        RESULTS.chmod(0o777)
        os.umask(0)
        user = group = _IMAGE_USER
    os.setgroups([])
    os.setgid(group)
    os.setuid(user)
