"""A scenario means the same however it was saved or typed, and `--set` changes what it says."""

import json

import jsonschema
import numpy as np
import pytest
from helpers import ROOT, SHARED, cli, inline, linear, refusal, write
from ruamel.yaml import YAML

import filterbed
from filterbed.model.faults import LinkFaults
from filterbed.model.plan import FilterPlan
from filterbed.scenario.overrides import Override
from filterbed.scenario.prepare import RunOptions, prepare

TEXT = """\
# Messgröße
steps: 20
period: 10ms
plant:
  A: [[1, 0.1], [-0.5, 0.9]]
  Q: 0.001
  x0: [0, -1]
  P0: {diag: [1, 2]}
sensor: {R: 0.5}
nodes:
  - {name: côté, H: [[1, 0]]}
  - {name: b, H: [[0, 1]]}
network: {topology: ring, loss: 0.1, schedule: round_robin}
filter: fading_consensus
"""


def plan(source, *overrides):
    return prepare(source, [Override(*each) for each in overrides], RunOptions()).plan


def load(path):
    return YAML(typ="safe").load(path)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends(encoding, newline):
    path = write("mes données/été 2.yaml", "")
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert plan(path) == plan(write("plain.yaml", TEXT))


def test_comments_in_any_code_page():
    text = TEXT.replace("Messgröße", "センサー　測定").replace("côté", "a")
    write("s.yaml", "").write_bytes(text.encode("cp932"))
    assert plan("s.yaml") == plan(write("plain.yaml", text))


@pytest.mark.parametrize("layout", [{"indent": "\t"}, {"separators": (",", ":")}])
def test_json(layout):
    assert plan(write("s.json", json.dumps(load(TEXT), **layout))) == plan(write("plain.yaml", TEXT))


@pytest.mark.parametrize(
    ("usual", "typed"),
    [
        ("Q: 0.001", "Q: 1e-3"),
        ("Q: 0.001", "Q: 10^−3"),
        ("loss: 0.1", "loss: 10%"),
        ("loss: 0.1", "loss: 1/10"),
        ("x0: [0, -1]", "x0: [0, −1]"),
        ("x0: [0, -1]", 'x0: "[0; -1]"'),
        ("x0: [0, -1]", "x0: [[0], [-1]]"),
        ("[[1, 0.1], [-0.5, 0.9]]", '"[1 0.1; -0.5 0.9]"'),
        ("[[1, 0.1], [-0.5, 0.9]]", '"[1, 0.1;−0.5, 1 - 0.1]"'),
        ("[[1, 0.1], [-0.5, 0.9]]", "[1 0.1; -0.5 0.9]"),
        ("[[1, 0.1], [-0.5, 0.9]]", "[1, 0.1; -0.5, 0.9]"),
        ("H: [[1, 0]]", "H: [1, 0]"),
        ("H: [[1, 0]]", "H: [1 0]"),
        ("round_robin", "Round-Robin"),
        ("fading_consensus", "FADING-CONSENSUS"),
        ("topology: ring", "topology: Ring"),
        ("steps: 20", "steps: 0.2s"),
        ("period: 10ms", "period: 0.01 s"),
        ("sensor: {R: 0.5}", "sensor: {<<: &noise {R: 0.5}}"),
    ],
)
def test_forms_that_people_type(usual, typed):
    assert usual in TEXT
    ours, theirs = plan(write("a.yaml", TEXT)), plan(write("b.yaml", TEXT.replace(usual, typed)))
    assert inline("a.yaml").summary["fingerprint"] == inline("b.yaml").summary["fingerprint"]
    assert ours.plant == theirs.plant


def test_nodes_may_be_called_no_on_or_007():
    text = (
        TEXT.replace("côté", "no")
        .replace("name: b", "name: on")
        .replace("nodes:", "nodes:\n  - {name: 007, H: [1, 1]}")
    )
    result = inline(write("s.yaml", text.replace("topology: ring", "links: [{from: no, to: on}, {from: 007, to: no}]")))
    assert result.nodes == ["007", "no", "on"]
    assert inline(result.folder / "scenario.yaml").summary["fingerprint"] == result.summary["fingerprint"]


def test_expressions_follow_the_rules_of_mathematics():
    A = [["-2^2 + max(k, 1) * cos(pi*k) / sqrt(4)", "2^3^2 * exp(-k)"], [0, 0]]
    plant = {"A": A, "Q": 0, "x0": [1, 1], "P0": 0}
    truth = inline(linear(steps=3, plant=plant)).truth[0, :, 0]
    np.testing.assert_allclose(truth, [1, -3.5 + 512, -4.5 * 508.5])


def test_set_reaches_every_node_one_node_and_short_forms():
    changed = plan("ring", ("nodes.*.R", 1), ("nodes.2.R", 3), ("filter.max_age", 5), ("network.loss", None))
    assert [node.R[0][0] for node in changed.nodes] == [1, 1, 3, 1, 1, 1, 1, 1]
    assert changed.nodes[0].filter == FilterPlan("intersection", {"max_age": 5})
    assert changed.profiles == [LinkFaults()]
    assert plan(write("s.yaml", TEXT), ("nodes.b.R", 7)).nodes[1].R == [[7]]
    assert "(override): network.los is not a known key" in refusal("ring", **{"network.los": 0.1})
    assert "has no index 8" in refusal("ring", **{"nodes.8.R": 1})


@pytest.mark.parametrize(
    ("scenario", "key", "value", "warns"),
    [
        ("fading", "sensor.R", 5, True),
        ("fading", "network.loss", 0.5, False),
        ("fading", "filter", "fading_consensus", False),
        ("ring", "network.delay", 0, False),
    ],
)
def test_a_set_that_has_no_effect_warns(scenario, key, value, warns):
    warnings = [each.text for each in prepare(scenario, [Override(key, value)], RunOptions()).diagnostics]
    assert [warning.startswith(f"{key} has no effect") for warning in warnings] == [True] * warns


@pytest.mark.skipif(
    not (SHARED / "scenarios").is_dir(), reason="the reference scenarios are not part of the repository"
)
def test_the_bundled_scenarios_are_the_reference_ones():
    paths = [path for path in (SHARED / "scenarios").rglob("*.yaml") if path.stem != "uwb"]
    assert len(paths) == 9
    assert all(plan(path.stem) == plan(path) for path in paths)


def test_the_published_schema_is_current_accepts_the_examples_and_catches_mistakes():
    schema = json.loads((ROOT / "docs/scenario.schema.json").read_text())
    assert schema == json.loads(cli("schema").stdout)
    validator = jsonschema.Draft202012Validator(schema)
    for path in [
        *ROOT.glob("configs/*.yaml"),
        *ROOT.glob("docs/examples/*.yaml"),
        ROOT / "filterbed/scenario/template.yaml",
    ]:
        validator.validate(load(path))
    for mistake in ({"stepz": 1}, {"filter": "kalman"}, {"network": {"loss": {"kind": "gilbert_elliott", "p": 1}}}):
        assert not validator.is_valid(linear() | mistake)


def test_json_may_escape_a_character_as_a_surrogate_pair():
    scenario = linear(steps=2, nodes=[{"name": "📡", "H": [1, 0], "R": 1}])
    assert "\\ud83d\\udce1" in write("s.json", scenario).read_text()
    assert list(filterbed.replay(inline("s.json")).summary["nodes"]) == ["📡"]
    assert "half of a surrogate pair" in refusal(write("s.json", json.dumps(scenario).replace("\\udce1", "")))
