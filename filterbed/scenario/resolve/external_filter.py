"""Resolves a filter that runs as a separate program: a command, or a MATLAB or Octave file."""

import shlex
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from filterbed.diagnostics import Code
from filterbed.filters.external.client import language_of
from filterbed.filters.external.files import digests_of_files, named_files
from filterbed.filters.external.matlab import why_not_a_function_file
from filterbed.filters.external.process import ExternalFilterError
from filterbed.filters.external.settings import CommandOptions, MatlabOptions
from filterbed.inputs import scalars
from filterbed.inputs.document import Document, Key
from filterbed.inputs.parameter_substitution import Parameters, substitute_in_value
from filterbed.inputs.validation import validate
from filterbed.model.code_plan import COMMAND, FilterPlan


def names_an_external_filter(kind: Any) -> bool:
    return isinstance(kind, str) and (scalars.is_kind(kind, COMMAND) or kind.strip().endswith(".m"))


def resolve_external(
    document: Document, key: Key, kind: str, written: dict[str, Any], parameters: Parameters
) -> FilterPlan | None:
    """Return the filter's plan, or None after reporting a problem."""
    options_model = CommandOptions if scalars.is_kind(kind, COMMAND) else MatlabOptions
    checked = validate(document.add_problem, key, options_model, written, parameters)
    if checked is None:
        return None
    options = {name: getattr(checked, name) for name in written if name in options_model.model_fields}
    for name, value in (checked.model_extra or {}).items():
        guesses: dict[str, float] = {}
        options[name] = _with_numbers(value, parameters, guesses)
        for text, number in guesses.items():
            document.warn(
                (*key, name),
                Code.OPTION_AS_NUMBER,
                f"the filter's option {name} has the text '{text}', which it is given as the number {number:.15g}",
            )

    if isinstance(checked, CommandOptions):
        folder = _command_folder(document, key, checked)
        if not folder.is_dir():
            document.add_problem((*key, "folder"), f"names {checked.folder}, which is not a folder")
            return None
        plan = FilterPlan(f"{COMMAND} {shlex.join(checked.command)}", options | {"folder": str(folder)})
    else:
        path = document.locate((*key, "kind"), kind.strip())
        if cause := why_not_a_function_file(path):
            document.add_problem(key, cause)
            return None
        plan = FilterPlan(str(path), options)
    return replace(plan, code=digests_of_files(plan))


def with_options_as_written(plan: FilterPlan, written: dict[str, Any]) -> FilterPlan:
    """Return the plan with parameter names left unevaluated, for the scenario stored in the run folder."""
    located = {name: plan.options[name] for name in ("command", "folder") if plan.is_a_command}
    return replace(plan, options=written | located)


def launch_problems(filters: dict[Key, FilterPlan]) -> Iterator[tuple[Key, str]]:
    """Yield the key and the cause for each external filter that this host cannot launch."""
    for key, plan in filters.items():
        if plan.is_external:
            try:
                language_of(plan).launch()
            except ExternalFilterError as error:
                yield key, str(error)


def _command_folder(document: Document, key: Key, options: CommandOptions) -> Path:
    """Return the folder to run the command in.

    By default it is the scenario's. A command from an override runs in the working folder instead, unless more of the
    files that it names are in the scenario's.
    """
    if options.folder is not None:
        return document.locate((*key, "folder"), options.folder)
    scenario_folder = document.folder.resolve()
    if not document.is_overridden((*key, "command")):
        return scenario_folder
    if len(named_files(options.command, scenario_folder)) > len(named_files(options.command, Path.cwd())):
        return scenario_folder
    return Path.cwd()


def _with_numbers(value: Any, parameters: Parameters, guesses: dict[str, float]) -> Any:
    """Replace text that evaluates to a number by that number, recursively. The option has no declared type.

    Text that uses no parameter, such as 1/3, may have been meant as text, so it is also added to `guesses`.
    """
    if isinstance(value, list):
        return [_with_numbers(item, parameters, guesses) for item in value]
    if isinstance(value, dict):
        return {name: _with_numbers(item, parameters, guesses) for name, item in value.items()}
    evaluated = substitute_in_value(value, parameters)
    if not isinstance(evaluated, str):
        return evaluated
    if value.strip() == "e":  # more likely a letter than Euler's number
        return value
    try:
        number = scalars.number(value)
    except ValueError:
        return value
    guesses[value] = number
    return scalars.int_if_whole(number)
