"""The closed loop, judged on the plant's truth."""

import numpy as np
import pytest

from multipack.models import InputError
from multipack.scenarios import run
from multipack.scenarios.runner import ClosedLoop
from tests.support.sites import pack, scenario, steps

WORN = {"packs": {"b": {"soh": 0.85}}}
OTHER = [(16, 12), (2, 7), (2, 4), (2, 2), (2, 1)]


def tail_mean(result, column, rows=100):
    return result.timeseries[column].iloc[-rows:].mean()


def assert_within(summary, voltage_v, current_a):
    assert summary["end_reason"] == "load finished"
    assert summary["voltage_rms_error_v"] <= voltage_v
    assert summary["current_rms_error_a"] <= current_a
    assert summary["switches_per_module_s"] <= 0.5
    assert summary["limit_violations"] == summary["faults"] == 0


def test_two_packs_of_unequal_age_hold_all_of_the_wltc(shared):
    load = {"file": str(shared / "cycles" / "wltc_class3b.csv")}
    summary = run(scenario(load, plant=WORN, setpoint={"shares": [0.55, 0.45]})).summary
    assert summary["duration_s"] == 1800
    assert_within(summary, 0.45, 0.7)


def test_three_packs_of_another_layout_need_no_tuning_and_beat_the_threshold_rule():
    packs = [pack(name, OTHER) for name in "abc"]
    site = scenario(
        {"cycle": "nedc", "duration_s": 100.0, "scale": 5.0},
        packs=packs, link={"voltage_v": 650.0}, plant=WORN, setpoint={"shares": [0.4, 0.25, 0.35]},
    )  # fmt: skip
    ours, rule = run(site).summary, run(site, "threshold").summary
    assert_within(ours, 0.8, 2.0)
    assert_within(rule, 2.0, 15.0)  # about what one cell's resolution allows
    assert ours["current_rms_error_a"] < rule["current_rms_error_a"] / 2


@pytest.mark.parametrize(
    ("asked", "load_a", "expected_a"),
    [
        ({"shares": [1.2, -0.2]}, 100, (120, -20)),
        ({"currents_a": [30.0, -30.0]}, 0, (30, -30)),
        ({"currents_a": [30.0, 10.0]}, 60, (40, 20)),
        ({"shares": [0.55, 0.45]}, 0, (0, 0)),
        ({"shares": [0.9, 0.1]}, 600, (392, 208)),  # pack a is at its rating, and b takes the rest
    ],
)
def test_currents_follow_shares_and_absolute_targets(asked, load_a, expected_a):
    result = run(
        scenario(steps(*[(0.01, load_a * n / 200) for n in range(200)], (3, load_a)), setpoint=asked)
    )
    assert [tail_mean(result, f"{name}_current_a") for name in "ab"] == pytest.approx(expected_a, abs=1.5)
    assert tail_mean(result, "link_voltage_v") == pytest.approx(720, abs=1.5)
    assert result.summary["limit_violations"] == 0


def test_at_zero_load_the_modules_come_to_rest():
    states = run(scenario(steps((30, 0)))).modules.query("time_s > 5").state
    assert np.mean(states % 1 != 0) < 0.005


@pytest.mark.parametrize("period_s", [0.001, 0.1, 10.0])
def test_any_period_works_with_default_weights(period_s):
    result = run(scenario(steps((200 * period_s, 40)), control={"period_s": period_s}, plant=WORN))
    assert tail_mean(result, "link_voltage_v") == pytest.approx(720, abs=1.5)
    assert (result.timeseries.a_current_a - result.timeseries.a_target_a).iloc[-100:].abs().mean() < 2
    assert result.summary["limit_violations"] == 0


@pytest.mark.parametrize("delay", [0, 1, 3])
def test_a_preview_meets_a_step_on_time_whatever_the_delay(delay):
    def worst_v(preview):
        load = steps(*[(0.5, current_a) for current_a in (0, 200) * 6], preview=preview)
        rows = run(scenario(load, plant={"delay_periods": delay})).timeseries
        return (rows.link_voltage_v[rows.time_s > 4] - 720).abs().max()

    assert worst_v(True) < 3 < 9 < worst_v(False)


@pytest.mark.parametrize("stages", [1, 2, 3, 4, 8])
def test_a_preview_halves_the_links_error_at_any_number_of_stages(stages):
    def error_v(preview):
        load = steps(*zip(np.linspace(0.1, 0.7, 12), [0, 200, 60, -80] * 3, strict=True), preview=preview)
        return run(scenario(load, control={"stages": stages})).summary["voltage_rms_error_v"]

    assert error_v(True) < error_v(False) / 2


def test_without_a_preview_the_number_of_stages_changes_nothing():
    load = steps((1, 0), (1, 150), (1, -40))
    one, eight = (run(scenario(load, control={"stages": stages})).timeseries for stages in (1, 8))
    np.testing.assert_allclose(one, eight, rtol=1e-9)


def test_no_module_switches_again_within_its_dwell_time():
    loop = ClosedLoop(
        scenario(steps(*[(0.13, 40 * (n % 4)) for n in range(40)]), control={"min_dwell_s": 0.3})
    )
    states = np.array([loop.system.plant.states.copy() for _ in loop.periods()])
    gaps = np.concatenate([np.diff(np.flatnonzero(np.diff(module))) for module in states.T])
    assert len(gaps) > 20
    assert gaps.min() >= 30


