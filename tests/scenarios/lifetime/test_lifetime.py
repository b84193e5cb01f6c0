"""The duty-averaged mode, against closed forms and the switched simulation."""

import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from benchmarks.averaged import both
from benchmarks.lifetime import study
from benchmarks.sites import SITES, site_scenario
from multipack.models import InputError
from multipack.models.units import YEAR_S
from multipack.scenarios import Scenario, run, sweep
from multipack.scenarios.cli import app
from multipack.scenarios.lifetime.averaged import AveragedSite
from multipack.scenarios.loads import build_load
from multipack.scenarios.runner import prepare
from tests.support.sites import steps

EVEN = {
    f"plant.{key}": 0.0
    for key in ("ageing_spread", "capacity_spread", "soc_spread", "cooling_spread", "ambient_rise_c")
}
STORED = EVEN | {"load.steps": [{"duration_s": 60, "power_w": 0}], "lifetime.charge_to_soc": 0.0}
BRIEF = {"lifetime.years": 0.02}


def life(controller="mpc", **changes):
    return run("lifetime", controller, overrides=changes).summary


def calendar_stress(voltage_v, kelvin):
    return (7.543 * voltage_v - 23.75) * 1e6 * np.exp(-6976 / kelvin)


@pytest.mark.parametrize(("controller", "soh", "scale"), [("mpc", 1, 1), ("fixed", 1, 2), ("fixed", 0.85, 1)])
def test_a_stored_battery_lasts_as_the_closed_form_says(controller, soh, scale):
    changes = {"plant.soc": 0.807, "plant.ambient_c": 45, "plant.soh": soh, "lifetime.calendar_scale": scale}
    summary = life(controller, **STORED, **changes)
    days = (np.array([1 - soh, 0.3]) / (scale * calendar_stress(3.972, 318.15))) ** (4 / 3)
    assert (summary["end_reason"], summary["lowest_soh"]) == ("worn out", pytest.approx(0.7))
    assert summary["life_years"] == pytest.approx(np.ptp(days) / 365.25, rel=1e-6)


def test_skipping_ahead_gives_the_life_that_simulating_every_duty_does(monkeypatch):
    quick = {"lifetime.cycle_scale": 2.5, "plant.seed": 3}
    skipped = life("fixed", **quick)
    monkeypatch.setattr("multipack.scenarios.lifetime.life.SKIP_SOH", 0.0)
    assert skipped["duties"] > 200
    assert skipped["life_years"] == pytest.approx(life("fixed", **quick)["life_years"], rel=0.015)


def test_full_h_outlasts_the_baselines_and_serves_the_same_duty():
    quick = {"lifetime.end_soh": 0.85, "plant.seed": 2}
    full, soc_only, fixed = (life(controller, **quick) for controller in ("mpc", "soc-only", "fixed"))
    assert full["life_years"] > 1.15 * max(soc_only["life_years"], fixed["life_years"])
    assert full["soh_spread"] < 0.7 * soc_only["soh_spread"]
    for summary in (full, soc_only, fixed):
        assert summary["life_years"] < summary["bound_years"] == full["bound_years"]
        assert (summary["end_soh"], summary["end_rule"]) == (0.85, "worn out or duty not met")
        assert summary["served_wh"] == pytest.approx(75_000 * summary["duties"], rel=1e-6)
        assert all("assumed" in note for note in summary["notes"])
        assert summary["duties"] == pytest.approx(summary["life_years"] * 365.25)
        assert -summary["energy_out_wh"] == pytest.approx(summary["loss_wh"], rel=0.02)  # it ends as it began


@pytest.mark.parametrize(("site", "duties"), [("design-3", 1), ("vehicle-modules", 24)])
def test_the_averaged_mode_matches_the_switched_loop_held_and_in_a_band(site, duties):
    switched, averaged = both(site_scenario(site, period_s=10.0, seed=5), duties)
    throughput, duty, warming, fade, losses, link, usable, left = (
        (switched[k], averaged[k]) for k in switched
    )
    assert np.corrcoef(*throughput)[0, 1] > 0.9
    for pair, share in ((throughput, 0.02), (duty, 0.03), (warming, 0.05), (fade, 0.03), (losses, 0.05)):
        assert np.mean(pair[1]) == pytest.approx(np.mean(pair[0]), rel=share)
    assert link[1] == pytest.approx(link[0], rel=0.02)
    assert [usable[1], left[1]] == pytest.approx([usable[0], left[0]], abs=0.6)


