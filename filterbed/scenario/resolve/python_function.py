"""A key that names a Python function of the model, from what was written to its part of the plan."""

import inspect
from dataclasses import replace

from filterbed.errors import InputError
from filterbed.inputs.document import Document, Key
from filterbed.inputs.expression import spelling
from filterbed.inputs.parameters import Parameters
from filterbed.inputs.scalars import describe, names_python
from filterbed.model.code import FunctionPlan
from filterbed.model.python_function import Programs, named_arguments
from filterbed.scenario.resolve.user_code import check_global_generator, located
from filterbed.usercode.sources import Sources, digests

OF_THE_STATE = ("k", "x")
WITH_A_GENERATOR = ("k", "x", "rng")


class FunctionResolver:
    def __init__(self, document: Document) -> None:
        self._document = document
        self.programs = Programs({})
        self.by_key: dict[Key, FunctionPlan] = {}
        self.sources: dict[str, Sources] = {}  # by kind

    def resolve(
        self, key: Key, written: str, leading: tuple[str, ...], parameters: Parameters, has_a_position: bool = False
    ) -> FunctionPlan | None:
        """`leading` are the arguments that it gets by position. None after a complaint."""
        try:
            if not names_python(written):
                raise InputError(
                    f"must name a Python function, as file.py:name or module:name, not {describe(written)}"
                )
            plan = self.by_key.get(key) or self._loaded(key, written.strip())
            function = self.programs.function(plan)
            options = _further_arguments(function, plan.label, leading, parameters, has_a_position)
            if (jacobian := getattr(function, "jacobian", None)) is not None:
                options |= _further_arguments(jacobian, f"{plan.label}.jacobian", leading, parameters, has_a_position)
        except InputError as error:
            self._document.add_problem(key, str(error))
            return None
        return replace(plan, options=options)

    def _loaded(self, key: Key, written: str) -> FunctionPlan:
        plan = located(self._document, key, FunctionPlan(written, {}))
        self.programs.function(plan)
        if plan.kind not in self.sources:
            program = self.programs.by_source.get(plan.source)
            self.sources[plan.kind] = program.sources() if program else {}
            check_global_generator(
                self._document, key, self.sources[plan.kind], "the model", "the rng of `truth` or `read`"
            )
        self.by_key[key] = replace(plan, code=digests(self.sources[plan.kind]))
        return self.by_key[key]


def _further_arguments(
    function: object, label: str, leading: tuple[str, ...], parameters: Parameters, has_a_position: bool
) -> dict[str, float]:
    """The parameters that it asks for by name."""
    form = f"it is called as ({', '.join(leading)})"
    if not callable(function):
        raise InputError(f"has {label}, which is no function; {form}")
    arguments = named_arguments(function)
    if not _can_take(function, len(leading)):
        raise InputError(f"names {label}, which takes ({', '.join(each.name for each in arguments)}); {form}")
    if [each.name for each in arguments[:2]] in (["x", "k"], ["x", "t"], ["x", "dt"]):
        raise InputError(f"names {label}, which takes x first; {form}")
    options = {}
    for argument in arguments[len(leading) :]:
        if argument.name == "position" and has_a_position:
            continue
        if spelling(argument.name) in parameters:
            options[argument.name] = parameters[spelling(argument.name)]
        elif argument.default is argument.empty:
            raise InputError(
                f"names {label}, which needs the argument '{argument.name}'; {form}, with any of the scenario's "
                "parameters that it names, and with the node's position if there is one"
            )
    return options


def _can_take(function: object, positional: int) -> bool:
    assert callable(function)
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled code may not tell
        return True
    try:
        signature.bind_partial(*range(positional))
    except TypeError:
        return False
    return True
