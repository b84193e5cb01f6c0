"""Moving targets, bands, chargers, and one pack charging another."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from multipack.scenarios import Scenario, run
from multipack.scenarios.definition.schedule import Schedule
from multipack.scenarios.runner import ClosedLoop
from multipack.supervisor import InputError, Setpoint, Supervisor
from tests.support.racks import Bench
from tests.support.sites import pack, scenario, steps


def test_a_ramp_is_a_straight_line_that_a_later_event_may_take_over():
    events = [
        {"time_s": 1, "voltage_v": 620.0, "ramp_s": 10},
        {"time_s": 3, "shares": [0.7, 0.3]},
        {"time_s": 6, "voltage_v": 700.0, "ramp_s": 3},
        {"time_s": 20, "band_v": [600, 700]},
        {"time_s": 21, "shares": [0.5, 0.5]},
    ]
    site = scenario(steps((10, 50)), events=events)
    schedule = Schedule(site, site.setpoint, site.events)
    times_s = np.arange(0, 12, 0.5)
    line_v = np.interp(times_s, [1, 6, 9], [720, 670, 700])
    assert [schedule.at(time_s).voltage_v for time_s in times_s] == pytest.approx(line_v)
    assert schedule.at(4).shares == (0.7, 0.3) and schedule.at(22).band_v == (600, 700)
    rows = run(site).timeseries
    assert (rows.link_voltage_v - np.interp(rows.time_s, [1, 6, 9], [720, 670, 700])).std() < 1.0


def test_an_event_keeps_packs_off_and_may_put_balance_first_in_the_band_that_there_is():
    events = [
        {"time_s": 1, "band_v": [600, 700]},
        {"time_s": 2, "balance_first": True},
        {"time_s": 3, "enabled": True},
    ]
    site = scenario(steps((4, 0)), setpoint={"enabled": False}, events=events)
    schedule = Schedule(site, site.setpoint, site.events)
    assert [schedule.at(time_s).enabled for time_s in range(4)] == [False, False, False, True]
    assert schedule.at(3) == Setpoint(band_v=(600, 700), balance_first=True)


def test_the_peaks_within_a_period_stay_in_the_ratings_while_a_dead_link_is_energised():
    """The plant judges the ends of periods, so the commands are played through another solver."""
    loop = ClosedLoop(Scenario.open("precharge", {"load.duration_s": 1.5}))
    plant, state, peak_a = loop.system.plant, np.zeros(3), 0.0
    for _ in loop.periods():
        on, emf_v, ohm, henry = (
            plant.branches[name] for name in ("conducting", "emf_v", "resistance_ohm", "inductance_h")
        )
        if state[2] < 715:
            slope = lambda _, x: [*(on * (emf_v - ohm * x[:2] - x[2]) / henry), x[:2].sum() / 0.002]  # noqa: B023, E731
            path = solve_ivp(slope, (0, 0.01), state, method="LSODA", rtol=1e-5).y
            state, peak_a = path[:, -1], max(peak_a, np.abs(path[:2]).max())
    assert state[2] >= 715
    assert 20 < peak_a < plant.layout.packs["max_discharge_a"].min()


def test_a_link_floats_within_its_band_and_switches_less():
    load = steps(*[(1, 50), (1, 250), (1, -100)] * 3, (2, 700), (1, 0))
    held = run(scenario(load, packs=[pack("a"), pack("b")])).summary
    result = run(scenario(load, setpoint={"band_v": [660, 760]}))
    link_v = result.timeseries.set_index("time_s").link_voltage_v
    assert link_v.loc[3.1:3.9].mean() - link_v.loc[4.1:4.9].mean() > 8  # it sags, as a fixed pack does
    assert link_v.loc[3.1:3.9].mean() > 725  # at the highest level that leaves room for a charge
    assert (result.summary["end_reason"], result.summary["limit_violations"]) == ("load finished", 0)
    assert result.summary["switches_per_module_s"] < 0.7 * held["switches_per_module_s"]


def test_a_band_away_from_the_link_is_reached_and_can_be_left():
    events = [{"time_s": 1, "band_v": [500, 560]}, {"time_s": 3, "voltage_v": 650.0}]
    result = run(scenario(steps((5, 80)), events=events))
    link_v = result.timeseries.set_index("time_s").link_voltage_v
    assert link_v[2:2.9].between(500, 560).all() and link_v.loc[4:].between(648, 652).all()
    assert result.summary["limit_violations"] == result.summary["faults"] == 0


def test_one_pack_charges_another():
    result = run("pack-to-pack", overrides={"load.duration_s": 10})
    rows = result.timeseries[100:]
    assert (rows.a_current_a.mean(), rows.b_current_a.mean()) == pytest.approx((80, -80), abs=1)
    assert result.summary["limit_violations"] == 0


@pytest.mark.parametrize(("charger_v", "seed"), [(920.0, 3), (500.0, 4)])
def test_a_charge_from_a_spread_of_20_points_ends_within_one_point_of_full(charger_v, seed):
    spread = np.random.default_rng(seed).permutation(np.linspace(0.5, 0.7, 44)).tolist()
    keys = {"charger.max_voltage_v": charger_v, "setpoint.band_v": [200, charger_v], "plant.seed": seed}
    result = run("fast-charge", overrides={**keys, "plant.module_soc": spread, "control.period_s": 1.0})
    summary, rows, modules = result.summary, result.timeseries, result.modules
    assert (summary["end_reason"], summary["limit_violations"]) == ("charged", 0)
    assert modules[modules.time_s == modules.time_s.max()].soc.between(0.99, 1.0).all()
    assert rows.charger_a.max() == 350
    assert rows.link_voltage_v[rows.charger_a > 0].max() <= charger_v + 0.1
    gained_wh = summary["stored_end_wh"] - summary["stored_start_wh"] + summary["loss_wh"]
    assert summary["charger_wh"] == pytest.approx(gained_wh + 500 * summary["duration_s"] / 3600, rel=2e-3)


def test_a_charger_gives_constant_current_then_power_then_voltage_to_a_fixed_pack():
    charger = {"max_voltage_v": 730.0, "max_current_a": 200.0, "max_power_w": 143e3, "start_s": 20}
    site = scenario(
        steps((1500, 0)),
        charger=charger,
        control={"period_s": 1.0},
        plant={"soc": 0.5},
        link={"voltage_v": 680.0, "max_voltage_v": 800.0},
    )
    rows = run(site, "fixed").timeseries.set_index("time_s")
    assert (rows.charger_a.loc[:20] == 0).all()
    assert rows.charger_a.max() <= 200 and (rows.charger_a * rows.link_voltage_v).max() == pytest.approx(
        143e3, rel=0.01
    )
    assert rows.link_voltage_v.max() == pytest.approx(730, abs=0.01)
    assert rows.link_voltage_v.iloc[-1] == pytest.approx(730, abs=0.01) and rows.charger_a.iloc[-1] < 100


def test_the_emulator_has_the_charger_too():
    site = scenario(steps((9, 0)), charger={"max_voltage_v": 750.0, "max_current_a": 1000.0})
    bench = Bench(site)
    turns = bench.run(Supervisor(site), 400, Setpoint(band_v=(600, 750), balance_first=True))
    assert -bench.plant.link["load_a"][0] == pytest.approx(turns[-1][1].charge_limit_a, rel=0.02)
    assert bench.rack.summary()["limit_violations"] == 0


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"setpoint.band_v": [700]}, "two rising voltages"),
        ({"setpoint.band_v": [720, 700]}, "two rising voltages"),
        ({"setpoint.band_v": [700, 800]}, r"band_v \(800\) is above link.max_voltage_v"),
        ({"setpoint.balance_first": True}, "needs a band_v"),
        ({"setpoint": {"band_v": [1, 2], "voltage_v": 3}}, "not both"),
        ({"events": [{"time_s": 1, "ramp_s": 2}]}, "ramp_s needs a voltage_v"),
        ({"charger": {"max_voltage_v": 500, "max_current_a": 9}}, "would feed nothing"),
    ],
)
def test_bad_input_is_explained(keys, words):
    with pytest.raises(InputError, match=words):
        Scenario.open("two-packs", keys)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("soc", "load_a"), [(0.9, -50.0), (0.1, 50.0)], ids=["full", "empty"])
def test_a_battery_that_rests_at_an_end_of_its_charge_stops_switching(soc, load_a, seed):
    """The noise of the current sensor must not turn the plan from one end to the other."""
    site = Scenario.from_dict({
        "cells": {"sheet": {"chemistry": "lfp", "capacity_ah": 100.0}},
        "packs": [{"name": "a", "cell": "sheet", "groups": [{"modules": 20, "cells": 1}]}],
        "link": {"voltage_v": 51.0, "max_voltage_v": 58.0},
        "setpoint": {"band_v": [44.0, 56.0]},
        "control": {"period_s": 10.0},
        "load": steps((3600, load_a), (6 * 3600, 0.0), at_limit="curtail"),
        "plant": {"soc": soc, "soh_range": [0.7, 0.95], "sensors": {"preset": "field"}, "seed": seed},
    })  # fmt: skip
    states = run(site).modules.query("time_s > 7200").pivot(index="time_s", columns="module", values="state")
    assert states.diff().abs().sum().sum() <= 2
