"""Resolves a document with the registries of link faults and filters, which `scenario` itself cannot import."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

from filterbed.filters.loading import resolve_filter
from filterbed.inputs.document import Document, Key
from filterbed.model.model import Plan
from filterbed.network.registry import KindChecker
from filterbed.scenario.overrides import Overrides, override
from filterbed.scenario.resolve import read_period, resolve


class Resolved(NamedTuple):
    document: Document  # a copy, with the overrides applied
    plan: Plan
    filters: dict[Key, Any]  # by where they were written
    notes: list[str]


def resolve_with(original: Document, overrides: Overrides) -> Resolved:
    data, problems = copy.deepcopy(original.data), [*original.problems]
    document = replace(original, data=data, overridden=set(), problems=problems, data_files={})
    notes = [note for key, value in overrides for note in override(document, key, value)]
    traces: dict[str, bytes] = {}
    filters: dict[Key, Any] = {}
    link_faults = KindChecker(document, read_period(document), traces)

    def kinds(topic: str, key: Key, value: Any) -> Any:
        if topic != "filter":
            return link_faults(topic, key, value)
        if key not in filters:
            filters[key] = resolve_filter(document, key, value)
        return filters[key]

    return Resolved(document, resolve(document, kinds) | {"traces": traces}, filters, notes)
