"""A user's own controller in `run`, `compare` and `sweep`."""

import contextlib
import dataclasses
import json
import math
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from multipack.models import InputError, Site
from multipack.scenarios import run, sweep
from multipack.scenarios.studies.job import Packer
from multipack.scenarios.studies.local import LocalCores
from multipack.supervisor import Supervisor
from tests.support import ROOT
from tests.support.small_site import write_scenario

MANUAL = (ROOT / "docs/how-to/compare-and-tune.md").read_text()
EXAMPLE = re.search(r"Save this as `mine.py`.*\n\n```python\n([^`]*)", MANUAL)[1]
HOLD = "class Hold:\n def __init__(s, site): pass\n def step(s, m, _): return [p.config for p in m.packs]\n"
TIMINGS = ("step_median_s", "step_p99_s", "step_max_s", "real_time_factor")
FAULTS = [
    {"time_s": 0.5, "kind": "module_failed", "pack": "a", "module": 1},
    {"time_s": 1.5, "kind": "pack_silent", "pack": "b"},
]


@pytest.fixture
def small(tmp_path):
    return write_scenario(tmp_path)


def returning(value):
    """A controller that returns `value(measurement, decision)`, given the supervisor's own decision."""

    class Mine:
        def __init__(self, site):
            self.supervisor = Supervisor(site)

        def step(self, measurement, setpoint):
            return value(measurement, self.supervisor.step(measurement, setpoint))

    return Mine


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"events": FAULTS, "plant.sensors.preset": "field", "load.at_limit": "curtail", "load.preview": True},
    ],
)
def test_the_supervisor_as_a_users_controller_gives_the_built_in_run_bit_for_bit(small, overrides):
    own, built_in = (run(small, controller, overrides=overrides) for controller in (Supervisor, "mpc"))
    assert own.timeseries.equals(built_in.timeseries)
    assert own.events == built_in.events and bool(own.events) == bool(overrides)
    same = own.summary.keys() - {"controller", "notes", *TIMINGS}
    assert {key: own.summary[key] for key in same} == {key: built_in.summary[key] for key in same}
    assert own.summary["controller"] == "Supervisor"


def test_it_is_given_the_site_and_none_of_the_plants_truth(small):
    sites = []
    run(small, lambda site: sites.append(site) or Supervisor(site), overrides={"plant.soh": 0.7})
    assert [type(site) for site in sites] == [Site]
    assert sites[0] == Site.from_file(small)


def test_no_guard_corrects_its_configs_and_the_judge_counts_them(small):
    all_in = returning(lambda measurement, _: np.ones((2, 8)))
    summary = run(small, all_in, overrides={"load.at_limit": "ignore"}).summary
    # 18 cells of about 3.9 V are far above the link's 56 V, in every period.
    assert summary["violations_by_limit"]["link_voltage"] == 30
    assert summary["excess_by_limit"]["link_voltage"] == pytest.approx(18 * 3.9 - 56, abs=2)


def test_a_decisions_own_limit_is_what_the_load_is_told(small):
    capped = returning(
        lambda _, own: dataclasses.replace(own, discharge_limit_a=7.0, charge_limit_a=math.inf)
    )
    result = run(small, capped, overrides={"load.at_limit": "curtail"})
    assert result.timeseries["load_current_a"].max() == pytest.approx(7.0)
    assert result.timeseries["load_current_a"].min() < -7


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (None, "a Decision, or a list with one config for each pack; got None"),
        ("11", "one config for each pack; got '11'"),
        ({"a": [1] * 8, "b": [1] * 8}, "a list with one config"),
        (np.array(1), "a list with one config"),
        ([1] * 8, "so 2 of them; got 8"),
        ([1, 0], "pack 'a' needs a list of 8 states, one for each module; got 1"),
        ([[1] * 8, [1] * 7], "pack 'b' needs a list of 8 states, one for each module; got 7"),
        ([[1] * 8, None], "pack 'b' needs a list of 8 states"),
        ([[1] * 8, ["1"] * 8], "pack 'b' needs a list of 8 states"),
        ([[1] * 8, [1, [1]] * 4], "pack 'b' needs a list of 8 states"),
        (
            [[1] * 8, [1, 1, 0.5, *[1] * 5]],
            r"pack 'b', module 2: its state must be 1 \(inserted\) or 0.*got 0.5",
        ),
        ([[-1] * 8] * 2, "module 0: .* got -1"),
        ([[257] * 8] * 2, "got 257"),
        ([[math.nan] * 8] * 2, "got nan"),
    ],
)
def test_wrong_configs_are_refused_with_the_time_and_what_was_expected(small, value, words):
    mine = returning(lambda measurement, own: value if measurement.time_s > 0.15 else own)
    with pytest.raises(InputError, match=f"^Mine.step, at 0.2 s: .*{words}"):
        run(small, mine)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("enabled", True),
        ("status", "fine"),
        ("discharge_limit_a", math.nan),
        ("charge_limit_a", -1.0),
        ("target_currents_a", [1.0]),
        ("sub_cells", [1, 0]),
        ("events", None),
    ],
)
def test_a_wrong_field_of_a_decision_is_named(small, field, value):
    with pytest.raises(InputError, match=f"^Mine.step, at 0 s: {field} "):
        run(small, returning(lambda _, own: dataclasses.replace(own, **{field: value})))


