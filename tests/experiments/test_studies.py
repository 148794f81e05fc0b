"""compare and sweep: their numbers, and what happens when points fail, workers die or the user interrupts."""

import csv
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from helpers import PATIENCE, ROOT, cli, inline, linear, start_dask, wait_gone, wait_until, write

import filterbed
from filterbed.results.confidence_intervals import mean_interval

# Waits at its first step for as long as a file named after its option exists, and says which process waits.
GATED = """\
import os, pathlib, time
from filterbed.nodes.filters.local import Local
import filterbed

class Gated(Local):
    class Options(filterbed.Options):
        gate: int = 0

    def setup(self):
        here = pathlib.Path(__file__).parent
        while (here / f"closed{self.options.gate}").exists():
            (here / f"waiting-{os.getpid()}").touch()
            time.sleep(0.05)
        if self.options.gate == 98:
            raise ValueError("a bad point")
        if self.options.gate == 99:
            os._exit(9)
"""
WITH_A_HELPER = f"""{GATED}
    def update(self, k, y, packets):
        import gains
        return 0 * self.x + gains.X, self.P
"""


def waiting_process():
    return int(wait_until(lambda: list(Path().glob("waiting-*")), "a worker to wait")[0].name.partition("-")[2])


def test_compare_pairs_the_filters_between_local_and_central():
    study = filterbed.compare("fading", ["intersection", "fading_consensus"], trials=30, steps=40)
    table = study.table.to_pandas().set_index("filter")
    assert list(table.index) == ["local", "intersection", "fading_consensus", "central"]
    assert table.mse["central"] < table.mse["intersection"] < table.mse["fading_consensus"] < table.mse["local"]

    runs = [inline("fading", filter=name, trials=30, steps=40, record=30) for name in table.index[1:3]]
    errors = [((run.estimates - run.truth[:, :, None])[:, 10:] ** 2).sum(axis=3).mean(axis=(1, 2)) for run in runs]
    row = table.loc["fading_consensus"]
    assert [row.mse_low, row.mse_high] == pytest.approx(mean_interval(errors[1]))
    assert [row.difference_low, row.difference_high] == pytest.approx(mean_interval(errors[1] - errors[0]))
    assert row.bytes_per_step == pytest.approx(runs[1].packets.to_pandas().bytes.sum() / (30 * 40))
    assert row.bound_held and table.bytes_per_step["local"] == 0


@pytest.mark.slow
def test_compare_says_when_a_bound_did_not_hold_and_refuses_a_misspelt_filter():
    shown = cli(
        "compare", "resolution", "soft_measurement", "--set=network.loss=0.7", "--trials=100", "--steps=40"
    ).stdout
    assert "did not hold for “soft_measurement”" in shown
    assert "did you mean 'relay'" in cli("compare", "fading", "rellay", code=2).stderr


def test_a_sweep_is_the_grid_of_single_runs():
    write("s.json", linear(trials=5))
    cli("sweep", "s.json", "--vary=network.loss=0,0.5", "--vary=filter=local,{kind: relay, window: 2}", "--out=out")
    table = pd.read_parquet("out/table.parquet")
    assert list(zip(table["network.loss"], table["filter"], strict=True)) == [
        (0, "local"), (0, "relay(window=2)"), (0.5, "local"), (0.5, "relay(window=2)"),
    ]  # fmt: skip
    single = inline("s.json", network={"loss": 0.5}, filter={"kind": "relay", "window": 2}).summary
    assert (table.mse[3], table.fingerprint[3]) == (single["mse"], single["fingerprint"])
    np.testing.assert_allclose(pd.read_csv("out/table.csv").mse, table.mse)
    assert Path("out/figure.pdf").read_bytes().startswith(b"%PDF")
    assert "a different study" in cli("sweep", "s.json", "--vary=seed=1,2", "--out=out", code=2).stderr


def test_a_failing_point_is_recorded_and_the_rest_go_on():
    write("gated.py", GATED)
    study = filterbed.sweep(linear(filter="gated.py:Gated"), {"filter.gate": [99, 98, "=1+1", 0]}, jobs=1)
    rows = study.summary["rows"]
    assert [row["status"] for row in rows] == ["failed", "failed", "refused", "completed"]
    assert "exit code 9" in rows[0]["error"] and "a bad point" in rows[1]["error"]
    with (study.folder / "table.csv").open() as file:
        assert list(csv.reader(file))[3][0] == "'=1+1"


