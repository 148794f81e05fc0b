"""MATLAB functions, run by `filterbed_loop.m` in Octave or in MATLAB.

They cannot take JSON: Octave's `jsondecode` rounds, and its `fgetl` waits for the line after. So a request is a literal
for `eval`, after its length. Answers are JSON, with each array as {"size": [...], "data": [...]}.

A column is a vector on our side, a 1 by 1 array is a number, and any other shape stays as it is.
"""

import re
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from filterbed.filters.external.files import folder_here
from filterbed.filters.external.language import Request
from filterbed.filters.external.process import ExternalFilterError, Launch
from filterbed.filters.external.settings import MatlabOptions
from filterbed.linalg import Array
from filterbed.model.code import FilterPlan

_MARKER = "@filterbed "  # as in the loop
_DIGITS_OF_A_LENGTH = 10
_PLAIN_TEXT = re.compile(r"[ -&(-~]*")  # printable ASCII, but for the quote
_FUNCTION_NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)
_LISTS_OF_RECORDS = ("packets", "neighbours")

# MATLAB cannot tell a number from a vector or a matrix with one entry, but the built-in filters must.
_STATE_VECTORS = ("prediction", "estimate", "first_x", "information_vector", "vector")
_SENSOR_VECTORS = ("reading", "innovation", "soft_innovation", "released")
_MATRICES = ("covariance", "first_P", "information_matrix", "matrix")

_ON_THE_PATH = ("octave-cli", "octave", "matlab")
_USUAL_PLACES = (
    ("/Applications", "MATLAB_R*.app/bin/matlab"),
    ("/usr/local/MATLAB", "R*/bin/matlab"),
    ("C:/Program Files", "GNU Octave/*/mingw64/bin/octave-cli.exe"),
    ("C:/Program Files", "MATLAB/R*/bin/matlab.exe"),
)


class MatlabLanguage:
    patience_at_the_start = 10.0  # MATLAB itself can take a minute
    remembers_the_step = True

    def __init__(self, plan: FilterPlan) -> None:
        self._plan = plan

    def launch(self) -> Launch:
        interpreter = self.interpreter()
        file = folder_here(self._plan) / Path(self._plan.kind).name
        script = f"addpath({_text(str(Path(__file__).parent))}); filterbed_loop({_text(file.stem)})"
        if "matlab" in Path(interpreter).name.lower():
            command = [interpreter, "-singleCompThread", "-sd", str(file.parent), "-batch", script]
        else:
            command = [interpreter, "--quiet", "--no-history", "--no-window-system", "--eval", script]
        return Launch(command, file.parent, _MARKER.encode())

    def interpreter(self) -> str:
        if named := MatlabOptions.model_validate(self._plan.options).interpreter:
            if found := shutil.which(named):
                return str(Path(found).absolute())
            raise ExternalFilterError(f"cannot be started: there is no interpreter '{named}'")
        installed = [path for folder, pattern in _USUAL_PLACES for path in sorted(Path(folder).glob(pattern))[::-1]]
        for candidate in [*_ON_THE_PATH, *map(str, installed)]:
            if found := shutil.which(candidate):
                return found
        raise ExternalFilterError(
            "needs Octave or MATLAB, and neither was found; install one, or give its path as `interpreter`"
        )

    def write(self, request: Request) -> bytes:
        parts = {
            name: _records(name, value) if name in _LISTS_OF_RECORDS else _literal(value)
            for name, value in request.items()
        }
        text = _struct(parts) + "\n"
        return f"{len(text):0{_DIGITS_OF_A_LENGTH}}{text}".encode("ascii")

    def field(self, name: str, value: Any) -> Array:
        array = _array(value)
        if array.shape == (1, 1):
            return array.reshape(_shape_of_one_entry(name))
        if array.shape[1:] == (1,):
            return array[:, 0]
        return array

    def estimate(self, x: Any, P: Any) -> tuple[Array, Array | None]:
        """x may be a row too."""
        x, P = _array(x), _array(P)
        if x.size == max(x.shape):
            x = x.ravel()
        return x, P if P.size else None


def why_not_a_function_file(path: Path) -> str | None:
    """The rest of a sentence about the key that names it."""
    if not path.is_file():
        return f"names {path}, which does not exist"
    if not _FUNCTION_NAME.fullmatch(path.stem):
        return f"names {path.name}, but the name of a function has only letters, digits and _, and starts with a letter"
    return None


def _shape_of_one_entry(field: str) -> tuple[int, ...]:
    if field in _MATRICES:
        return (1, 1)
    if field in _STATE_VECTORS or field in _SENSOR_VECTORS:
        return (1,)
    return ()


def _array(value: Any) -> Array:
    return np.array(value["data"], float).reshape([int(length) for length in value["size"]], order="F")


def _literal(value: Any) -> str:
    """Only ever data: all text goes through `_text`."""
    if isinstance(value, np.ndarray):
        return _array_literal(value)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return repr(value)  # MATLAB knows nan and inf too
    if isinstance(value, str):
        return _text(value)
    if isinstance(value, dict):
        return _struct({name: _literal(item) for name, item in value.items()})
    if not value:  # None too
        return "[]"
    if _is_an_array(value):
        return _array_literal(np.array(value))
    return "{" + ",".join(map(_literal, value)) + "}"


def _is_an_array(items: list[Any]) -> bool:
    try:
        return np.array(items).dtype.kind in "bif"
    except ValueError:  # rows of different lengths
        return False


def _array_literal(array: Array) -> str:
    entries = "[" + ";".join(map(_literal if array.dtype == bool else repr, array.ravel("F").tolist())) + "]"
    if array.ndim < 2 and array.size:
        return entries
    return f"reshape({entries},{list(array.shape) if array.ndim > 1 else [0, 1]})"


def _text(text: str) -> str:
    if _PLAIN_TEXT.fullmatch(text):
        return f"'{text}'"
    return f"native2unicode(uint8({list(text.encode(errors='surrogateescape'))}),'UTF-8')"


def _struct(literals: dict[str, str]) -> str:
    """`struct` would spread a bare cell array over a whole array of structs."""
    return "struct(" + ",".join(f"{_text(name)},{{{literal}}}" for name, literal in literals.items()) + ")"


def _records(name: str, records: list[dict[str, Any]]) -> str:
    """A row of structs, which has its fields even if it is empty."""
    if records:
        return "[" + ",".join(map(_literal, records)) + "]"
    fields = ("sender", "sent", "round", "repeat", "fields") if name == "packets" else ("name", "weight", "degree")
    return "struct(" + ",".join(f"'{field}',cell(1,0)" for field in fields) + ")"
