"""Field types for the keys of a section, a fault model or a filter. Each uses one of our parsers."""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, WithJsonSchema

from filterbed.inputs import matrices, scalars
from filterbed.inputs.expression import Entry


class Options(BaseModel):
    """Declared, typed settings. Unknown keys, NaN and infinity are refused."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True, defer_build=True)


def one_of(*kinds: str) -> BeforeValidator:
    return BeforeValidator(lambda value: scalars.match_kind(value, kinds))


def in_units(example: str, needs_unit: bool = True, **units: float) -> BeforeValidator:
    """The validator of a `Quantity` with one of these units, each given with its factor."""
    return BeforeValidator(lambda value: scalars.quantity(value, units, example, needs_unit))


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _formulas_or_python(value: Any) -> list[Entry] | str:
    if isinstance(value, str) and scalars.is_python_reference(value):
        return value.strip()
    if isinstance(value, str) and value.strip().endswith(".py"):
        raise ValueError(f"needs the name of a function too: {value.strip()}:name")
    return matrices.vector(value, scalars.formula)


def _parsed_by(parser: Callable[[Any], Any], *json_types: str) -> tuple[PlainValidator, WithJsonSchema]:
    return PlainValidator(parser), WithJsonSchema({"type": list(json_types)})


_NUMERIC = WithJsonSchema({"type": ["number", "string"]})

Number = Annotated[float, BeforeValidator(scalars.number), _NUMERIC]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Probability = Annotated[Number, Field(ge=0, le=1)]
Integer = Annotated[int, BeforeValidator(scalars.integer), _NUMERIC]
Count = Annotated[Integer, Field(ge=1)]
Name = Annotated[str, *_parsed_by(scalars.name, "string", "number", "boolean")]
Names = Annotated[list[Name], BeforeValidator(_as_list), WithJsonSchema({"type": ["array", "string", "number"]})]
Indices = Annotated[
    list[Annotated[Integer, Field(ge=0)]], BeforeValidator(_as_list), WithJsonSchema({"type": ["array", "integer"]})
]
Steps = Annotated[scalars.Duration, *_parsed_by(scalars.duration, "number", "string")]
Period = Annotated[float, *_parsed_by(scalars.period, "string")]
Seconds = Annotated[float, BeforeValidator(scalars.seconds), _NUMERIC]
Quantity = Annotated[float, _NUMERIC]  # annotate it further with `in_units`
Power = Annotated[Quantity, in_units("-10dBm", needs_unit=False, dbm=1)]
Matrix = Annotated[matrices.MatrixText, *_parsed_by(matrices.matrix, "array", "object", "number", "string")]
Vector = Annotated[list[Entry], *_parsed_by(matrices.vector, "array", "object", "number", "string")]
Numbers = Annotated[list[float], *_parsed_by(matrices.numbers, "array", "object", "number", "string")]

# These may also use names that depend on the context, such as those of the states.
OneFormula = Annotated[Entry, *_parsed_by(scalars.formula, "number", "string")]
Formulas = Annotated[list[Entry] | str, *_parsed_by(_formulas_or_python, "array", "number", "string")]
FormulaMatrix = Annotated[
    matrices.MatrixText,
    *_parsed_by(lambda value: matrices.matrix(value, scalars.formula), "array", "object", "number", "string"),
]
