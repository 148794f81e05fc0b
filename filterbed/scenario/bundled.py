"""The scenarios that ship with filterbed, and the template for a new one."""

from pathlib import Path

from filterbed.errors import InputError, suggest
from filterbed.inputs.scalars import is_kind
from filterbed.installation import PACKAGE, ROOT


def bundled_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted((ROOT / "configs").glob("*.yaml"))}


def find_scenario(source: str | Path) -> Path:
    """Return the file at this path, or else the bundled scenario of that name. Raises InputError if neither exists."""
    path = Path(source).expanduser()
    bundled = bundled_scenarios()
    try:
        if path.exists() and not path.is_dir():
            return path
    except OSError as error:
        raise InputError(f"{source}: cannot be read: {error.strerror}") from None
    for name, file in bundled.items():
        if is_kind(str(source).removesuffix(".yaml"), name):
            return file
    raise InputError(f"{source}: is neither a file nor a bundled scenario; {suggest(path.stem, bundled)}")


def write_template(path: Path) -> Path:
    """Write the commented template to a new file and return its path. A path with no suffix gets .yaml."""
    try:
        if not path.suffix:
            path = path.with_suffix(".yaml")
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write((PACKAGE / "scenario" / "template.yaml").read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be written: {getattr(error, 'strerror', 'it is not a file name')}") from None
    return path
