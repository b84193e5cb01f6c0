"""Frequency response and a household with PV, against closed forms and sums that pandas makes."""

import numpy as np
import pandas as pd
import pytest

from multipack.models.errors import InputError
from multipack.models.schema import parse
from multipack.models.site.layout import Layout
from multipack.scenarios import Scenario, run, sweep
from multipack.scenarios.loads import LoadSection, build_load
from multipack.scenarios.loads.upkeep import Trader
from multipack.scenarios.tables import read_table

HOUR, DAY = 3600, 86400
DROOP = {"power_w": 1000}


@pytest.fixture
def load(tmp_path):
    return lambda **keys: build_load(parse(LoadSection, keys, "scenario.toml"), tmp_path)


@pytest.fixture
def write(tmp_path):
    def write(name, time, **columns):
        pd.DataFrame({"time": time, **columns}).to_csv(tmp_path / name, index=False)
        return name

    return write


def powers(built, edges_s):
    return built.means(np.asarray(edges_s, float))[1]


@pytest.mark.parametrize("nominal_hz", [50, 60, 0])
def test_the_droop_has_its_dead_band_slope_and_ceiling(load, write, nominal_hz):
    deviation_hz = np.array([0, 0.01, -0.01, -0.105, 0.048, 0.2, -0.7, 0])
    file = write("f.csv", range(8), frequency_hz=nominal_hz + deviation_hz, voltage_v=230 + deviation_hz)
    built = load(file=file, droop=DROOP, interpolation="hold")
    assert powers(built, range(8)) == pytest.approx([0, 0, 0, 500, -200, -1000, 1000])


def test_a_ramp_in_frequency_gives_the_area_under_the_droop(load, write):
    built = load(file=write("f.csv", [0, 400], frequency_hz=[50, 49.6]), droop=DROOP, scale=2)
    assert 400 * powers(built, [0, 400]) == pytest.approx([2000 * (190 / 2 + 200)])


def test_a_curve_may_jump_and_its_dead_band_includes_the_edge(load, write):
    curve = {"deviation_hz": [-0.2, -0.01, -0.01, 0.01, 0.01, 0.2], "share": [1, 0.05, 0, 0, -0.05, -1]}
    file = write("f.csv", range(5), frequency_hz=[50.01, 49.99, 50.011, 49.9, 50])
    built = load(file=file, droop=DROOP | {"curve": curve}, interpolation="hold")
    assert powers(built, range(5)) == pytest.approx([0, 0, -55, 500])


@pytest.mark.parametrize("seed", range(6))
def test_any_curve_through_an_inverter_agrees_with_a_fine_sum(load, write, seed):
    random = np.random.default_rng(seed)
    time_s, frequency_hz = np.cumsum(random.uniform(1, 30, 20)), random.normal(60, 0.2, 20)
    corners, shares = np.sort(random.uniform(-0.3, 0.3, 5)), -np.sort(random.uniform(-1, 1, 5))
    built = load(
        file=write("f.csv", time_s, frequency_hz=frequency_hz),
        droop=DROOP | {"curve": {"deviation_hz": corners.tolist(), "share": shares.tolist()}},
        inverter={"rating_w": 400, "efficiency": 0.9},
    )
    fine_s = time_s[0] + (np.arange(200_000) + 0.5) / 200_000 * np.ptp(time_s)
    ac_w = (1000 * np.interp(np.interp(fine_s, time_s, frequency_hz) - 60, corners, shares)).clip(-400, 400)
    expected = np.where(ac_w > 0, ac_w / 0.9, ac_w * 0.9).reshape(10, -1).mean(axis=1)
    assert powers(built, np.linspace(0, built.duration_s, 11)) == pytest.approx(expected, abs=0.01)


def test_a_dropout_in_the_frequency_is_refused_or_left_out(load, write):
    file = write("f.csv", range(4), frequency_hz=[49.8, 0, 49.8, 49.8])
    with pytest.raises(InputError, match=r"0 Hz, 1 s in.*load.skip_bad_rows = true"):
        load(file=file, droop=DROOP)
    assert powers(load(file=file, droop=DROOP, skip_bad_rows=True), [0, 3]) == pytest.approx([1000])


def each_second(path):
    series = pd.read_csv(path, index_col=0).iloc[:, 0].astype(float)
    return series.reindex(range(series.index[-1] + 1)).interpolate()