def test_its_own_exception_comes_through_with_the_time(small):
    with pytest.raises(ZeroDivisionError) as caught:
        run(small, returning(lambda *_: 1 / 0))
    assert caught.value.__notes__ == ["Mine.step raised this at 0 s of the run."]


def test_an_exit_in_it_is_an_error_and_what_it_prints_stays_out_of_the_json(multipack, small):
    with pytest.raises(InputError, match=r"Mine.step called sys.exit\(0\)"):
        run(small, returning(lambda *_: sys.exit(0)))
    Path("loud.py").write_text(HOLD.replace("pass", "print('made')") + "print('read')\n")
    _, out, error = multipack("run", str(small), "--controller", "loud.py:Hold", "--json")
    assert json.loads(out)["controller"] == "Hold" and error.split() == ["read", "made"]


def test_what_is_no_controller_is_refused_before_the_run(small):
    class NoStep:
        def __init__(self, site):
            pass

    class NoSetpoint(NoStep):
        def step(self, measurement):
            pass

    class NoSite:
        pass

    for controller, words in [
        (NoStep, "has no method step"),
        (NoSetpoint, "called with measurement and setpoint, but takes measurement"),
        (NoSite, "called with site, but takes nothing"),
        (NoSetpoint(None), "give the class NoSetpoint itself"),
        (3, "got 3"),
    ]:
        with pytest.raises(InputError, match=words):
            run(small, controller)
    for example, table in (("lifetime", "lifetime"), ("dcdc-balancer", "balancer")):
        with pytest.raises(InputError, match=rf"remove \[{table}\]"):
            run(example, Supervisor)


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ("hold.py", "write it as FILE.py:CLASS"),
        ("hold:Hold", "write it as FILE.py:CLASS"),
        ("gone.py:Hold", "gone.py: "),
        ("hold.py:Hol", "has no class 'Hol'; choose from Hold"),
        ("broken.py:Hold", "not valid Python"),
        ("mcp", "did you mean 'mpc'"),
    ],
)
def test_a_wrong_flag_gets_one_line(multipack, small, choice, words):
    Path("hold.py").write_text(HOLD)
    Path("broken.py").write_text("class Hold(\n")
    status, _, error = multipack("run", str(small), "--controller", choice)
    assert (status, error.count("\n")) == (2, 1) and words in error


def test_the_manuals_example_has_twenty_lines_and_empties_all_modules_together(multipack):
    assert len(EXAMPLE.splitlines()) <= 20
    Path("mine.py").write_text(EXAMPLE)
    arguments = ("site-home", "--controller", "mine.py:Mine", "--set", "control.period_s=10", "--json")
    summary = json.loads(multipack("run", *arguments)[1])
    assert (summary["controller"], summary["end_reason"]) == ("Mine", "load finished")
    assert summary["usable_fraction"] > 0.95  # the weakest module has 0.8 of the health


def test_compare_puts_it_first_and_gives_it_a_folder(multipack, small):
    Path("hold.py").write_text(HOLD + "class Fixed(Hold): pass\n")
    flags = ("--controller", "hold.py:Hold", "--controller", "hold.py:Fixed", "--no-cycle", "--json")
    summaries = json.loads(multipack("compare", str(small), *flags)[1])
    assert list(summaries) == ["Hold", "Fixed-2", "mpc", "threshold", "fixed"]
    assert summaries["Hold"]["switches_per_module_s"] == 0 < summaries["mpc"]["switches_per_module_s"]


def test_a_sweeps_worker_runs_a_local_class_and_a_file_with_its_neighbour(small, tmp_path):
    (tmp_path / "beside_hold.py").write_text(HOLD)
    (tmp_path / "hold.py").write_text("from beside_hold import Hold\n")
    file = f"{tmp_path / 'hold.py'}:Hold"
    mine = returning(lambda _, own: own)
    table = sweep(small, {"controller": [mine, file, "mpc"]}, workers=1)
    assert list(table["controller"]) == ["Mine", "Hold", "mpc"]
    assert table["loss_wh"][0] == table["loss_wh"][2] != table["loss_wh"][1]

    # Another process has neither the class nor the file's module.
    jobs = [Packer().job(small, {"controller": each}) for each in (mine, file)]
    sys.path.remove(str(tmp_path))
    with contextlib.closing(LocalCores(1)) as pool:
        losses_wh = {job.key: outcome.figures["loss_wh"] for job, outcome in pool.run(jobs)}
    assert [losses_wh[job.key] for job in jobs] == list(table["loss_wh"][:2])


def test_a_sweep_does_not_take_an_earlier_run_of_it_as_done(multipack, small):
    Path("hold.py").write_text(HOLD + "Hold.step = lambda *_: eval(open('config').read())\n")
    arguments = (
        "sweep",
        str(small),
        "--controller",
        "hold.py:Hold",
        "--workers",
        "1",
        "--out",
        "o",
        "--json",
    )
    voltages_v = []
    for config in ([1, 1, 1, 1, 0, 0, 0, 0], [1, 1, 1, 1, 0, 0, 1, 0]):
        Path("config").write_text(str([config] * 2))
        voltages_v.append(json.loads(multipack(*arguments)[1])["rows"][0]["lowest_link_voltage_v"])
    assert voltages_v[1] / voltages_v[0] == pytest.approx(13 / 12, rel=0.01)
