"""Finds the class of the filter that a plan names: built in, `file.py:Class`, `module:Class`, or external."""

from collections.abc import Mapping
from types import ModuleType

from pydantic import BaseModel

from filterbed.errors import InputError, suggest
from filterbed.filters import FILTERS
from filterbed.filters.base import Filter, uses_step
from filterbed.filters.external.client import ExternalClient
from filterbed.filters.external.files import changed_since
from filterbed.filters.external.settings import stand_in_for
from filterbed.model.code import CodePlan, FilterPlan
from filterbed.usercode.objects import object_named
from filterbed.usercode.program import Program, current_program
from filterbed.usercode.sources import Sources


def load_filter(plan: FilterPlan) -> type[Filter]:
    """To look at, and not to run. Raises InputError with the rest of a sentence about the key `filter`."""
    return _with_no_file_to_load(plan) or _filter_in(current_program(plan.source, plan.folders).module, plan)


def sources_of(plan: FilterPlan) -> Sources:
    """The user's files as they are now; none for a built-in filter."""
    if _with_no_file_to_load(plan):
        return {}
    return current_program(plan.source, plan.folders).sources()


def changed_files(plan: CodePlan, earlier: Mapping[str, str]) -> list[str]:
    """The names of the user's files that no longer have these digests."""
    if plan.kind in FILTERS or plan.is_a_passed_object:
        return []
    if plan.is_external:
        return changed_since(plan, earlier)
    return current_program(plan.source, plan.folders).changed(earlier)


class NodeFilter:
    """The filter of one node. The user's code is loaded for this node alone, so that all engines treat it alike."""

    def __init__(self, plan: FilterPlan, sources: Sources | None = None) -> None:
        self.plan = plan
        self.program: Program | None = None
        self._conversations: dict[str | None, ExternalClient] = {}
        if filter_class := _with_no_file_to_load(plan):
            self.filter_class = filter_class
        else:
            self.program = Program(plan.source, plan.folders, sources)
            self.filter_class = _filter_in(self.program.module, plan)

    @property
    def is_shared(self) -> bool:
        """Whether its class is the user's, and the same object for all nodes in this process."""
        return self.program.is_shared if self.program else self.plan.is_a_passed_object

    def conversation(self, node: str | None) -> ExternalClient:
        """With an external filter, as the node of that name; for None, with a second process that shows nothing."""
        if node not in self._conversations:
            self._conversations[node] = ExternalClient(self.plan, None if node is None else f"node {node}")
        return self._conversations[node]

    def crash(self) -> None:
        """An external filter loses its process."""
        for conversation in self._conversations.values():
            conversation.close(gently=False)

    def close(self) -> None:
        for conversation in self._conversations.values():
            conversation.close(gently=True)
        if self.program:
            self.program.close()


def _with_no_file_to_load(plan: FilterPlan) -> type[Filter] | None:
    if plan.is_external:
        return stand_in_for(plan)
    if plan.is_a_passed_object:
        passed = object_named(plan.name)
        if not _is_derived_from_filter(passed):
            raise InputError(f"must be a subclass of filterbed.Filter, and {plan.name.partition('@')[0]} is none")
        return _checked(passed, plan)
    return FILTERS.get(plan.kind)


def _filter_in(module: ModuleType, plan: FilterPlan) -> type[Filter]:
    found = getattr(module, plan.name, None)
    if not (isinstance(found, type) and issubclass(found, Filter)):
        message = f"names {plan.name}, but {plan.source} has no such subclass of filterbed.Filter at its top level"
        others = [name for name, value in vars(module).items() if _is_derived_from_filter(value)]
        if others:
            message += f"; {suggest(plan.name, others)}"
        raise InputError(message)
    return _checked(found, plan)


def _checked(found: type[Filter], plan: FilterPlan) -> type[Filter]:
    if uses_step(found) and (found.step is Filter.step or not callable(found.step)):
        raise InputError(f"names {plan.name}, which does not define update(self, k, y, packets) or step(self, k, y)")
    if not (isinstance(found.Options, type) and issubclass(found.Options, BaseModel)):
        raise InputError(f"names {plan.name}, whose Options must be a subclass of filterbed.Options")
    return found


def _is_derived_from_filter(value: object) -> bool:
    return isinstance(value, type) and value is not Filter and Filter in value.__mro__
