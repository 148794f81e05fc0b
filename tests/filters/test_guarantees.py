"""A bound is called guaranteed only where it holds, and whatever is new voids it."""

from dataclasses import dataclass, fields, replace

import pytest
from helpers import Read, codes, inline, linear, write

from filterbed.filters.guarantees import conditions as module
from filterbed.filters.guarantees.conditions import Condition, conditions, option_conditions
from filterbed.model.faults import Choice, Fault
from filterbed.model.model import Model
from filterbed.model.plan import Plan


def scalar(A, Q, x0=0, P0=1, **keys):
    return {"steps": 40, "trials": 400, "plant": {"states": ["x"], "A": A, "Q": Q, "x0": x0, "P0": P0}} | keys


SENSOR = {"H": 1, "R": 0.1}
RIDER = [{"position": [0], "H": 0, "R": 0.1}, SENSOR | {"position": ["x"]}]
UNSAFE = {
    "a view that depends on the state": scalar(0.95, 1, nodes=[SENSOR | {"position": [0], "sees": "distance < 2"}]),
    "links that depend on the state": scalar(0.95, 1, nodes=RIDER, network={"topology": {"kind": "disk", "radius": 2}}),
    "coarse resolution": scalar(0.99, 0.001, 1.2, 0.1, nodes=[{"H": 1, "R": 0.001, "resolution": 1}]),
    "saturation": scalar(0.9, 1, nodes=[SENSOR | {"saturation": 0.3}]),
    "a gate": scalar(1, 1, nodes=[SENSOR], filter={"kind": "local", "gate": 0.95}),
    "a P0 below the initial error": scalar(1, 0.01, nodes=[{"H": 1, "R": 1, "P0": 0.01}]),
}


@pytest.mark.parametrize("condition", UNSAFE)
def test_a_condition_that_breaks_the_bound_voids_it_and_the_run_sees_the_overconfidence(condition):
    summary = inline(UNSAFE[condition], record=0).summary
    assert summary["warnings"][codes(summary).index("not_guaranteed")].endswith(f"not guaranteed with {condition}")
    assert "overconfident" in codes(summary)


@pytest.mark.parametrize(("x0", "P0", "is_safe"), [(0, 1, True), (0, 5, True), (2, 5, True), (2, 4.9, False)])
def test_a_nodes_own_start_is_safe_if_it_covers_the_initial_error(x0, P0, is_safe):
    model = Model(Read(scalar(1, 1, nodes=[SENSOR | {"x0": x0, "P0": P0}])).plan)
    assert (Condition.OVERCONFIDENT_START not in conditions(model)) == is_safe


def test_a_neighbour_with_the_users_filter_voids_the_bound_and_a_built_in_one_does_not():
    write("mine.py", "from filterbed.filters.intersection import Intersection\nclass Mine(Intersection): pass")

    def notes(neighbour):
        nodes = [SENSOR, SENSOR | {"filter": neighbour}]
        return inline(linear(steps=2, nodes=nodes)).summary["warnings"]

    assert notes("local") == []
    assert notes("mine.py:Mine") == ["the bound of intersection is not guaranteed with your own filter on other nodes"]


def test_a_key_a_kind_or_an_option_that_nobody_has_reviewed_voids_the_bound(monkeypatch):
    @dataclass(frozen=True)
    class NewFault(Fault):
        pass

    plan = Read(linear(network={"topology": "full", "symmetric": True})).plan
    assert conditions(Model(plan)) == set()
    assert conditions(Model(replace(plan, schedule=Choice({"kind": "new"})))) == {Condition.UNKNOWN}
    assert conditions(Model(replace(plan, faults=(NewFault(0, 5, ""),)))) == {Condition.UNKNOWN}
    assert option_conditions(["window", "new"]) == {Condition.UNKNOWN}

    monkeypatch.setitem(module._REVIEWED_FIELDS, Plan, module._REVIEWED_FIELDS[Plan].replace("symmetric", ""))
    assert conditions(Model(plan)) == {Condition.UNKNOWN}
    assert conditions(Model(replace(plan, symmetric=False))) == set()  # a new key that is not used does no harm


def test_every_field_of_the_plan_has_been_reviewed():
    for record, reviewed in module._REVIEWED_FIELDS.items():
        assert set(reviewed.split()) == {field.name for field in fields(record)}
