"""`run` and `examples`, as a user meets them."""

import itertools
import json
import re
import signal

import pandas as pd
import pytest

from multipack.models.compiled.stage import in_python
from multipack.scenarios.simulation.parallel import ParallelSystem

SHORT = ("--set", "load.duration_s=15")
CONTRACT = {
    "end_reason", "duration_s", "energy_out_wh", "voltage_rms_error_v", "current_rms_error_a",
    "switches_per_module_s", "soc_spread", "limit_violations",
}  # fmt: skip


def test_an_example_is_printed_saved_and_run_from_a_file_to_a_report(multipack, tmp_path):
    assert "second-life" in multipack("examples")[1]
    (tmp_path / "site").mkdir()
    text = multipack("examples", "two-packs")[1]
    text = re.sub(r"steps = \[.*?\n\]", 'file = "load.csv"', text, flags=re.DOTALL)
    (tmp_path / "site" / "mine.toml").write_text(text)
    (tmp_path / "site" / "load.csv").write_text("time_s,current_a\n0,0\n1,100\n2,100\n")
    status, out, _ = multipack("run", "site/mine.toml", "--out", "out", "--json")
    summary = json.loads(out)
    assert (status, summary["duration_s"], summary["end_reason"]) == (0, 2, "load finished")
    assert summary.keys() >= CONTRACT
    assert summary["energy_out_wh"] == pytest.approx(150 * 720 / 3600, rel=0.005)
    assert json.loads((tmp_path / "out" / "summary.json").read_text()) == summary
    rows = pd.read_csv(tmp_path / "out" / "timeseries.csv")
    assert len(rows) == 200
    assert (rows.a_current_a + rows.b_current_a - rows.load_current_a).abs().max() < 1e-5
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "report.html",
        "summary.json",
        "timeseries.csv",
    ]


def test_without_out_each_run_gets_a_folder_of_its_own(multipack):
    assert "results/two-packs/report.html" in multipack("run", "two-packs", *SHORT)[1]
    assert "results/two-packs-2/report.html" in multipack("run", "two-packs", *SHORT)[1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["two-pack"], "did you mean 'two-packs'"),
        (["."], "cannot be read"),
        (["two-packs", "--set", "load.file=gone.csv"], "gone.csv"),
        (["two-packs", "--set", "control.perod_s=1"], "did you mean 'period_s'"),
        (["two-packs", "--set", "period"], "KEY=VALUE"),
        (["two-packs", "--set", "packs.c.cell=lfp"], "no item 'c'"),
        (["two-packs", "--set", "link.voltage_v.x=1"], "link.voltage_v.x"),
        (["two-packs", "--controller", "pid"], "'pid'"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_earlier_results(multipack, tmp_path, arguments, words):
    (tmp_path / "summary.json").write_text("earlier")
    status, out, errors = multipack("run", *arguments, "--out", ".", "--json")
    assert (status, out, errors.count("\n")) == (2, "", 1)
    assert words in errors
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_folder_that_cannot_be_made_is_refused_before_the_run(multipack, tmp_path):
    (tmp_path / "file").touch()
    status, _, errors = multipack("run", "two-packs", "--out", "file/out")
    assert status == 2
    assert "file/out" in errors


def test_ctrl_c_keeps_the_results_so_far(multipack, monkeypatch, tmp_path):
    advance, periods = ParallelSystem.advance, itertools.count(1)

    def interrupted(system):
        in_python(lambda: next(periods) == 300 and signal.raise_signal(signal.SIGINT))()
        advance(system)

    monkeypatch.setattr(ParallelSystem, "advance", interrupted)
    status, out, _ = multipack("run", "two-packs", "--out", "out", "--json")
    summary = json.loads(out)
    assert (status, summary["end_reason"]) == (130, "interrupted")
    assert 3 <= summary["duration_s"] <= 6  # the batch of periods in hand is finished
    assert len(pd.read_csv(tmp_path / "out" / "timeseries.csv")) == round(100 * summary["duration_s"])


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("home", "did you mean 'home.toml'"),
        ("hom.toml", "did you mean 'home.toml'"),
        ("meter.csv", "load.file"),
    ],
)
def test_a_wrong_name_for_a_scenario_is_put_right(multipack, tmp_path, name, words):
    for file in ("home.toml", "meter.csv"):
        (tmp_path / file).touch()
    status, _, error = multipack("run", name)
    assert status == 2 and words in error