def test_a_measured_day_of_frequency_agrees_with_pandas(load, shared):
    path = shared / "stationary" / "gb_frequency_2024-10-14.csv"
    low_hz = 50 - each_second(path).rolling(2).mean().dropna()
    expected = 1000 * np.sign(low_hz) * ((low_hz.abs() - 0.01) / 0.19).clip(0, 1)
    hourly = expected.groupby((expected.index - 1) // HOUR).mean()[:23]
    assert powers(load(file=str(path), droop=DROOP), np.arange(24) * HOUR) == pytest.approx(hourly, abs=0.01)


def test_a_measured_household_agrees_with_pandas(load, shared):
    house = shared / "stationary" / "household_load_2007-02-05_2days.csv"
    sun = shared / "stationary" / "pv_serf_east_2022-03-19.csv"
    used = each_second(house)
    made = 1.5 * each_second(sun).reindex(range(DAY)).ffill().to_numpy()[used.index % DAY]
    built = load(file=str(house), pv={"file": str(sun), "scale": 1.5}, inverter={"rating_w": 3000})
    net = (used - made).rolling(2).mean().dropna()
    hourly = net.clip(-3000, 3000).groupby((net.index - 1) // HOUR).mean()[:47]
    assert powers(built, np.arange(48) * HOUR) == pytest.approx(hourly, abs=0.05)
    meter = built.figures(built.duration_s, 0, 0)["household"]
    assert (meter["consumption_wh"], meter["pv_wh"]) == pytest.approx((48_600, 3 * 35_600), rel=0.002)
    assert meter["import_wh"] == pytest.approx((net - 3000).clip(lower=0).sum() / HOUR, rel=0.001)
    assert meter["export_wh"] == pytest.approx((-net - 3000).clip(lower=0).sum() / HOUR, rel=0.001)


def dates(start, hours, step="15min", zone=None):
    return pd.date_range(start, pd.Timestamp(start) + pd.Timedelta(hours=hours), freq=step).tz_localize(zone)


def sunshine(times):
    """From 11:00 to 13:00 by its own clock, as many watts as the day of the month."""
    return np.where((times.hour >= 11) & (times.hour < 13), times.day, 0)


@pytest.mark.parametrize(
    ("house_zone", "sun", "keys", "rule", "noon_h", "days"),
    [
        (None, dates("2021-06-08 05:00", 120), {}, "by date", 6, (10, 11)),
        ("+02:00", dates("2021-06-08", 120, zone="UTC"), {}, "by date", 8, (10, 11)),
        ("+02:00", dates("2021-06-08", 120), {}, "by date", 6, (10, 11)),
        (None, dates("2021-06-08", 120), {"shift_s": -HOUR}, "by date", 5, (10, 11)),
        (None, dates("2017-01-01", 8760, "1h"), {}, "by season", 6, (10, 11)),
        ("+02:00", dates("2023-03-19", 23.75, zone="-07:00"), {}, "by time of day", 6, (19, 19)),
        (None, dates("2023-03-19 07:00", 10, "5min"), {}, "by time of day", 6, (19, 19)),
        (None, dates("2023-03-19 07:00", 34), {}, "by time of day", 6, (19, 20)),
        (None, dates("2023-03-19 07:00", 10), {"shift_s": 3 * HOUR}, "by time of day", 9, (19, 19)),
    ],
)
def test_pv_is_put_on_the_households_clock(load, write, house_zone, sun, keys, rule, noon_h, days):
    house = dates("2021-06-10 06:00", 48, "10min", house_zone)
    pv = {"file": write("pv.csv", sun, power_w=sunshine(sun)), "interpolation": "hold", "scale": 2, **keys}
    built = load(file=write("house.csv", house, power_kw=0.05), scale=2, pv=pv)
    expected = np.full(48, 100.0)
    for day, power_w in enumerate(days):
        expected[24 * day + noon_h - 1 :][:2] -= 2 * power_w
    assert powers(built, np.arange(49) * HOUR) == pytest.approx(expected)
    assert any(rule in note for note in built.notes)


@pytest.mark.parametrize("sign", [1, -1])
def test_one_meter_file_may_hold_both_and_generation_may_have_either_sign(load, write, sign):
    columns = {"House (W)": [500, 500, 500], "Solar (kW)": sign * np.array([0, 2, 0])}
    file = write("meter.csv", [0, 60, 120], **columns, current_a=[2, 6, 2], voltage_v=[230, 235, 230])
    built = load(file=file, columns={"power": 2}, pv={"file": file, "columns": {"power": "Solar (kW)"}})
    assert powers(built, [0, 60, 120]) == pytest.approx([-500, -500])


@pytest.mark.parametrize(
    ("cell", "zone_h"),
    [
        ("2024-01-31 23:59:0{}", None),
        ("2024-01-31T23:59:0{}Z", 0),
        ("2024-01-31T23:59:0{}.000-03:30", -3.5),
        ("2024-01-31 11:59:0{} PM UTC+01", 1),
        ("31.01.2024 23-59-0{}", None),
        ("170674554{}", 0),
    ],
)
def test_a_table_knows_when_it_began(tmp_path, cell, zone_h):
    (tmp_path / "a.csv").write_text(f"time,power_w\n{cell.format(5)},1\n{cell.format(0)},1\n")
    epoch = read_table(tmp_path / "a.csv").epoch
    assert epoch.clock_s == pd.Timestamp("2024-01-31 23:59").timestamp()
    assert epoch.zone_s == (None if zone_h is None else zone_h * HOUR)


@pytest.mark.parametrize("health", [0.5, 1, 1.3])
def test_upkeep_orders_whole_blocks_ahead_and_brings_the_charge_back(health):
    upkeep = {"power_w": 25e3, "band": 0.02, "lead_s": 1800}
    scenario = Scenario.open("grid-frequency", {"load.upkeep": upkeep})
    soc, sold_w = np.full(44, 0.9), []
    trader = Trader(build_load(scenario.load, scenario.folder), Layout(scenario), lambda: soc)
    for minute in range(720):
        sold_w.append(trader.power_w(60.0 * minute))
        soc -= sold_w[-1] / 60 / (health * 480 * 3.7 * 100)
    blocks = np.reshape(sold_w, (-1, 15))
    assert np.ptp(blocks, axis=1).max() == 0
    assert list(blocks[:3, 0]) == [0, 0, 25e3]
    assert np.abs(blocks).max() == 25e3
    assert not blocks[-8:].any()
    assert soc[0] == pytest.approx(0.5, abs=0.025)


def test_upkeep_carries_a_plant_through_a_frequency_that_would_empty_it(write, tmp_path):
    file = tmp_path / write("f.csv", [0, HOUR], frequency_hz=49.952)  # 20 kW
    keys = {"load.file": str(file), "load.duration_s": None, "load.at_limit": "stop", "plant.soc": 0.5}
    keys |= {"control.period_s": 10, "cells.nmc": {"chemistry": "nmc", "capacity_ah": 15.0}}
    kept = run("grid-frequency", overrides=keys | {"load.upkeep.block_s": 120, "load.upkeep.lead_s": 60})
    assert kept.summary["end_reason"] == "load finished"
    assert kept.modules.soc[-44:].mean() == pytest.approx(0.45, abs=0.04)
    assert run("grid-frequency", overrides=keys | {"load.upkeep": None}).summary["end_reason"] == "empty"


def test_a_households_energy_adds_up_and_both_files_reach_a_sweep(write, tmp_path):
    (tmp_path / "roof").mkdir()
    house = write("a.csv", [0, 1200, 1200, 2400], power_w=[0, 0, 5000, 5000])
    sun = write("roof/a.csv", [0, 2400], power_w=[3500, 0])
    keys = {"load.file": str(tmp_path / house), "load.pv.file": str(tmp_path / sun), "plant.soc": 0.88}
    keys |= {"load.inverter.efficiency": 1.0}
    summary = run("household", overrides=keys).summary
    meter = summary["household"]
    assert (meter["consumption_wh"], meter["pv_wh"]) == pytest.approx((5000 / 3, 3500 / 3))
    assert summary["curtailed_wh"] > 100
    supplied_wh = meter["pv_wh"] + summary["energy_out_wh"] + meter["import_wh"] - meter["export_wh"]
    assert supplied_wh == pytest.approx(meter["consumption_wh"], abs=5)
    table = sweep("household", {"plant.seed": [0]}, overrides=keys, workers=1)
    assert table["household.import_wh"].item() == meter["import_wh"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cycle": "synthetic-frequency"}, "needs a droop"),
        ({"cycle": "nedc", "droop": DROOP}, "droop needs a file"),
        ({"cycle": "nedc", "pv": {"cycle": "synthetic-pv"}}, "pv needs a file"),
        ({"cycle": "nedc", "inverter": {}}, "applies to a power"),
        ({"cycle": "nedc", "upkeep": DROOP}, "add droop"),
        ({"file": "p.csv", "pv": {}}, "pv: give exactly one of file, cycle"),
        ({"file": "p.csv", "pv": {"file": "f.csv"}}, 'no values of power.*load.pv.columns.power = "TITLE"'),
        ({"file": "p.csv", "pv": {"file": "p.csv", "scale": 1e308}}, "overflow"),
        ({"file": "p.csv", "droop": DROOP}, "no values of frequency.*load.columns.frequency"),
        ({"file": "f.csv"}, "answer the frequency with load.droop"),
        ({"file": "f.csv", "droop": DROOP | {"nominal_hz": 60}}, "about 50 Hz, not 60 Hz"),
        ({"file": "f.csv", "droop": DROOP | {"dead_band_hz": 10}}, "must not be above"),
        ({"file": "f.csv", "droop": DROOP, "upkeep": DROOP, "inverter": {"rating_w": 1500}}, "to 2000"),
        ({"droop": DROOP | {"curve": {"deviation_hz": [-1, 1], "share": [-1, 1]}}}, "discharge is positive"),
        ({"droop": DROOP | {"curve": {"deviation_hz": [49, 51], "share": [1, -1]}}}, "not 49.8"),
    ],
)
def test_bad_duty_is_refused(load, write, keys, message):
    write("f.csv", [0, 1], frequency_hz=50)
    write("p.csv", [0, 1], power_w=50)
    with pytest.raises(InputError, match=message):
        load(**keys)
