"""é typed as one character, and as e with a combining accent, is one name. Paths stay as they were typed."""

import json
import random
import re
import unicodedata
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import inline, linear, recorded, refusal, write

decomposed = partial(unicodedata.normalize, "NFD")

FILES = {
    "s.json": json.dumps(
        {
            "steps": 6,
            "parameters": {"bruité": 0.5, "doublé": "2*bruité"},
            "plant": {"states": ["é01", "où"], "f": "model.py:évolue", "Q": 0.1, "x0": [1, 0], "P0": 1, "angles": "où"},
            "sensor": {"position": {"file": "places.csv"}},
            "nodes": [
                {"name": "café", "h": "é01 + dx*bruité", "R": "doublé"},
                {"name": "forêt", "H": [[0, 1]], "R": 1},
            ],
            "network": {
                "topology": {"kind": "edges", "file": "links.csv"},
                "links": [{"from": "café", "to": "forêt", "loss": 0.5}],
            },
            "faults": [{"kind": "crash", "node": "forêt", "start": 2, "end": 4}],
            "assume": {"nodes.forêt.R": "3*bruité"},
            "score": ["é01"],
            "expect": ["nodes.café.mse < 100*bruité"],
        },
        ensure_ascii=False,
    ),
    "model.py": "def évolue(k, x, bruité):\n    return bruité * x\n",
    "places.csv": "name,x,y\nforêt,1,2\ncafé,3,4\n",
    "links.csv": "from,to\ncafé,forêt\n",
    "overrides.json": '{"nodes.café.bias": "bruité", "parameters.bruité": 0.7}',
}


def run_with(spell):
    for name, text in FILES.items():
        write(name, re.sub(r"\w*[éùê]\w*", lambda word: spell(word[0]), text))
    return inline("s.json", **json.loads(Path("overrides.json").read_text("utf-8"))).summary


def test_any_mix_of_spellings_gives_the_same_run():
    expected, coin = run_with(str), random.Random(1)
    for spell in [decomposed, *[lambda word: coin.choice([word, decomposed(word)])] * 4]:
        summary = run_with(spell)
        for key in ("fingerprint", "nodes", "packets", "warnings"):
            assert summary[key] == expected[key]


def test_two_spellings_are_a_duplicate():
    nodes = [{"name": name, "H": [[1, 0]], "R": 1} for name in ("café", decomposed("café"))]
    assert "is 'café', as is that of nodes[0]" in refusal(linear(nodes=nodes))
    assert "is a duplicate key" in refusal(write("s.yaml", f"parameters:\n  é: 1\n  {decomposed('é')}: 2\n"))


@pytest.mark.parametrize(("in_file", "in_scenario"), [(decomposed, str), (str, decomposed)])
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "npz"])
def test_columns_cells_sheets_and_variables_match_and_the_path_is_as_typed(in_file, in_scenario, suffix):
    path = in_scenario(f"données.{suffix}")
    frame = pd.DataFrame({in_file("pièce"): [in_file("café"), "hall", in_file("café")], in_file("été"): [1.0, 2, 3]})
    source = {"file": path, "where": {in_scenario("pièce"): in_scenario("café")}}
    if suffix == "csv":
        frame.to_csv(path, index=False)
    elif suffix == "xlsx":
        frame.to_excel(path, index=False, sheet_name=in_file("relevé"))
        source["sheet"] = in_scenario("relevé")
    else:
        np.savez(path, **{in_file("été"): [1.0, 3], "other": [0.0]})
        source = {"file": path, "name": in_scenario("été")}
    (readings,) = inline(recorded(source, in_scenario("été"))).readings.values()
    assert readings.ravel().tolist() == [1, 3]
