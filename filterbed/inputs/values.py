"""The value types of a scenario, each read the way people write it.

A parser raises ValueError with the rest of a sentence that starts with the key.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, WithJsonSchema

from filterbed.errors import suggest
from filterbed.inputs import expression

Entry = float | str  # text is an expression that varies with k

_SECONDS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}


class Options(BaseModel):
    """Declared, typed settings. Unknown keys, NaN and infinity are refused."""

    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, frozen=True, use_attribute_docstrings=True, defer_build=True
    )


def describe(value: Any) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a mapping"
    return "nothing" if value is None else str(value).lower() if isinstance(value, bool) else repr(value)[:60]


def entry(value: Any) -> Entry:
    if isinstance(value, str):
        parsed = expression.parse(value)
        if parsed.varies:
            return value
        value, written = float(parsed(np.zeros(()))), value
        if not math.isfinite(value):
            raise ValueError(f"is not finite: {written!r}")
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"must be a number, not {describe(value)}")
    if not abs(value) < 1e300:
        raise ValueError(f"must be a finite number, not {value}")
    return float(value)


def number(value: Any) -> float:
    if isinstance(result := entry(value), str):
        raise ValueError("must be a constant; only matrices and vectors may depend on k")
    return result


def integer(value: Any) -> int:
    if not number(value).is_integer():
        raise ValueError(f"must be a whole number, not {describe(value)}")
    return value if isinstance(value, int) else int(number(value))


def name(value: Any) -> str:
    if value is None or isinstance(value, list | dict):
        raise ValueError(f"must be a name, not {describe(value)}")
    text = str(value).lower() if isinstance(value, bool) else str(value).strip()
    if not 0 < len(text) <= 200 or not text.isprintable():
        raise ValueError("must be a name of 1 to 200 printable characters")
    return text


def kind_name(text: str) -> str:
    """`Round-Robin`, `round robin`, `RoundRobin` and `round_robin` are one kind."""
    return re.sub(r"[\s_-]+", "", expression.plain(text)).lower()


def match_kind(text: Any, kinds: list[str]) -> str:
    for kind in kinds:
        if isinstance(text, str) and kind_name(text) == kind_name(kind):
            return kind
    raise ValueError(f"is unknown: {describe(text)}; {suggest(str(text), kinds)}")


def one_of(*kinds: str) -> Any:
    return BeforeValidator(lambda value: match_kind(value, list(kinds)))


@dataclass(frozen=True)
class Duration:
    """A number of steps, or a time that the scenario's `period` turns into one."""

    amount: float
    is_time: bool = False

    def steps(self, period: float | None) -> float:
        if not self.is_time:
            return self.amount
        if period is None:
            raise ValueError("is a time, so the scenario needs a period")
        return round(self.amount / period, 9)  # 30ms / 10ms must not come to 2.999...


def seconds_in(unit: str) -> float | None:
    return _SECONDS.get(unit.lower())


def duration(value: Any) -> Duration:
    if isinstance(value, Duration):
        return value
    found = re.fullmatch(r"(.*[\d.])\s*([^\W\d]+)", value.strip()[:100]) if isinstance(value, str) else None
    if found and (unit := seconds_in(found[2])):
        result = Duration(number(found[1]) * unit, is_time=True)
    elif found:
        raise ValueError(f"has the unknown unit '{found[2]}'; write steps as 3, or a time as 10ms or 1.5s")
    else:
        result = Duration(number(value))
    if result.amount < 0:
        raise ValueError("must not be negative")
    return result


def _period(value: Any) -> float:
    result = duration(value)
    if not result.is_time or result.amount < 1e-9:
        raise ValueError("must be a time above zero, with its unit, such as 10ms or 1.5s")
    return result.amount


@dataclass(frozen=True)
class MatrixText:
    """A matrix as written. A multiple of the identity gets its size from where it stands."""

    form: Literal["rows", "diagonal", "identity"]
    rows: list[list[Entry]]  # a diagonal is one row; a multiple of the identity is one entry

    @property
    def shape(self) -> tuple[int, int] | None:
        width = len(self.rows[0])
        return {"rows": (len(self.rows), width), "diagonal": (width, width), "identity": None}[self.form]

    def expand(self, size: int) -> list[list[Entry]]:
        if self.form == "rows":
            return self.rows
        diagonal = self.rows[0] * (size if self.form == "identity" else 1)
        return [[item if i == j else 0.0 for j in range(len(diagonal))] for i, item in enumerate(diagonal)]