@pytest.mark.parametrize("site", SITES)
def test_a_reference_site_lives_through_whole_cycles_within_its_window(site):
    scenario = Scenario.open(f"site-{site}", {"lifetime.years": 0.01, "lifetime.end_soh": 0.4})
    result, (low_v, high_v) = run(scenario), scenario.setpoint.band_v or [scenario.link.voltage_v] * 2
    assert (result.summary["end_reason"], result.summary["bound_years"]) == ("load finished", None)
    assert result.timeseries.link_voltage_v.between(0.99 * low_v, 1.01 * high_v).all()
    assert result.modules.lowest_soc.mean() < 0.02 and result.modules.highest_soc.mean() > 0.98


def test_an_end_soh_above_the_weakest_module_is_named():
    worn = {"plant.module_soh": [0.9] * 24 + [0.65] + [0.9] * 19, "lifetime.years": 0.01}
    words = "the weakest module (pack b, module 2) starts at an SoH of 0.650"
    with pytest.raises(
        InputError, match=f"{re.escape(words)}.*default.*set lifetime.end_soh well below 0.65"
    ):
        life(**worn, **{"lifetime.end_soh": None})
    own = life(**worn)
    assert own["life_years"] == 0 and own["notes"][0].startswith(words)
    assert "little life" in life(**worn, **{"lifetime.end_soh": 0.64})["notes"][0]
    assert life(**worn, **{"lifetime.end_soh": None, "control.end_soh": 0.5})["end_soh"] == 0.5


@pytest.mark.parametrize("key", [{"plant.soh_range": [0.85, 0.85]}, {"plant.soh_samples": [0.85]}])
def test_a_drawn_health_has_a_past_as_a_given_one_has(key):
    stored = STORED | {"plant.ambient_c": 45, "lifetime.end_soh": 0.83}
    assert life("fixed", **stored, **key)["years"] == life("fixed", **stored, **{"plant.soh": 0.85})["years"]


def test_steering_gains_in_a_band_and_costs_nothing_where_no_module_is_retired():
    def years(rule, controller, **changes):
        return run(study("vehicle-modules", "partial", rule, 7, changes), controller).summary["years"]

    assert years("worn-out", "mpc") > 1.2 * years("worn-out", "soc-only")
    heavy = {"load.scale": 1.55}
    assert years("duty", "mpc", **heavy) == pytest.approx(years("duty", "soc-only", **heavy), rel=0.02)


@pytest.mark.parametrize("load", [{"cycle": "nedc", "scale": 6.0}, steps((50, 80), (9000, 0), (700, -30))])
def test_steps_keep_a_loads_time_charge_and_heat(load):
    scenario = Scenario.open("lifetime", {"load": load})
    load = build_load(scenario.load, scenario.folder)
    current_a, power_w = load.means(np.arange(load.duration_s + 1))
    load_a = current_a + power_w / 600
    seconds, current_a, power_w = np.vstack([step.parts for step in AveragedSite(scenario).duty(load)]).T
    parts_a = current_a + power_w / 600
    assert seconds.sum() == pytest.approx(load.duration_s)
    assert seconds @ parts_a.clip(min=0) == pytest.approx(load_a.clip(min=0).sum())
    assert seconds @ parts_a.clip(max=0) == pytest.approx(load_a.clip(max=0).sum())
    assert seconds @ parts_a**2 == pytest.approx(load_a @ load_a, rel=0.05)


@pytest.mark.parametrize("controller", ["mpc", "fixed"])
def test_a_duty_that_outgrows_the_battery_ends_its_service_or_is_curtailed(controller):
    heavy = {"load.scale": 1.7, "lifetime.cycle_scale": 3, "lifetime.years": 0.03}
    ended = life(controller, **heavy)
    assert ended["end_reason"] == "duty not met"
    assert 0.92 < ended["mean_soh"] < 0.97  # new, it holds 140 kWh at 0.8, and the duty takes 131 with losses
    result = run("lifetime", controller, overrides=heavy | {"load.at_limit": "curtail"})
    summary = result.summary
    assert (summary["end_reason"], summary["life_years"]) == ("load finished", None)
    assert summary["unserved_wh"] > 0.002 * 127_500  # what ended the service above
    assert summary["served_wh"] + summary["unserved_wh"] == pytest.approx(
        127_500 * summary["duties"], rel=1e-3
    )
    assert 0 < result.modules.lowest_soc.min() < 0.02


