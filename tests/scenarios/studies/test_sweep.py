import json
import shutil
import socket
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

from multipack.models import InputError
from multipack.scenarios import run, sweep
from multipack.scenarios.cli import app
from multipack.scenarios.studies import cluster, job, local
from multipack.scenarios.studies.combinations import combinations, parse_vary
from multipack.scenarios.studies.journal import Journal
from tests.support import ROOT
from tests.support.dask_cluster import dask_cluster
from tests.support.small_site import LOAD, write_scenario

SAMPLES = ROOT / "tests/samples" / "studies"
STUDY = {
    "vary": {"control.switching_weight": [0.3, 3.0], "plant.soc_spread": stats.uniform(0, 0.05)},
    "samples": 8,
    "overrides": {"load.duration_s": 1.0},
}


@pytest.fixture
def site(tmp_path):
    return write_scenario(tmp_path)


@pytest.fixture
def ran(monkeypatch):
    """The seeds of the runs that this process makes."""
    seeds = []
    monkeypatch.setattr(job, "run", lambda s, controller: seeds.append(s.plant.seed) or run(s, controller))
    return seeds


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    table = sweep(write_scenario(tmp_path_factory.mktemp("alone")), **STUDY, workers=1)
    assert table["error"].tolist() == [""] * 16
    assert table["voltage_rms_error_v"].nunique() >= 8
    return table


def test_a_row_is_the_run_with_its_settings(site):
    table = sweep(site, {"controller": ["mpc", "threshold"], "load.scale": np.array([1, 2])}, workers=1)
    assert table[["controller", "load.scale"]].to_numpy().tolist() == [
        ["mpc", 1], ["mpc", 2], ["threshold", 1], ["threshold", 2],
    ]  # fmt: skip
    single = run(site, "threshold", overrides={"load.scale": 2}).summary
    for key in ("energy_out_wh", "voltage_rms_error_v", "switches_per_module_s", "end_reason"):
        assert table.loc[3, key] == single[key]


def test_another_architecture_runs_under_its_own_controller():
    table = sweep("ac-inverter", samples=1, overrides={"load.duration_s": 0.1}, workers=1)
    assert (
        table["voltage_thd"].item()
        == run("ac-inverter", overrides={"load.duration_s": 0.1, "plant.seed": 0}).summary["voltage_thd"]
    )


def test_local_cores_give_the_same_rows_though_a_process_dies(site, alone, monkeypatch):
    started, start = [], local._start
    monkeypatch.setattr(local, "_start", lambda: started.append(start()) or started[-1])
    table = sweep(site, **STUDY, workers=2, progress=lambda done, _: done == 3 and started[0].kill())
    pd.testing.assert_frame_equal(table, alone, check_exact=True)
    assert len(started) == 3
    assert all(process.poll() is not None for process in started)


def test_a_cluster_gives_the_same_rows_without_our_files_though_a_worker_dies(
    site, alone, tmp_path_factory, monkeypatch
):
    distributed = pytest.importorskip("distributed")
    with dask_cluster(tmp_path_factory.mktemp("elsewhere")) as (address, workers):
        with distributed.Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        connect = cluster.Cluster.__init__
        monkeypatch.setattr(
            cluster.Cluster, "__init__", lambda *both: shutil.rmtree(site.parent) or connect(*both)
        )
        table = sweep(
            site, **STUDY, scheduler=address, progress=lambda done, _: done == 3 and workers[0].kill()
        )
        assert workers[0].wait(60) < 0
    pd.testing.assert_frame_equal(table, alone, check_exact=True)


def test_a_failed_run_costs_no_other_and_is_tried_again(site, tmp_path, monkeypatch):
    (tmp_path / "prose.csv").write_text("no table here")
    vary = {"load.file": ["load.csv", "prose.csv", "gone.csv"], "plant.seed": [1, 2, -1]}
    with monkeypatch.context() as patch:
        patch.setattr(job, "run", lambda s, controller: 1 / (s.plant.seed - 2) and run(s, controller))
        table = sweep(site, vary, out=tmp_path / "out", workers=1)
    errors = table["error"].tolist()
    assert [bool(error) for error in errors] == [False] + [True] * 8
    assert errors[1].startswith("ZeroDivisionError")
    assert "plant.seed" in errors[2]
    assert f"{site}: prose.csv" in errors[3]
    assert "gone.csv" in errors[6]
    assert table["limit_violations"].dtype == "Int64"
    assert sweep(site, vary, out=tmp_path / "out", workers=1).loc[1, "error"] == ""


def test_an_interrupted_sweep_goes_on_where_it_stopped(site, tmp_path, ran):
    def interrupt(done, _):
        if done == 3:
            raise KeyboardInterrupt

    out = tmp_path / "out"
    partial = sweep(site, samples=6, out=out, workers=1, progress=interrupt)
    assert partial["error"].tolist() == [""] * 3 + ["interrupted"] * 3
    assert pd.read_csv(out / "results.csv")["duration_s"].count() == 3
    (out / "runs.jsonl").write_bytes((out / "runs.jsonl").read_bytes()[:-40])  # as a power cut would
    resumed = sweep(site, samples=6, out=out, workers=1)
    sweep(site, samples=7, out=out, workers=1)
    assert ran == [0, 1, 2, 2, 3, 4, 5, 6]
    pd.testing.assert_frame_equal(resumed, sweep(site, samples=6, workers=1), check_exact=True)


