"""A `filter` key, from what was written to its part of the plan."""

import inspect
from dataclasses import replace
from typing import Any

from filterbed.diagnostics import Code
from filterbed.filters import FILTERS
from filterbed.filters.base import uses_step
from filterbed.filters.loading import load_filter, sources_of
from filterbed.inputs.document import Document, Key
from filterbed.inputs.parameters import Parameters, in_settings
from filterbed.inputs.scalars import describe, match_kind
from filterbed.inputs.validation import validate
from filterbed.model.code import COMMAND, FilterPlan
from filterbed.scenario.resolve.external_filter import (
    names_an_external_filter,
    resolve_external,
    with_options_as_written,
)
from filterbed.scenario.resolve.user_code import check_global_generator, located
from filterbed.usercode.sources import Sources, digests

DEFAULT_FILTER = "intersection"

_REFUSED = FilterPlan(kind="", options={})


class FilterResolver:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._checked_before: dict[tuple[Key, str], FilterPlan] = {}
        self.by_key: dict[Key, FilterPlan] = {}  # with the names of parameters still in their options
        self.sources: dict[str, Sources] = {}  # by kind

    def resolve(self, key: Key, written: Any, parameters: Parameters) -> FilterPlan:
        """Loads the filter and checks its options; once for a key, however many nodes inherit it."""
        has_options = isinstance(written, dict)  # which a node's own parameters may change
        use = (key, repr(parameters) if has_options else "")
        if use not in self._checked_before:
            self._checked_before[use] = self._checked(key, written, parameters)
        return self._checked_before[use]

    def _checked(self, key: Key, written: Any, parameters: Parameters) -> FilterPlan:
        settings = dict(written) if isinstance(written, dict) else {"kind": written}
        kind = settings.pop("kind", None)
        options = {name: value for name, value in settings.items() if value is not None}
        if names_an_external_filter(kind):
            if external := resolve_external(self._document, key, str(kind), options, parameters):
                self.by_key[key] = with_options_as_written(external, options)
            return external or _REFUSED
        try:
            plan = self.by_key[key] = self._located(key, kind, options)
            filter = load_filter(plan)
            declared_options = filter.Options
            sources = self.sources[plan.kind] = sources_of(plan)
        except ValueError as error:
            self._document.add_problem(key, str(error))
            return _REFUSED
        validate(self._document.add_problem, key, declared_options, options, parameters)
        check_global_generator(self._document, key, sources, "the filter", "self.rng")
        if not uses_step(filter) and inspect.isgeneratorfunction(filter.step):
            self._document.warn(
                key, Code.UNUSED_STEP_METHOD, f"{plan.label} has an update(), so its step() is not called for it"
            )
        return replace(plan, options=in_settings(declared_options, options, parameters), code=digests(sources))

    def _located(self, key: Key, kind: Any, options: dict[str, Any]) -> FilterPlan:
        if kind is None and COMMAND in options:
            raise ValueError(f"needs `kind: {COMMAND}` beside its command")
        if not isinstance(kind, str):
            raise ValueError(f"needs a kind, such as intersection or my_filter.py:MyFilter, not {describe(kind)}")
        if kind.endswith(".py"):
            raise ValueError(f"needs the name of a class too: {kind}:MyFilter")
        if ":" not in kind and ("." in kind or "/" in kind):
            raise ValueError(
                "names a file that is not .py or .m; run any other as {kind: command, command: [./program]}"
            )
        if ":" not in kind:
            return FilterPlan(match_kind(kind, [*FILTERS, COMMAND]), options)
        return located(self._document, (*key, "kind"), FilterPlan(kind.strip(), options))