def test_a_varied_key_or_a_set_that_has_no_effect_is_pointed_out():
    scenario = linear(network={"links": [{"from": 1, "to": 2, "loss": 0.1}]}, filter="local")
    vary = {"network.loss": np.array([0.2, 0.4]), "plant.Q": [np.eye(2), 2 * np.eye(2)]}
    warnings = filterbed.sweep(scenario, vary, sensor={"R": 3}).summary["warnings"]
    assert [warning.partition(" has no effect")[0] for warning in warnings] == ["sensor.R", "network.loss"]


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_an_interrupted_sweep_resumes(start, ending):
    write("gated.py", GATED)
    command = (
        "sweep",
        write("s.json", linear(filter="gated.py:Gated")),
        "--vary=filter.gate=0,1,2",
        "--jobs=1",
        "--json",
    )
    gate = write("closed1", "")
    sweep = start(*command)
    waiting_process()
    first = wait_until(lambda: list(Path("runs").glob("*/points/0000/run.json")), "the first point")[0]
    workers, written = sweep.children(), first.stat().st_mtime_ns
    sweep.send_signal(ending)
    assert sweep.wait(PATIENCE) == (130 if ending == signal.SIGINT else -ending)
    wait_gone(workers)
    gate.unlink()
    done = cli(*command)
    assert "1 of 3 points done already" in done.stderr and first.stat().st_mtime_ns == written
    assert [row["status"] for row in json.loads(done.stdout)["rows"]] == ["completed"] * 3


@pytest.mark.slow
def test_on_dask_the_results_are_the_same_though_a_worker_is_killed(start):
    write("gated.py", GATED)
    address, workers, _ = start_dask(start, 1, 1)
    scenario, gate = write("s.json", linear(filter="gated.py:Gated")), write("closed1", "")
    sweep = start("sweep", scenario, "--vary=filter.gate=0,1", "--vary=seed=1,2", "--dask", address, "--out=out")
    child = psutil.Process(waiting_process())
    next(worker for worker in workers if worker.pid == child.ppid()).kill()
    wait_gone([child])
    gate.unlink()
    assert sweep.wait(PATIENCE) == 0
    here = [inline(scenario, seed=seed).summary["fingerprint"] for seed in (1, 2)]
    assert filterbed.Study("out").table["fingerprint"].to_pylist() == here * 2


@pytest.mark.slow
def test_a_dask_worker_with_threads_outlives_a_crash_follows_edits_and_must_be_of_this_version(start):
    address, (worker,), start_worker = start_dask(start, 2)
    write("mine/gated.py", WITH_A_HELPER)

    def estimates(gates):
        study = filterbed.sweep(linear(filter="mine/gated.py:Gated", steps=3), {"filter.gate": gates}, dask=address)
        return [run and run.estimates.mean() for run in study.runs]

    write("mine/gains.py", "X = [1, 1]")
    assert estimates([0, 99, 1, 2]) == [1, None, 1, 1]
    write("mine/gains.py", "X = [2, 2]")
    assert estimates([0]) == [2]
    write("mine/sensor.py", "import gains\ndef h(k, x): return x @ gains.X")
    with_h = linear(nodes=[{"h": "mine/sensor.py:h", "R": 1}], steps=3)
    assert filterbed.sweep(with_h, {"seed": 0}, dask=address).table["mse"][0].as_py() == inline(with_h).summary["mse"]
    assert worker.poll() is None
    wait_until(lambda: not worker.children(), "the worker to end its children")

    shutil.copytree(ROOT / "filterbed", "other/filterbed")
    write("other/filterbed/more.py", "")
    start_worker(1, env={"PYTHONPATH": str(Path("other").resolve())})
    with pytest.raises(filterbed.InputError, match="another version of filterbed"):
        estimates([3])


@pytest.mark.slow
def test_a_study_runs_the_code_that_it_began_with_and_resumes_only_with_that(start):
    write("gated.py", WITH_A_HELPER)
    write("gains.py", "X = [1, 1]")
    scenario, gate = write("s.json", linear(filter="gated.py:Gated", steps=3)), write("closed0", "")
    sweep = start("sweep", scenario, "--vary=filter.gate=0,1", "--jobs=1", "--out=out")
    os.kill(waiting_process(), signal.SIGKILL)  # and a worker that is killed costs no point
    write("gains.py", "X = [2, 2]")
    gate.unlink()
    assert sweep.wait(PATIENCE) == 0
    assert [run.estimates.mean() for run in filterbed.Study("out").runs] == [1, 1]
    with pytest.raises(filterbed.InputError, match="other code"):
        filterbed.sweep(scenario, {"filter.gate": [0, 1]}, out="out")


@pytest.mark.slow
def test_a_point_is_run_again_if_a_dynamically_imported_module_has_changed():
    write("gated.py", WITH_A_HELPER.replace("import gains", "gains = __import__('gains')"))
    for value in (1, 2):
        write("gains.py", f"X = [{value}, {value}]")
        study = filterbed.sweep(linear(filter="gated.py:Gated", steps=3), {"seed": [1]}, out="out")
        assert study.runs[0].estimates.mean() == value


def test_a_folder_named_like_a_partition_adds_no_column():
    study = filterbed.sweep(linear(steps=2), {"filter": ["local"]}, out="filter=x/study")
    assert study.table["filter"].to_pylist() == ["local"]


def test_a_study_passes_on_what_its_runs_warn_of():
    write("sign.py", WITH_A_HELPER.replace("self.P", "-0.01 * abs(self.P)"))
    write("gains.py", "X = 0")
    summary = filterbed.compare(linear(steps=3, trials=20), "sign.py:Gated", jobs=1).summary
    (warning,) = summary["warnings"]
    assert warning.startswith("with sign.py:Gated: node 1 reported a covariance that is not positive semidefinite")
    assert [row["bound_held"] for row in summary["rows"]] == [True, False, True]
