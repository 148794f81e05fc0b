"""A `filter` key, from what was written to its part of the plan."""

import ast
import functools
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from filterbed.filters import FILTERS
from filterbed.filters.loading import load_filter, sources_of
from filterbed.inputs.document import Document, Key
from filterbed.inputs.scalars import describe, match_kind
from filterbed.inputs.validation import validate
from filterbed.model.plan import FilterPlan
from filterbed.usercode.sources import SourceFile, Sources, digests, syntax_nodes

DEFAULT_FILTER = "intersection"

_REFUSED = FilterPlan(kind="", options={})


class FilterResolver:
    def __init__(self, document: Document) -> None:
        self._document = document
        self.by_key: dict[Key, FilterPlan] = {}
        self.sources: dict[str, Sources] = {}  # by kind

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
            sources = self.sources[plan.kind] = sources_of(plan)
        except ValueError as error:
            self._document.complain(key, str(error))
            return _REFUSED
        validate(self._document.complain, key, declared_options, options)
        if drawing := [Path(file.path).name for file in sources.values() if _uses_the_global_generator(file)]:
            self._document.notes.append(
                f"{min(drawing)} uses the global generator of np.random. If the filter draws from it, the seed does "
                "not decide the result; draw from self.rng instead"
            )
        return replace(plan, code=digests(sources))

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


@functools.lru_cache(maxsize=4096)
def _uses_the_global_generator(file: SourceFile) -> bool:
    for node in syntax_nodes(file):
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Attribute) and node.value.attr == "random":
            makes_its_own = node.attr == "default_rng" or node.attr[0].isupper()
            if ast.unparse(node.value.value) in ("np", "numpy") and not makes_its_own:
                return True
    return False
