"""Whatever comes in, a reader answers or refuses in its own words. Hypothesis runs from a fixed seed."""

import contextlib
import copy
import math
import tempfile
from pathlib import Path

import msgpack
import numpy as np
import pytest
from helpers import ROOT, linear
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from ruamel.yaml import YAML

from filterbed import InputError
from filterbed.coordinator.steering import Steering
from filterbed.filters.loading import NodeFilter
from filterbed.inputs import matrices, scalars
from filterbed.inputs.expression import Expression
from filterbed.inputs.tables.contents import WantedColumns
from filterbed.inputs.tables.formats import open_table
from filterbed.inputs.tables.source import TableOptions
from filterbed.model.model import Model
from filterbed.nodes.core import NodeCore
from filterbed.protocol import codec, messages
from filterbed.results.recorder import Recorder
from filterbed.scenario.prepare import RunOptions, prepare

fuzz = settings(max_examples=400, suppress_health_check=list(HealthCheck))


def texts(*pieces):
    return st.lists(st.sampled_from(pieces) | st.text(max_size=2), max_size=25).map("".join)


SCALARS = st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.floats() | st.text(max_size=8)
DATA = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=5), inner, max_size=3)
)
MODEL = Model(prepare(linear(trials=2), [], RunOptions()).plan)
FILTER = NodeFilter(MODEL.plan.nodes[0].filter)
SENDER = NodeCore(MODEL, 0, FILTER, 0, range(2), b"abcd")
SENDER.begin(0, np.zeros((2, 1)))
PACKET = SENDER.send(0, 0)[0].packet


@fuzz
@given(
    st.binary(max_size=60)
    | st.tuples(st.sampled_from(list(messages.KINDS)), st.lists(DATA))
    .map(lambda pair: msgpack.packb([pair[0], *pair[1]], unicode_errors="replace"))
)  # fmt: skip
def test_the_frame_decoder(frame):
    with contextlib.suppress(codec.Malformed):
        message = codec.decode(frame)
        assert repr(codec.decode(codec.encode(message))) == repr(message)


@settings(fuzz, max_examples=1500)
@given(st.lists(st.tuples(st.integers(0, 130), st.integers(0, 255)), min_size=1, max_size=3), st.integers(0, 3))
def test_damaged_packets_in_an_inbox(damage, cut):
    frame = bytearray(codec.encode(PACKET))
    for place, byte in damage:
        frame[place] = byte
    inbox = NodeCore(MODEL, 1, FILTER, 0, range(2), b"abcd").inbox
    with contextlib.suppress(codec.Malformed):
        inbox.take_in(codec.decode(bytes(frame[: -1 if cut == 3 else None])), 0)
        assert all(len(value) == 2 for packet in inbox.due(0) for value in packet.fields.values())


@settings(fuzz, max_examples=1500)
@given(
    texts(
        "k", "9", "0.5", "1e308", "**", "^", "(", ")", "-", "−", "/", "%", "sin(", "max(", ",", ";", "[", "]", " ", "."
    )
)
def test_the_expression_and_matrix_readers(text):
    with contextlib.suppress(ValueError):
        assert Expression(text)(np.arange(3.0)).dtype == float
    for reader in (matrices.matrix, matrices.vector, scalars.duration):
        with contextlib.suppress(ValueError):
            assert "nan" not in repr(reader(text)) or "k" in text


ARITHMETIC = st.recursive(
    st.sampled_from(["k", "2", "0.5", "pi"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from("+-*"), inner).map("".join)
        | st.tuples(st.sampled_from(["sin", "cos", "-", ""]), inner).map(lambda pair: f"{pair[0]}({pair[1]})")
    ),
)


@fuzz
@given(ARITHMETIC.filter(lambda text: len(text) < 200))
def test_expressions_equal_python(text):
    assert math.isclose(Expression(text)(np.array(3.0)), eval(text, vars(math) | {"k": 3}), abs_tol=1e-9)


@settings(fuzz, max_examples=1000)
@given(
    texts("a", "b", "1", "2.5", "1,5", ",", ";", "\t", " ", "\n", "\n", '"', "NA", "#", "a,b\n1,2\n"),
    st.binary(max_size=3),
)
def test_the_table_reader(text, start):
    Path("t.csv").write_bytes(start * (len(text) % 5 == 0) + text.encode())
    with contextlib.suppress(InputError):
        table = open_table(Path("t.csv"), TableOptions(), WantedColumns(lambda key: key == "a", "a"))
        table.drop_empty_rows()
        assert not np.isinf(table.column("a")).any()


EXAMPLES = [YAML(typ="safe").load(path) for path in sorted(ROOT.glob("configs/*.yaml"))]


def places(value, key=()):
    yield key
    for part in value if isinstance(value, dict) else range(min(len(value), 2)) if isinstance(value, list) else ():
        yield from places(value[part], (*key, part))


@settings(fuzz, max_examples=700)
@given(st.data())
def test_any_value_anywhere_in_a_scenario(data):
    scenario = copy.deepcopy(data.draw(st.sampled_from(EXAMPLES)))
    *path, last = data.draw(st.sampled_from(list(places(scenario))[1:]))
    parent = scenario
    for part in path:
        parent = parent[part]
    parent[last] = data.draw(DATA | st.sampled_from([[[1, 2]], [1], {"diag": [1]}, "k", "5ms", {"kind": "trace"}]))
    with contextlib.suppress(InputError):
        assert Model(prepare(scenario, [], RunOptions()).plan).sensors


FAULT_KEYS = st.sampled_from(["node", "from", "to", "groups", "mode", "value", "rate", "loss", "delay", "end", "field"])
WORDS = st.sampled_from([1, 2, "drift", "replay", "stuck", "k/2", "10ms", [[1]], 0.5, b"1"])


@pytest.mark.slow
@settings(fuzz, max_examples=400)
@given(
    st.sampled_from(["crash", "link", "partition", "sensor", "tamper"]),
    st.dictionaries(FAULT_KEYS, WORDS | DATA, max_size=3),
    st.none() | WORDS | DATA,
)
def test_no_request_to_inject_or_heal_brings_the_coordinator_down(kind, keys, other):
    with tempfile.TemporaryDirectory() as folder:
        steering = Steering(Recorder(prepare(linear(), [], RunOptions()), Path(folder)), lambda feature: None)
        with contextlib.suppress(InputError):
            change = steering.inject({"kind": kind} | keys, other, step=5)
            assert (
                len(prepare(Path(folder) / "scenario.yaml", [], RunOptions()).plan.faults) == 1 == len(change.numbers)
            )
        with contextlib.suppress(InputError):
            steering.heal(other, step=9)
