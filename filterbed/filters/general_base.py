"""What the general filters and the central one share: they take any model, and the same two options."""

import inspect
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import Field

from filterbed.filters.base import Filter
from filterbed.inputs import values
from filterbed.model.model import Model
from filterbed.model.plan import Plan


class GeneralOptions(values.Options):
    linearisation: Annotated[Literal["extended", "unscented"], values.one_of("extended", "unscented")] = "extended"
    """How a nonlinear model is made linear: by its Jacobian, or over sigma points."""
    gate: Annotated[values.Number, Field(gt=0, lt=1)] | None = None
    """The probability with which a sound reading passes the test of its innovation, such as 0.999."""

    @property
    def is_unscented(self) -> bool:
        return self.linearisation == "unscented"


class GeneralFilter(Filter):
    Options = GeneralOptions
    batched = True

    @cached_property
    def _linearises_unscented(self) -> bool:  # type: ignore[override]
        return general_options(self.options).is_unscented


def general_options(options: Any) -> GeneralOptions:
    """Among those of any filter. A user's own option of one of these names is none of them."""
    inherited = {}
    for name in GeneralOptions.model_fields:
        declaring = [each for each in type(options).__mro__ if name in inspect.get_annotations(each)]
        if declaring[:1] == [GeneralOptions]:
            inherited[name] = getattr(options, name)
    return GeneralOptions.model_construct(**inherited)


def unequal_states(model: Model, node: int) -> str | None:
    """The refusal of a filter that fuses its neighbours' estimates."""
    for sender in model.senders(node):
        if model.states_of(sender) != model.states_of(node):
            pair = f"nodes {model.names[node]} and {model.names[sender]}"
            return f"fuses estimates of the same states, and those of {pair} differ"
    return None


def shared_options(plan: Plan, built_in: Mapping[str, type[Filter]]) -> dict[str, Any]:
    """For the central filter: those on which the built-in filters of all nodes agree."""
    filters = [node.filter for node in plan.nodes]
    if not all(issubclass(built_in.get(filter.kind, Filter), GeneralFilter) for filter in filters):
        return {}
    return {
        name: value
        for name, value in filters[0].options.items()
        if name in GeneralOptions.model_fields and all(filter.options.get(name) == value for filter in filters)
    }
