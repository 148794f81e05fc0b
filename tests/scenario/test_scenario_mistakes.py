"""Bad input is refused before anything starts, with file, line, key and cause."""

import resource
from pathlib import Path

import pytest
from helpers import ROOT, cli, refusal, write

FADING = (ROOT / "configs/fading.yaml").read_text()


@pytest.mark.parametrize(
    ("right", "wrong", "expected"),
    [
        ("[[0, 20, 23]], R: 0.3", "[[0, 20]], R: 0.3", "18: nodes[2].H has 2 columns, but the plant has 3 states"),
        ("burn_in: 10", "burn_in: 10\nsteps: 5", "4: steps is a duplicate key; it was set on line 2"),
        ("burn_in", "burnin", "3: burnin is not a known key; did you mean 'burn_in'?"),
        ("  Q: 1", "  q: 1", "9: plant.q is not a known key; did you mean 'Q'?"),
        ("to: 1, loss", "to: 1, los", "24: network.links[0].los is not a known key; did you mean 'loss'?"),
        ("fading_consensus", "fading_concensus", "39: filter is unknown: 'fading_concensus'; did you mean 'fading_c"),
        ("P0: 0.01", "P0: [[1, 0, 0], [1, 1, 0], [0, 0, 1]]", "11: plant.P0 is not symmetric"),
        ("P0: 0.01", "P0: [[1, 2, 0], [2, 1, 0], [0, 0, 1]]", "11: plant.P0 is not positive semidefinite"),
        ("Q: 1", "Q: cos(k)", "9: plant.Q is not positive semidefinite: it has the eigenvalue -0.416 at k = 2"),
        ("Q: 1", "Q: 1/(k - 70)^2", "9: plant.Q has no finite value in row 1, column 1 at k = 70"),
        ("Q: 1", "Q: .nan", "9: plant.Q must be a finite number"),
        ("Q: 1", "Q: NaN", "9: plant.Q must be a finite number"),
        ("Q: 1", "Q: true", "9: plant.Q must be a number, not true"),
        ("Q: 1", "Q: 0,5", "9: plant.Q is not a number or an expression: '0,5'; write a decimal point"),
        ("Q: 1", "Q: __import__('os').getpid()", "9: plant.Q is not a number or an expression"),
        ("Q: 1", "Q: sine(k)", "9: plant.Q uses the unknown function 'sine'"),
        ("[[0.5], [0], [0.2]]", "[0.5, 0, 0.2]", "8: plant.B has 1 row, but the plant has 3 states; a flat list"),
        ("0.10, 0.85", "0.10, 0.8", "16: nodes[0].fading has probabilities that add up to 0.95, not 1"),
        ("from: 5, to: 1", "from: 6, to: 1", "25: network.links[1].from is '6', but no node has that name"),
        ("from: 5, to: 1", "from: 2, to: 1", "25: network.links[1] repeats the link from 2 to 1"),
        ("loss: 0.22", "loss: 22", "24: network.links[0].loss must be at most 1, not 22"),
        ("loss: 0.22", "delay: 3 weeks", "24: network.links[0].delay has the unknown unit 'weeks'"),
        ("loss: 0.22", "delay: {kind: paretto}", "24: network.links[0].delay.kind is unknown: 'paretto'; did you"),
        ("period: 10ms", "cross_covariance: 0.4", "4: cross_covariance is too large for Q and R: the joint noise"),
        ("period: 10ms", "faults: [{kind: crash, node: 1, start: 1s}]", "4: faults[0].start is a time, so the"),
        ("period: 10ms", "faults: [{kind: link, from: 1, to: 3}]", "4: faults[0] names the link 1 -> 3, which"),
        ("period: 10ms", "period: 10", "4: period must be a time above zero, with its unit"),
        ("steps: 100", "steps: 10", "3: burn_in is 10, which leaves none of the 10 steps"),
        ("  Q: 1", "\tQ: 1", "9: is not valid YAML: found a tab"),
        ("Q: 1", "Q: !!python/object/apply:os.getpid []", "9: the YAML tag"),
    ],
)
def test_one_mistake_gives_one_line(right, wrong, expected):
    assert right in FADING
    (line,) = refusal(write("s.yaml", FADING.replace(right, wrong, 1))).splitlines()
    assert line.startswith(f"s.yaml:{expected}")


def test_all_mistakes_come_at_once_with_exit_code_2_and_nothing_started():
    text = FADING
    for right, wrong in [
        ("burn_in", "burnin"), ("Q: 1", "Q: .nan"), ("from: 1, to: 2", "to: 2"),
        ("P0: 0.01", "P0: -1"), ("0.10, 0.85", "0.10, 0.8"), ("0, 20, 23", "0, 20"),
        ("R: 0.4", "R: 0.4, R: 1"), ("from: 5, to: 1", "from: 9, to: 1"), ("loss: 0.17", "loss: 17"),
        ("fading_consensus", "kalman"),
    ]:  # fmt: skip
        text = text.replace(right, wrong, 1)
    done = cli("run", write("s.yaml", text), "--json", code=2)
    assert [line.split(":")[1] for line in done.stderr.splitlines()] == [
        "3",
        "9",
        "11",
        "16",
        "18",
        "19",
        "25",
        "26",
        "27",
        "39",
    ]
    assert done.stdout == "" and not Path("runs").exists()


def alias_bomb():
    return "a0: &a0 [1, 1]\n" + "".join(f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 20))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (alias_bomb(), "more than 500,000 values"),
        ("plant: " + "[" * 100_000, "nested more than 32"),
        ("#" * 2_000_000, "larger than the limit"),
        (FADING.replace("Q: 1", "Q: 9**9**9**9"), "is not finite"),
        (FADING.replace("Q: 1", "Q: " + "1+" * 5000 + "1"), "longer than the 2,000 characters"),
        (FADING.replace("steps: 100", "steps: 1e15"), "the limit is 10,000,000"),
        ("steps: 1\nplant: {A: 1, Q: 1, x0: 0, P0: 1}\nsensor: {H: 1, R: 1}\nnodes: 100000000", "from 1 to 2,000"),
        (f"steps: 1\nplant: {{A: 1, Q: 1, x0: {[0] * 20_000}, P0: 1}}\nnodes: 1", "the limit is 200"),
        (f"steps: 1e7\nplant: {{A: sin(k), Q: 1, x0: {[0] * 100}, P0: 1}}\nnodes: 1", "operations over the run"),
        (f"steps: 1\nplant: {{A: 1, Q: 1, x0: {[0] * 200}, P0: 1}}\nsensor: {{H: 1, R: 1}}\nnodes: 2000", "entries"),
    ],
    ids=range(10),
)
def test_limits_refuse_within_a_cap_on_memory_and_work(text, expected):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    assert expected in cli("check", write("s.yaml", text), code=2, preexec_fn=cap).stderr
