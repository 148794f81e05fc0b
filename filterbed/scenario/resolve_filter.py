"""A `filter` key, from what was written to its part of the plan."""

import sys
from pathlib import Path
from typing import Any

from filterbed.filters import FILTERS
from filterbed.filters.loading import load_filter
from filterbed.inputs.document import Document, Key
from filterbed.inputs.scalars import describe, match_kind
from filterbed.inputs.validation import validate
from filterbed.model.plan import FilterPlan

DEFAULT_FILTER = "intersection"

_REFUSED = FilterPlan(kind="", options={})


class FilterResolver:
    def __init__(self, document: Document) -> None:
        self._document = document
        self.by_key: dict[Key, FilterPlan] = {}

    def resolve(self, key: Key, written: Any) -> FilterPlan:
        """Loads the filter and checks its options; once for a key, however many nodes inherit it."""
        if key not in self.by_key:
            self.by_key[key] = self._checked(key, written)
        return self.by_key[key]

    def _checked(self, key: Key, written: Any) -> FilterPlan:
        settings = dict(written) if isinstance(written, dict) else {"kind": written}
        kind = settings.pop("kind", None)
        options = {name: value for name, value in settings.items() if value is not None}
        try:
            plan = self._located(key, kind, options)
            declared_options = load_filter(plan).Options
        except ValueError as error:
            self._document.complain(key, str(error))
            return _REFUSED
        validate(self._document.complain, key, declared_options, options)
        return plan

    def _located(self, key: Key, kind: Any, options: dict[str, Any]) -> FilterPlan:
        """With all that another process needs to find it."""
        if not isinstance(kind, str):
            raise ValueError(f"needs a kind, such as intersection or my_filter.py:MyFilter, not {describe(kind)}")
        if kind.endswith(".py"):
            raise ValueError(f"needs the name of a class too: {kind}:MyFilter")
        if ":" not in kind:
            return FilterPlan(match_kind(kind, FILTERS), options)
        as_written = FilterPlan(kind.strip(), options)
        if as_written.is_in_a_file:
            path = self._document.locate((*key, "kind"), as_written.source)
            return FilterPlan(f"{path}:{as_written.name}", options)
        return FilterPlan(as_written.kind, options, self._folders_for(as_written.source))

    def _folders_for(self, module: str) -> list[str]:
        """Where another process may find the module: where this one did, by the scenario, or in the working folder."""
        folders = [self._document.folder.resolve(), Path.cwd()]
        top_level = sys.modules.get(module.partition(".")[0])
        if file := getattr(top_level, "__file__", None):
            folder = Path(file).resolve().parent
            if Path(file).stem == "__init__":  # a package is found from the folder above it
                folder = folder.parent
            folders.insert(0, folder)
        return [str(folder) for folder in dict.fromkeys(folders)]
