"""The key `parameters`, of the scenario and of a node, from what was written to numbers."""

import graphlib
import keyword
from collections.abc import Iterable
from typing import Any, NamedTuple

from filterbed.inputs import scalars
from filterbed.inputs.document import Document, Key
from filterbed.inputs.expression import UnknownName, spelling
from filterbed.inputs.parameters import in_value, names_in
from filterbed.inputs.tape import FUNCTIONS

_TAKEN = {"k", "pi", "nan", "inf", "infinity", *FUNCTIONS}
_STAND_IN = 1.0  # for one that is refused, so that its uses cause no further complaints


class Definition(NamedTuple):
    key: Key
    written: Any


Definitions = dict[str, Definition]  # by `spelling`


def read_definitions(document: Document, key: Key, section: Any) -> Definitions:
    """Those of the section at this key. A section or a `parameters` that is no mapping is reported elsewhere."""
    written = section.get("parameters") if isinstance(section, dict) else None
    if not isinstance(written, dict):
        return {}
    definitions = {}
    for name, value in written.items():
        own_key, spelt = (*key, "parameters", name), spelling(str(name))
        if not spelt.isidentifier():
            document.add_problem(
                own_key, "is no name for an expression: start with a letter, and use no spaces or signs"
            )
        elif spelt in _TAKEN or keyword.iskeyword(spelt):
            document.add_problem(own_key, "has a meaning in expressions already; choose another name")
        elif value is not None:
            definitions[spelt] = Definition(own_key, value)
    return definitions


def evaluate(document: Document, definitions: Definitions) -> dict[str, float]:
    """They may use each other, in any order."""
    uses = {name: names_in(str(written)) & definitions.keys() for name, (_, written) in definitions.items()}
    try:
        in_order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        document.add_problem(definitions[circle[0]].key, f"depends on itself: {' uses '.join(circle)}")
        return dict.fromkeys(definitions, _STAND_IN)

    values = dict.fromkeys(definitions, _STAND_IN)
    for name in in_order:
        key, written = definitions[name]
        try:
            value = scalars.entry(in_value(written, values))
            if isinstance(value, str):
                raise ValueError("must be a constant, and cannot depend on k")
            values[name] = value
        except UnknownName as error:
            document.add_problem(key, str(error) + error.hint(definitions))
        except ValueError as error:
            document.add_problem(key, str(error))
    return values


def refuse_names(document: Document, definitions: Definitions, names: Iterable[str], meaning: str) -> None:
    """A parameter is written into each expression first, so it would hide what else has its name."""
    for name in names:
        if definition := definitions.get(spelling(name)):
            document.add_problem(definition.key, f"is also {meaning}; give one of them another name")