def _matlab_row(text: str) -> list[str]:
    """Commas part entries, and so do spaces, except beside an operator: `1 -2` is two, `1 - 2` is one."""
    entries, depth = [""], 0
    for piece in re.findall(r"\s+|.", re.sub(r" ?([*/^]) ?| ([-+]) ", r"\1\2", " ".join(text.split()))):
        depth += (piece == "(") - (piece == ")")
        if depth == 0 and piece in ", ":
            entries.append("")
        else:
            entries[-1] += piece
    return [item for item in entries if item]


def _rows(value: Any) -> list[list[Entry]]:
    if isinstance(value, list) and not any(isinstance(item, list | dict) for item in value):
        texts = [item for item in value if isinstance(item, str)]
        if any(";" in text or re.fullmatch(r"[-+.\de]+( +[-+.\de]*\d)+", text) for text in texts):
            value = f"[{','.join(map(str, value))}]"  # a MATLAB matrix that was not put in quotes
        else:
            value = [value]
    if isinstance(value, str):
        inside = expression.plain(value).removeprefix("[").removesuffix("]")
        lines = re.split(r"[;\n]|\]\s*,?\s*\[", inside.strip().removeprefix("[").removesuffix("]"))
        value = [_matlab_row(line) for line in lines if line.strip()]
    if not all(isinstance(row, list) for row in value):
        raise ValueError("mixes rows with single entries; put each row in brackets")
    if not value or not value[0]:
        raise ValueError("is empty")
    rows = []
    for i, row in enumerate(value, start=1):
        if len(row) != len(value[0]):
            raise ValueError(f"has {len(value[0])} entries in row 1 but {len(row)} in row {i}")
        try:
            rows.append([entry(item) for item in row])
        except ValueError as error:
            raise ValueError(f"has an entry in row {i} that {error}") from None
    return rows


def _is_listed(value: Any) -> bool:
    return isinstance(value, list) or (isinstance(value, str) and value.lstrip().startswith("["))


def matrix(value: Any) -> MatrixText:
    if isinstance(value, dict):
        if list(value) != ["diag"]:
            raise ValueError("must be a list of rows, {diag: [...]} or a number")
        return MatrixText("diagonal", [vector(value["diag"])])
    return MatrixText("rows", _rows(value)) if _is_listed(value) else MatrixText("identity", [[entry(value)]])


def vector(value: Any) -> list[Entry]:
    rows = _rows(value) if _is_listed(value) else [[entry(value)]]
    if len(rows) > 1 and len(rows[0]) > 1:
        raise ValueError(f"must be a vector, not a {len(rows)} by {len(rows[0])} matrix")
    return [item for row in rows for item in row]


def _numbers(value: Any) -> list[float]:
    return [number(item) for item in vector(value)]


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _read(parser: Callable[[Any], Any], *json_types: str) -> tuple[Any, Any]:
    return PlainValidator(parser), WithJsonSchema({"type": list(json_types)})


_NUMERIC = WithJsonSchema({"type": ["number", "string"]})

Number = Annotated[float, BeforeValidator(number), _NUMERIC]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Probability = Annotated[Number, Field(ge=0, le=1)]
Integer = Annotated[int, BeforeValidator(integer), _NUMERIC]
Count = Annotated[Integer, Field(ge=1)]
Name = Annotated[str, *_read(name, "string", "number", "boolean")]
Names = Annotated[list[Name], BeforeValidator(_listed), WithJsonSchema({"type": ["array", "string", "number"]})]
Steps = Annotated[Duration, *_read(duration, "number", "string")]
Period = Annotated[float, *_read(_period, "string")]
Matrix = Annotated[MatrixText, *_read(matrix, "array", "object", "number", "string")]
Vector = Annotated[list[Entry], *_read(vector, "array", "number", "string")]
Numbers = Annotated[list[float], *_read(_numbers, "array", "number", "string")]
