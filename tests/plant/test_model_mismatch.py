"""A truth that differs from the filters' model: tables, scripts, fields of view, positions and `assume`."""

import numpy as np
import pytest
from helpers import inline, linear, refusal, write

import filterbed
from filterbed.results.result import stored_positions


def tracked(**node):
    return {
        "steps": 20,
        "plant": {
            "states": ["x", "y", "vx", "vy"],
            "A": np.kron([[1, 1], [0, 1]], np.eye(2)),
            "Q": 0.01,
            "x0": [-10, 1, 1, 0],
            "P0": 0.1,
        },
        "nodes": [{"position": [0, 0], "h": ["dx", "dy"], "R": 1e-16} | node],
        "filter": "local",
    }


def test_a_table_is_the_truth_and_the_sensors_are_simulated_from_it():
    path = np.column_stack([np.arange(12.0), np.sin(np.arange(12))])
    write("path.csv", "time,Y,X\n" + "\n".join(f"{k},{y},{x}" for k, (x, y) in enumerate(path)))
    result = inline(
        tracked(h=None, H=np.eye(2, 4), R=0.04),
        steps=None,
        plant={"truth": {"file": "path.csv"}},
        trials=200,
        record=200,
    )
    np.testing.assert_array_equal(result.truth[7], np.pad(path, ((0, 0), (0, 2)), constant_values=np.nan))
    assert (result.readings["1"] - path).std() == pytest.approx(0.2, rel=0.05)
    assert result.summary["mse"] == pytest.approx(((result.estimates[:, :, 0, :2] - path) ** 2).sum(axis=-1).mean())
    assert "plant.truth has no column for vx, vy" in result.summary["warnings"][0]

    table = {"plant": {"truth": "path.csv"}, "steps": None}
    assert "has no column for vx, which node 1 senses" in refusal(tracked(h="x + vx"), **table)
    assert "names vx, for which the table has no true value" in refusal(tracked(), score="vx", **table)
    assert "steps is 20, but plant.truth has 12 rows" in refusal(tracked(), plant={"truth": "path.csv"})
    assert inline(tracked(h=lambda k, x: x[:2]), **table).summary["mse"] < 1e-6
    with pytest.raises(filterbed.RunError, match=r"may need a state that plant\.truth lacks"):
        inline(tracked(h=lambda k, x: x[2]), **table)


def test_empty_rows_are_padding_at_the_end_of_the_truth_and_a_mistake_within_it():
    table = {"plant": {"truth": "path.csv"}, "steps": None}
    write("path.csv", "x,y\n1,2\n3,4\n,\n,\n")
    np.testing.assert_array_equal(inline(tracked(), **table).truth[0, :, :2], [[1, 2], [3, 4]])
    write("path.csv", "x,y\n1,2\n,\n3,4\n")
    assert "path.csv:3: the column 'x' has no value" in refusal(tracked(), **table)


def test_scripts_replace_the_state_and_the_reading_and_each_trial_has_its_own_draws():
    def truth(k, x, rng):
        return [k + 1, rng.normal(), 0, 0]

    def read(k, x, rng):
        return [x[0] + 100, rng.uniform() if k % 2 else np.nan]

    few, many = (inline(tracked(read=read, R=1), plant={"truth": truth}, trials=trials) for trials in (2, 5))
    np.testing.assert_array_equal(many.truth[:2], few.truth)
    np.testing.assert_array_equal(many.readings["1"][:2], few.readings["1"])
    np.testing.assert_array_equal(many.truth[0, 1:, 0], np.arange(1, 20))
    np.testing.assert_array_equal(many.readings["1"][..., 0], many.truth[..., 0] + 100)
    assert len(np.unique(many.truth[:, 1:, 1])) == 5 * 19 and np.isnan(many.readings["1"][:, ::2, 1]).all()
    assert "not guaranteed with model mismatch" in many.summary["warnings"][0]


@pytest.mark.parametrize("name", ["local", "intersection", "relay"])
def test_a_sensor_reads_only_in_its_view_and_its_model_needs_no_value_beyond(name):
    result = inline(tracked(sees="distance < 4", h="sqrt(60 - distance^2)", R=0.1), filter=name, trials=10)
    in_view = np.hypot(result.truth[..., 0], result.truth[..., 1]) < 4
    assert in_view.any() and np.hypot(*result.truth[0, 0, :2]) > 60**0.5
    np.testing.assert_array_equal(~np.isnan(result.readings["1"][..., 0]), in_view)


