"""Any program, over JSON lines. JSON has no NaN and no infinity: we write null and 1e999, and read what is usual."""

import json
import os
import re
import shutil
from typing import Any

import numpy as np

from filterbed.filters.external.files import folder_here, is_on_the_path, words_of
from filterbed.filters.external.language import Request
from filterbed.filters.external.process import ExternalFilterError, Launch, quoted
from filterbed.linalg import Array
from filterbed.model.code import FilterPlan

# Each passes over text in quotes first, so that the words are found only outside it.
_AS_PYTHON_WRITES_THEM = re.compile(r'"(?:[^"\\]|\\.)*"|NaN|Infinity')
_AS_C_PRINTS_THEM = re.compile(r'"(?:[^"\\]|\\.)*"|([-+]?)(nan(?:\(\w*\))?|inf(?:inity)?)', re.IGNORECASE)
_IN_STRICT_JSON = {"NaN": "null", "Infinity": "1e999"}

_ENCODER = json.JSONEncoder(separators=(",", ":"), check_circular=False, default=lambda array: array.tolist())
_DECODER = json.JSONDecoder(parse_int=float)  # which keeps the sign of -0


class CommandLanguage:
    patience_at_the_start = 1.0
    remembers_the_step = False

    def __init__(self, plan: FilterPlan) -> None:
        self._plan = plan

    def launch(self) -> Launch:
        folder = folder_here(self._plan)
        program, *arguments = words_of(self._plan)
        if is_on_the_path(program):
            return Launch([str(shutil.which(program)), *arguments], folder)
        path = folder / program
        if not shutil.which(path):  # which on Windows also tries .exe
            if os.path.isfile(path):  # noqa: PTH113 - it takes any word
                raise ExternalFilterError(f"cannot be started: {path} is not executable; name its interpreter first")
            raise ExternalFilterError(f"cannot be started: there is no program '{program}' in {folder} or on the PATH")
        return Launch([str(path), *arguments], folder)

    def write(self, request: Request) -> bytes:
        text = _ENCODER.encode(request)
        if "NaN" in text or "Infinity" in text:
            text = _AS_PYTHON_WRITES_THEM.sub(lambda found: _IN_STRICT_JSON.get(found[0], found[0]), text)
        return text.encode() + b"\n"

    def field(self, name: str, value: Any) -> Array:
        return np.array(value, float)

    def estimate(self, x: Any, P: Any) -> tuple[Array, Array | None]:
        return np.array(x, float), None if P is None else np.array(P, float)


def read_answer(line: bytes) -> dict[str, Any]:
    text = line.decode(errors="replace")
    try:
        try:
            answer = _DECODER.decode(text)
        except ValueError:
            answer = _DECODER.decode(_AS_C_PRINTS_THEM.sub(_as_python_reads_it, text))
    except (ValueError, RecursionError):
        answer = None
    if not isinstance(answer, dict):
        raise ExternalFilterError(
            f"printed {quoted(line)}, which is no JSON object. Anything else belongs on standard error"
        )
    return answer


def _as_python_reads_it(found: re.Match[str]) -> str:
    sign, word = found.groups()
    if word is None:
        return found[0]
    if word.lower().startswith("nan"):
        return "NaN"
    return sign.strip("+") + "Infinity"
