"""What the commands write and say. How they run a cluster is tested with the engines and the coordinator."""

import pytest
from helpers import cli, inline, linear, write

import filterbed


def test_new_writes_a_scenario_that_runs_and_never_overwrites():
    cli("new", "mine")
    assert "warning" not in cli("check", "mine.yaml").stdout
    assert inline("mine.yaml", trials=2).summary["status"] == "completed"
    assert "exists" in cli("new", "mine.yaml", code=2).stderr


def test_check_warns_of_what_looks_unintended():
    nodes = [{"H": [0, 1], "R": 1, "resolution": 1}] * 3
    network = {"links": [{"from": 1, "to": 2, "loss": 0.1}]}
    write("s.json", linear(nodes=nodes, network=network, filter="soft_measurement"))
    said = cli("check", "s.json", "--set", "plant.A=[[1, 0.1], [0, 1]]").stdout
    assert "unobservable" in said and "no link in or out: node 3" in said and "does not model packet loss" in said
    assert "unobservable" not in cli("check", "s.json").stdout


def test_the_terminal_shows_each_node_the_packets_and_the_folder():
    shown = cli("run", "fading", "--out", "out").stdout
    summary = filterbed.load("out").summary
    for name, node in summary["nodes"].items():
        assert [name, f"{node['mse']:.4g}"] in [line.split()[:2] for line in shown.splitlines()]
    assert f"{summary['packets']['lost']:,}" in shown and "results in out" in shown
    assert "fading_consensus" in cli("list").stdout


@pytest.mark.parametrize("words", [["cut", 1], ["degrade", 1, 2], ["snip", 1, 2], ["heal"]])
def test_inject_explains_itself(words):
    assert cli("inject", *words, code=2).stderr.count("\n") == 1


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["fadin"], "did you mean 'fading'"),
        (["fading", "--set", "steps"], "dotted.key=value"),
        (["fading", "--engine", "inlin"], "did you mean 'inline'"),
        (["fading", "--clock", "realtime", "--trials", "2"], "runs one trial"),
        (["ring", "--clock", "realtime"], "period is missing"),
    ],
)
def test_bad_flags(arguments, expected):
    assert expected in cli("run", *arguments, code=2).stderr