def test_a_duty_that_only_drains_the_battery_is_noted():
    summary = life("fixed", **{"load.scale": 0.02, "lifetime.charge_to_soc": 0.0, "lifetime.years": 1})
    assert "does not end at the SoC that it began with" in summary["notes"][0]


def test_given_shares_are_kept():
    rows = run("lifetime", overrides=BRIEF | {"setpoint.shares": [0.6, 0.4]}).timeseries
    assert (rows.a_current_a / rows.load_current_a).to_numpy() == pytest.approx(0.6, abs=0.005)
    assert rows.link_voltage_v.to_numpy() == pytest.approx(600, abs=1)


def test_a_load_that_feeds_itself_is_not_recharged():
    held = run("grid-frequency", overrides={"lifetime.years": 0.01, "lifetime.every_s": 1, "plant.soc": 0.8})
    last = held.modules.groupby(["pack", "module"]).last()
    assert 0.25 < last.lowest_soc.mean() < last.highest_soc.mean() < 0.7
    home = run("household", overrides={"lifetime.years": 0.01})
    assert home.modules.lowest_soc.min() == pytest.approx(0.105, abs=0.003)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"cells.sheet.chemistry": "nca"}, "no ageing model for nca cells; set the key to nmc or lfp"),
        ({"events": [{"time_s": 1.0, "voltage_v": 500.0}]}, r"events: a scenario with \[lifetime\] cannot"),
        ({"setpoint.shares": [1.2, -0.2]}, "shares of 0 or more"),
        ({"setpoint.currents_a": [5.0, -5.0]}, "takes only a voltage_v above 0 or a band_v"),
        ({"load.at_limit": "ignore"}, "keeps all limits"),
        ({"control.max_soc": 0.7}, "charge_to_soc: 0.8 is outside the SoC window"),
        ({"load.repeat": 2000}, "at most 366 days"),
        ({"load.scale": 1e9}, "at most 2000 cycles"),
        ({"lifetime.end_sohh": 0.8}, "did you mean 'end_soh'"),
    ],
)
def test_what_the_mode_would_ignore_is_refused(changes, words):
    with pytest.raises(InputError, match=f"^lifetime: .*{words}"):
        life(**changes)


def test_an_interrupt_keeps_the_years_so_far():
    def progress(done_s, total_s):
        if done_s > YEAR_S / 50:
            raise KeyboardInterrupt

    summary = prepare(Scenario.open("lifetime"), "fixed").run(progress).summary
    assert (summary["end_reason"], summary["life_years"]) == ("interrupted", None)
    assert 0.02 < summary["years"] < 0.05


def test_compare_writes_the_three_files_for_each_controller(tmp_path):
    arguments = ["compare", "lifetime", "--set", "lifetime.end_soh=0.96", "--json", "--out", str(tmp_path)]
    summaries = json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)
    assert list(summaries) == ["mpc", "soc-only", "fixed"]
    for name, summary in summaries.items():
        rows = pd.read_csv(tmp_path / name / "timeseries.csv")
        assert json.loads((tmp_path / name / "summary.json").read_text()) == summary
        assert (rows.time_s.iloc[-1], rows.lowest_soh.iloc[-1]) == pytest.approx(
            (summary["duration_s"], 0.96)
        )
        assert "Time (days)" in (tmp_path / name / "report.html").read_text(encoding="utf-8")


def test_a_sweep_over_seeds_gives_each_ones_own_life(tmp_path):
    quick = {"lifetime.end_soh": 0.95}
    vary = {"plant.seed": [4, 5], "controller": ["soc-only"]}
    table = sweep("lifetime", vary=vary, overrides=quick, out=tmp_path, workers=1)
    assert (
        table.life_years[0] != table.life_years[1] == life("soc-only", **quick, **{"plant.seed": 5})["years"]
    )


def test_other_runs_import_none_of_it():
    code = "import sys, multipack.scenarios.runner; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "lifetime" not in modules
    assert "ageing" not in modules
