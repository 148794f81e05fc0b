"""Topologies, positions, recordings and traces, given as files or as networkx, pandas, scipy and numpy objects."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from helpers import Read, assert_the_same_estimates, inline, linear, pair, recorded, refusal, write
from numpy.testing import assert_array_equal

import filterbed


def three_nodes(names="123", **keys):
    return linear(period="10ms", sensor={"H": [1, 0], "R": 1}, nodes=[{"name": name} for name in names]) | keys


def links(network, names="123"):
    plan = Read(three_nodes(names, network=network)).plan
    return {names[link.sender] + names[link.receiver]: link.weight for link in plan.links}


@pytest.mark.parametrize(
    ("text", "names", "directed", "expected"),
    [
        ("from,to\n1,2\n2,1\n3,3", "123", None, {"12": 1, "21": 1}),
        ("Source;Target;Weight\nc;a;0,5\na;b;", "abc", True, {"ab": 1, "ca": 0.5}),
        ("0 1 {}\n1 2 {}", "123", True, {"12": 1, "23": 1}),
        ("a b 2\nb c 3", "abc", True, {"ab": 2, "bc": 3}),
        ("c a\na b", "abc", True, {"ab": 1, "ca": 1}),
        ("1.000e+00 3.000e+00", "abc", True, {"ac": 1}),
    ],
)
def test_edge_lists(text, names, directed, expected):
    assert links({"topology": {"kind": "edges", "file": write("e.txt", text), "directed": directed}}, names) == expected


def test_an_edge_may_have_a_loss_and_a_delay_of_its_own():
    write("e.csv", "from,to,loss,delay_ms,rssi\n1,2,1,,-90\n1,3,,30,-60")
    network = {"topology": {"kind": "edges", "file": "e.csv", "directed": True}, "delay": 1}
    result = inline(three_nodes(network=network))
    first = result.packets.to_pandas().query("step == 0")
    assert first.fate.tolist() == ["lost", "delivered"] and first.arrival_step.iloc[1] == 3
    assert "leaving out rssi" in result.summary["inputs"][0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("from,to\n1,2\n2,4", "e.csv:3: no node is named '4'"),
        ("from,to,weight\n1,2,1\n2,1,5", "e.csv:3: gives the link from 2 to 1 other values; if each row is one"),
        ("hears,says\n1,2", "has no header with the columns from and to"),
        ("from,to,loss\n1,2,30", "e.csv:2: the loss must be from 0 to 1"),
    ],
)
def test_mistakes_in_an_edge_list(text, expected):
    assert expected in refusal(three_nodes(network={"topology": {"kind": "edges", "file": write("e.csv", text)}}))


@pytest.mark.parametrize("key", ["topology", "adjacency"])
def test_graph_nodes_are_matched_by_label(key):
    assert links({key: nx.DiGraph([("c", "a", {"weight": 2}), ("b", "c")])}, "abc") == {"bc": 1, "ca": 2}
    with_node_0_alone = nx.Graph([(2, 1)])
    with_node_0_alone.add_node(0)
    assert links({key: with_node_0_alone}) == {"23": 1, "32": 1}


ADJACENCY = np.array([[0, 0, 1], [1, 0, 0], [0, 0, 0]])


@pytest.mark.parametrize(
    "adjacency",
    [
        ADJACENCY > 0,
        (ADJACENCY > 0).tolist(),
        scipy.sparse.csr_array(ADJACENCY),
        pd.DataFrame(ADJACENCY),
        pd.DataFrame(ADJACENCY > 0, index=list("abc"), columns=list("abc")).loc[list("bca"), list("cba")],
    ],
)
def test_adjacency_matrices(adjacency):
    assert links({"adjacency": adjacency}, "abc") == {"ab": 1, "ca": 1}


def test_positions():
    positions = np.array([[5, 1], [6, 2], [7, 4]])
    scipy.io.savemat("m.mat", {"places": positions, "other": 1})
    np.savetxt("bare.txt", positions)
    write("ids.txt", "1 5 1\n2 6 2\n3 7 4")
    frame = pd.DataFrame(positions, index=list("abc"), columns=["x", "y"])
    for position, names in [
        ({"file": "m.mat", "name": "places"}, "123"),
        ({"file": "bare.txt"}, "123"),
        ({"file": "ids.txt", "names": ["node", "x", "y"]}, "123"),
        (positions, "123"),
        (frame[::-1], "abc"),
    ]:
        plan = Read(three_nodes(names), sensor={"position": position}).plan
        assert_array_equal([node.position for node in plan.nodes], positions)
    assert "x, y and z, or the node, x and y" in refusal(three_nodes(), sensor={"position": {"file": "ids.txt"}})


def test_a_dataframe_is_a_recording_that_the_run_folder_keeps():
    when = pd.to_datetime([0, 300, 100], unit="ms", utc=True).rename("when")
    frame = pd.DataFrame({"y": pd.array([1, 2, None], "Int64"), "p": [0.0, 3, 1]}, when)
    scenario = recorded({"file": frame, "time": "when"}, "y", A=pd.DataFrame([[0.9]]), x0=pd.Series([2]))
    result = inline(scenario)
    assert_array_equal(result.readings["1"].ravel(), [1, np.nan, np.nan, 2])
    assert_array_equal(result.truth.ravel(), [0, 1, 2, 3])
    assert len(list(result.folder.glob("inputs/*.parquet"))) == 1
    assert_the_same_estimates(inline(result.folder / "scenario.yaml"), result)


def test_a_series_or_an_array_is_a_trace_also_in_a_sweep():
    assert Read(pair(5, delay=pd.Series([20, 30], name="rtt_ms"))).traces[0].tolist() == [2, 3]
    assert Read(pair(5, delay=pd.to_timedelta(pd.Series([20, 30]), "ms"))).traces[0].tolist() == [2, 3]
    assert Read(pair(5, delay=pd.Series([2, 3], index=[4, 9]))).traces[0].tolist() == [2, 3]
    traces = [{"file": np.array([True, False, False, False])}, pd.Series([0, 1])]
    study = filterbed.sweep(pair(8), {"network.loss": traces}, engine="inline")
    assert study.table["delivered"].to_pylist() == [0.75, 0.5]
    assert "1 of 4 steps lost" in study.runs[0].summary["inputs"][0]


def test_the_diagonal_of_an_adjacency_matrix_is_ignored_even_if_negative():
    assert links({"adjacency": [[-1, 1], [0, 5]]}, "ab") == {"ba": 1}