def test_a_change_to_any_input_makes_earlier_runs_stale(site, tmp_path, ran, monkeypatch):
    edits = [
        lambda: None,
        lambda: (tmp_path / "load.csv").write_text(LOAD + "4,0\n"),
        lambda: site.write_text(site.read_text().replace("20.0", "21.0")),
        lambda: monkeypatch.setattr(job, "code_digest", lambda: "another release"),
    ]
    for count, edit in enumerate(edits, start=1):
        edit()
        sweep(site, samples=1, out=tmp_path / "out", workers=1)
        assert len(ran) == count


def test_a_worker_with_other_code_refuses(site, monkeypatch):
    packed = job.Packer().job(site, {})
    monkeypatch.setattr(job, "code_digest", lambda: "another release")
    assert "another version" in job.execute(packed).error


def test_draws_follow_their_distributions_and_keep_their_values():
    vary = parse_vary(["a=uniform(2, 3)", "b=loguniform(0.1,10)", "c=normal(5,2)"])
    drawn = pd.DataFrame(combinations(vary, 2000, 7, own_seed=False))
    standard = (drawn["a"] - 2, (np.log10(drawn["b"]) + 1) / 2, stats.norm.cdf((drawn["c"] - 5) / 2))
    assert all(stats.kstest(values, "uniform").pvalue > 0.001 for values in standard)
    assert abs(np.corrcoef(standard) - np.eye(3)).max() < 0.1
    fewer = combinations({"c": vary["c"], "grid": [0, 1]}, 3, 7, own_seed=False)
    assert [(p["c"], p["plant.seed"]) for p in fewer] == 2 * list(zip(drawn["c"], (7, 8, 9), strict=False))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1, 2.5,true,none", [1, 2.5, True, None]),
        ("1..3,7", [1, 2, 3, 7]),
        ("[0.5,0.5],[0.7, 0.3]", [[0.5, 0.5], [0.7, 0.3]]),
        ("nmc,\"a,]\",'b'", ["nmc", "a,]", "b"]),
        ("{soh=0.8,soc=0.5}", [{"soh": 0.8, "soc": 0.5}]),
    ],
)
def test_values_are_split_outside_brackets_and_quotes(text, values):
    assert parse_vary([f"key={text}"]) == {"key": values}


@pytest.mark.parametrize("option", ["key", "key=", "=1", "k=1,,2", "k=3..1", "k=uniform(2,1)", "k=normal(1)"])
def test_a_bad_vary_option_is_refused(option):
    with pytest.raises(InputError, match="--vary"):
        parse_vary([option])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": {"control.switching_wieght": [1, 2]}}, "did you mean 'switching_weight'"),
        ({"vary": {"controller": ["mcp"]}}, "did you mean 'mpc'"),
        ({"vary": {"load.scale": 2}}, "give a list"),
        ({"vary": {"load.scale": stats.norm()}}, "number of samples"),
        ({"vary": {"load.scale": [1]}, "overrides": {"load.scale": 2}}, "both set and varied"),
        ({"vary": {"plant.seed": range(1000), "load.scale": range(1000)}}, "limit is 100,000"),
        ({"samples": 2, "overrides": {"plant.seed": 1}}, "all be alike"),
        ({}, "nothing is varied"),
        ({"samples": 0}, "samples must be"),
        ({"samples": 1, "workers": 0}, "workers must be"),
        ({"samples": 1, "workers": 2, "scheduler": "tcp://127.0.0.1:8786"}, "not both"),
    ],
)
def test_bad_input_is_refused_before_any_run(site, ran, arguments, message):
    with pytest.raises(InputError, match=message):
        sweep(site, **arguments)
    assert ran == []


def test_a_scheduler_that_is_not_there_is_one_line(site, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            sweep(site, samples=1, scheduler=address)
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(InputError, match=r"pip install 'multipack\[studies\]'"):
            sweep(site, samples=1, scheduler=address)


def test_the_command_writes_a_table_that_is_safe_in_a_spreadsheet(site, tmp_path):
    options = ["--vary", "packs.0.name='=1+1',x", "--vary", "load.scale=-0.5", "--workers", "1", "--json"]
    printed = CliRunner().invoke(app, ["sweep", str(site), *options, "--out", str(tmp_path / "out")])
    assert [row["packs.0.name"] for row in json.loads(printed.stdout)["rows"]] == ["=1+1", "x"]
    table = pd.read_csv(tmp_path / "out" / "results.csv")
    assert table[["packs.0.name", "load.scale"]].to_numpy().tolist() == [["'=1+1", -0.5], ["x", -0.5]]
    then = pd.read_csv(SAMPLES / "results.csv")
    assert set(then.columns) - {"plant.seed"} <= set(table.columns)


def test_the_sample_journal_still_opens():
    figures = Journal(SAMPLES).figures.values()
    assert [run["end_reason"] for run in figures] == ["load finished"] * 2