def test_the_link_is_energised_and_taken_down_along_a_ramp():
    result = run("precharge")
    link_v = result.timeseries.set_index("time_s").link_voltage_v
    assert link_v[1.5:3.4].sub(720).abs().median() < 1.5
    assert link_v.iloc[[0, -1]].abs().max() < 0.1
    surge_ohm = np.sqrt(2.5e-6 / 0.002)  # each step rings the capacitor through at least this
    assert link_v.diff().abs().max() / (surge_ohm + 0.05) < 600
    assert result.summary["limit_violations"] == 0


def test_the_outer_loop_balances_within_groups_between_groups_and_between_packs():
    plant = {
        "soc_spread": 0.08,
        "capacity_spread": 0.1,
        "packs": {"a": {"soc": 0.85}, "b": {"soc": 0.65, "soh": 0.8}},
    }
    site = scenario(steps((2e4, 150)), link={"voltage_v": 600.0}, plant=plant, control={"period_s": 1.0})
    result = run(site)
    summary, soc = result.summary, result.modules.groupby("time_s").soc
    assert summary["end_reason"] == "empty"
    assert (soc.max() - soc.min()).iloc[0] > 0.3
    assert summary["soc_spread"] < 0.03
    assert summary["stored_end_wh"] < 0.02 * summary["stored_start_wh"]
    assert summary["limit_violations"] == 0
    assert run(site, "fixed").summary["energy_out_wh"] < 0.9 * summary["energy_out_wh"]


def test_the_temperature_weight_moves_work_away_from_a_warm_pack():
    def share_of_warm(weight):
        plant = {"soc_spread": 0.0, "packs": {"b": {"ambient_c": 45.0}}}
        control = {"period_s": 0.1, "temperature_weight": weight}
        return tail_mean(run(scenario(steps((120, 250)), plant=plant, control=control)), "b_current_a") / 250

    assert share_of_warm(5.0) < share_of_warm(0.0) - 0.05


def test_a_full_bridge_charges_a_low_module_while_its_pack_discharges():
    packs = [pack("a", bridge="full"), pack("b")]
    loop = ClosedLoop(
        scenario(steps((60, 100)), packs=packs, link={"voltage_v": 600.0}, control={"period_s": 0.05})
    )
    loop.system.plant.circuits["soc"][0] = 0.3
    loop.system.plant.refresh()
    assert loop.run().summary["voltage_rms_error_v"] < 1.5
    assert loop.system.plant.circuits["soc"][0] > 0.305


@pytest.mark.parametrize(
    ("load_a", "soc", "reason"), [(2000, 0.7, "overload"), (300, 0.12, "empty"), (-200, 0.95, "full")]
)
def test_a_load_that_cannot_be_carried_ends_the_run_with_no_limit_broken(load_a, soc, reason):
    plant = {"soc": soc, "soc_spread": 0.02}
    load = steps((1, 10), (900, load_a)) | {"lag_s": 0.3}  # the quickest inverter that the limits allow for
    site = scenario(load, link={"voltage_v": 650.0}, plant=plant, control={"period_s": 0.1})
    summary = run(site).summary
    assert (summary["end_reason"], summary["limit_violations"]) == (reason, 0)


def test_the_soc_window_is_kept():
    control = {"period_s": 0.5, "min_soc": 0.6}
    result = run(
        scenario(steps((3600, 150)), link={"voltage_v": 600.0}, control=control, plant={"soc": 0.72})
    )
    assert result.summary["end_reason"] == "empty"
    assert 0.595 < result.modules.soc.min() < 0.62


def test_packs_too_empty_for_the_link_are_bad_input():
    with pytest.raises(InputError, match=r"cannot reach 720 V: at its starting SoC"):
        run(scenario(steps((1, 0)), packs=[pack("a", [(12, 15)])], plant={"soc": 0.3}))


def test_scip_can_run_the_loop():
    packs = [pack(name, [(2, 4), (1, 2), (2, 1)]) for name in "ab"]
    control = {"solver": "scip", "stages": 2, "period_s": 0.5}
    result = run(scenario(steps((2, 20)), packs=packs, link={"voltage_v": 31.0}, control=control))
    assert result.summary["voltage_rms_error_v"] < 1.9
    assert result.summary["faults"] == result.summary["out_of_budget_periods"] == 0


def test_a_long_series_is_thinned_and_keeps_its_peaks(monkeypatch):
    site = scenario(steps((4.03, 0), (0.01, 300), (6, 0)))
    whole = run(site).timeseries
    monkeypatch.setattr("multipack.scenarios.results.series._MOST_ROWS", 100)
    thinned = run(site)
    assert 50 <= len(thinned.timeseries) <= 100
    assert thinned.timeseries.merge(whole).shape == thinned.timeseries.shape
    assert thinned._data.series.arrays()[1][:, 1].min() == pytest.approx(whole.link_voltage_v.min())


@pytest.mark.parametrize("period_s", [0.1, 2.0])
def test_a_charger_that_jumps_to_the_stated_limit_trips_nothing(period_s):
    load = steps((150 * period_s, -600), at_limit="curtail")
    link = {"voltage_v": 650.0, "max_voltage_v": 770.0}
    summary = run(scenario(load, link=link, plant={"soc": 0.85}, control={"period_s": period_s})).summary
    assert summary["violations_by_limit"]["link_voltage"] == summary["fallback_periods"] == 0
    assert summary["energy_out_wh"] < -150 * period_s * 100 * 600 / 3600  # at least 100 A