def test_a_node_may_move_with_the_step_or_with_the_truth():
    result = inline(tracked(position=["2*k", "y + vy"]))
    x, y, _, vy = result.truth[0].T
    np.testing.assert_allclose(result.readings["1"][0].T, [x - 2 * np.arange(20), -vy], atol=1e-6)
    np.testing.assert_allclose(result.table("positions")["y"].to_numpy(), y + vy)


def test_random_positions_follow_the_seed_and_the_name():
    def positions(nodes, seed):
        sensor = {"position": {"kind": "random", "size": [100, 10]}, "h": "dx", "R": 1}
        return stored_positions(inline(tracked(), nodes=nodes, sensor=sensor, seed=seed, steps=1))["nodes"]

    many = positions(100, seed=1)
    assert positions(2, seed=1)["2"] == many["2"] != positions(2, seed=2)["2"]
    shares = np.array(list(many.values())) / [100, 10]
    assert 0 <= shares.min() < shares.max() < 1 and shares.mean(axis=0) == pytest.approx([0.5, 0.5], abs=0.1)


def test_positions_from_a_file_go_by_name_or_else_by_row():
    def scenario(table):
        write("places.csv", table)
        return tracked() | {"nodes": 2, "sensor": {"position": {"file": "places.csv"}, "h": "dx", "R": 1}}

    assert stored_positions(inline(scenario("x,y\n1,2\n3,4")))["nodes"] == {"1": [1, 2], "2": [3, 4]}
    named = inline(scenario("y;name;x\n1;2;3\n4;1;5"))
    assert stored_positions(named)["nodes"] == {"1": [5, 4], "2": [3, 1]}
    assert stored_positions(inline(scenario("name,x,y\n2.0,3.0,1.0\n1.0,5.0,4.0")))["nodes"] == {
        "1": [5, 4],
        "2": [3, 1],
    }
    assert "needs a row for each node" in refusal(scenario("x,y\n1,2"))
    assert "has 0 rows for node 2" in refusal(scenario("name,x,y\n1,1,2\n3,1,2"))
    assert "call it name" in refusal(scenario("id,x,y\n2,1,2\n1,1,2"))
    assert filterbed.replay(named).summary["fingerprint"] == named.summary["fingerprint"]


def test_assume_changes_the_filters_model_but_not_the_truth():
    scenario = {
        "steps": 200,
        "burn_in": 30,
        "trials": 200,
        "plant": {"A": 0.9, "Q": 1, "x0": 0, "P0": 1},
        "sensor": {"H": 1, "R": 1},
        "nodes": 1,
    }
    matched, assumed = inline(scenario), inline(scenario | {"assume": {"sensor.R": 16}}, central=True)
    np.testing.assert_array_equal(assumed.readings["1"], matched.readings["1"])
    P = error = 1
    for _ in range(100):  # the filter's own recursion, and the true error under its gain
        gain = P / (P + 16)
        bound, mse = (1 - gain) * P, (1 - gain) ** 2 * error + gain**2
        P, error = 0.81 * bound + 1, 0.81 * mse + 1
    for summary in (assumed.summary, assumed.summary["central"]):
        assert summary["bound"] == pytest.approx(bound) and summary["mse"] == pytest.approx(mse, rel=0.04)


def test_every_way_to_write_an_assumption_is_the_same():
    scenario = linear(parameters={"b": 3}, sensor={"bias": "b"})
    ways = [
        inline(scenario | {"assume": {"sensor.bias": None}}),
        inline(scenario | {"assume": {"sensor": {"bias": 1}}}, **{"assume.sensor.bias": 0}),
        inline(scenario | {"assume": {"nodes[*].bias": 0}}),
        inline(scenario, assume={"sensor": {"bias": None}}),
        filterbed.run(scenario, assume={"parameters.b": 0}),
    ]
    ways.append(filterbed.replay(ways[0]))
    assert len({way.summary["fingerprint"] for way in ways}) == 1
    assert ways[0].summary["mse"] > 10 * inline(scenario).summary["mse"]
    assert "assume sensor.R has no effect" in inline(scenario, assume={"sensor.R": 4}).summary["warnings"][0]
