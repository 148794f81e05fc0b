"""Evaluates the key `parameters`, of the scenario or of a node, to numbers."""

import graphlib
import keyword
from collections.abc import Iterable
from typing import Any, NamedTuple

from filterbed.inputs import scalars
from filterbed.inputs.document import Document, Key
from filterbed.inputs.expression import UnknownName, spelling
from filterbed.inputs.parameter_substitution import names_in, substitute_in_value
from filterbed.inputs.tape import FUNCTIONS

_RESERVED_NAMES = {"k", "pi", "nan", "inf", "infinity", *FUNCTIONS}
_PLACEHOLDER = 1.0  # the value of an invalid parameter, so that its uses cause no further problems


class Definition(NamedTuple):
    """A parameter's key and its unevaluated value."""

    key: Key
    written: Any


Definitions = dict[str, Definition]  # by `spelling`


def read_definitions(document: Document, key: Key, section: Any) -> Definitions:
    """Return the parameters that this section defines. A value that is not a mapping is reported elsewhere."""
    written = section.get("parameters") if isinstance(section, dict) else None
    if not isinstance(written, dict):
        return {}
    definitions = {}
    for name, value in written.items():
        own_key, spelt = (*key, "parameters", name), spelling(str(name))
        if not spelt.isidentifier():
            document.add_problem(own_key, "is not a valid name: start with a letter, and use no spaces or signs")
        elif spelt in _RESERVED_NAMES or keyword.iskeyword(spelt):
            document.add_problem(own_key, "has a meaning in expressions already; choose another name")
        elif value is not None:
            definitions[spelt] = Definition(own_key, value)
    return definitions


def evaluate(document: Document, definitions: Definitions) -> dict[str, float]:
    """Return the value of each parameter. Definitions may refer to each other in any order, but not in a cycle."""
    uses = {name: names_in(str(written)) & definitions.keys() for name, (_, written) in definitions.items()}
    try:
        in_order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        document.add_problem(definitions[cycle[0]].key, f"depends on itself: {' uses '.join(cycle)}")
        return dict.fromkeys(definitions, _PLACEHOLDER)

    values = dict.fromkeys(definitions, _PLACEHOLDER)
    for name in in_order:
        key, written = definitions[name]
        try:
            value = scalars.entry(substitute_in_value(written, values))
            if isinstance(value, str):
                raise ValueError("must be a constant, and cannot depend on k")
            values[name] = value
        except UnknownName as error:
            document.add_problem(key, str(error) + error.hint(definitions))
        except ValueError as error:
            document.add_problem(key, str(error))
    return values


def check_name_clashes(document: Document, definitions: Definitions, names: Iterable[str], meaning: str) -> None:
    """Report each parameter that has one of these names. It would shadow them, as it is substituted first."""
    for name in names:
        if definition := definitions.get(spelling(name)):
            document.add_problem(definition.key, f"is also {meaning}; give one of them another name")
