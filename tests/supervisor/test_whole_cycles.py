"""The control law over whole cycles, on the plant's truth, with field sensors and a lagging inverter."""

import numpy as np
import pytest

from benchmarks.random_sites import random_site
from multipack.models import Site
from multipack.scenarios import Scenario, run
from multipack.supervisor import Setpoint, Supervisor
from tests.support.sites import pack, scenario, steps, tables

HELD, IN_A_BAND = ("design-3", "used-car-modules"), ("vehicle-modules", "home", "rack", "container")


def assert_unharmed(result):
    assert (result.summary["limit_violations"], result.summary["outside_window_s"], result.events) == (
        0,
        0,
        (),
    )


@pytest.mark.parametrize("site", HELD + IN_A_BAND)
def test_a_reference_site_uses_its_energy_within_its_limits(site):
    ours, rule = (
        run(f"site-{site}", controller, overrides={"control.period_s": 10.0, "plant.seed": 11})
        for controller in ("mpc", "threshold")
    )
    assert_unharmed(ours)
    assert_unharmed(rule)
    assert ours.summary["usable_fraction"] >= max(0.98, rule.summary["usable_fraction"] - 0.003)
    if site in HELD:
        for error in ("voltage_rms_error_v", "current_rms_error_a"):
            assert ours.summary[error] < rule.summary[error]
    else:
        assert ours.summary["switches_per_module_s"] <= 0.02


@pytest.mark.parametrize("seed", range(1000, 1008))
def test_a_random_site_keeps_its_window_and_its_ratings_or_says_why_it_cannot(seed):
    site = random_site(seed, period_s=10.0)
    result = run(site)
    if obstacles := Supervisor(site).obstacles(site.setpoint.setpoint()):
        assert set(obstacles) <= set(result.summary["notes"])
    else:
        assert_unharmed(result)
        assert result.summary["usable_fraction"] > 0.9


def obstacles(packs, setpoint=None, **link):
    return Supervisor(Site.from_dict(tables(packs=packs, link=link))).obstacles(setpoint)


def test_a_band_that_is_narrower_than_a_module_is_named_and_its_breach_is_an_event():
    packs, link = [pack("a", [(10, 12)])], {"voltage_v": 315.0, "max_voltage_v": 380.0}
    (reason,) = obstacles(packs, Setpoint(band_v=(300, 330)), **link)
    assert "cannot stay within the link's window of 300 to 330 V" in reason and "smaller modules" in reason
    assert not obstacles(packs, Setpoint(band_v=(280, 380)), **link)
    between_levels = {"soc": 0.8, "soc_spread": 0.0}  # six modules make 286 V, and seven 333 V
    site = scenario(
        steps((300, 0)), packs=packs, link=link, setpoint={"band_v": [300, 330]}, plant=between_levels,
        control={"period_s": 1.0},
    )  # fmt: skip
    result = run(site)
    assert reason in result.summary["notes"] and result.summary["outside_window_s"] > 290
    assert [event.kind for event in result.events] == ["link_outside_window"]


def test_packs_that_are_too_short_or_too_unlike_are_named():
    (short,) = obstacles([pack("a", [(100, 1)])], voltage_v=390.0, min_voltage_v=372.0)
    assert "cannot make 372 V below an SoC of 51%" in short  # 3.72 V a cell
    unlike = [pack("a", [(4, 48)]), pack("b", [(5, 37)])]
    (reason,) = obstacles(unlike, Setpoint(band_v=(250, 500)), voltage_v=400.0, max_voltage_v=500.0)
    assert "packs 'a' and 'b' cannot be matched" in reason


def lfp_site(count, groups, capacity_ah, link, band_v, **keys):
    cell = {"chemistry": "lfp", "capacity_ah": capacity_ah, **keys.pop("cell", {})}
    packs = [pack(name, groups) for name in "abcd"[:count]]
    return Scenario.from_dict(
        tables(cells={"sheet": cell}, packs=packs, link=link, setpoint={"band_v": band_v}, **keys)
    )


def test_a_rack_puts_in_another_module_before_it_leaves_its_window():
    result = run(lfp_site(
        4, [(9, 16)], 280.0, {"voltage_v": 360.0, "min_voltage_v": 300.0, "max_voltage_v": 420.0}, [300, 420],
        control={"period_s": 10.0}, plant={"soc": 0.95, "soc_spread": 0.02},
        load=steps((21_600, 130_000), key="power_w"),
    ))  # fmt: skip
    assert_unharmed(result)
    assert result.summary["end_reason"] == "empty" and result.modules.soc.min() < 0.02


def test_near_full_the_charge_limit_falls_and_the_link_does_not():
    result = run(lfp_site(
        2, [(22, 1)], 100.0, {"voltage_v": 51.0, "min_voltage_v": 46.0, "max_voltage_v": 58.0}, [46, 57],
        cell={"max_charge_a": 100.0, "max_discharge_a": 100.0}, control={"period_s": 0.25},
        plant={"soc": 0.93, "soc_spread": 0.05, "seed": 3}, load=steps((900, -80), at_limit="curtail"),
    ))  # fmt: skip
    assert_unharmed(result)
    assert result.summary["curtailed_wh"] > 0 and result.modules.soc.max() > 0.99


def test_the_level_in_a_band_changes_seldom_and_for_all_packs_in_one_command():
    rows = run("site-rack", overrides={"control.period_s": 5.0}).timeseries
    assert 2 <= (rows.link_voltage_v.diff().abs() > 25).sum() <= 12
    currents_a = rows[[f"{name}_current_a" for name in "abcd"]].to_numpy()
    assert np.ptp(currents_a, axis=1).max() < 280  # a module's difference would drive over 1000 A


def test_a_load_that_turns_back_toward_full_does_not_cost_the_link_its_tracking():
    load = steps(*[(400, 100), (300, -100)] * 2, at_limit="curtail", lag_s=0.5)
    plant = {"soc": 0.985, "soc_spread": 0.005, "capacity_spread": 0.1}
    result = run(scenario(load, link={"voltage_v": 600.0}, control={"period_s": 1.0}, plant=plant))
    assert_unharmed(result)
    assert result.summary["voltage_rms_error_v"] < 3 and result.summary["voltage_max_error_v"] < 12


def test_a_household_ends_its_day_balanced():
    result = run("household")
    assert_unharmed(result)
    assert result.summary["soc_spread"] < 0.06  # from 0.1, with 0.15 of the window still to go


def test_the_measured_household_ends_balanced(shared):
    files = {"load.file": "household_*.csv", "load.pv.file": "pv_*.csv"}
    keys = {key: str(next((shared / "stationary").glob(pattern))) for key, pattern in files.items()}
    result = run("household", overrides=keys)
    assert_unharmed(result)
    assert result.summary["soc_spread"] < 0.02


def test_the_demo_keeps_its_tracking():
    summary = run("two-packs").summary
    assert summary["voltage_rms_error_v"] <= 0.42 and summary["current_rms_error_a"] <= 0.5
