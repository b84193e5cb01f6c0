"""Small files in the layouts of meters, portals and cyclers, and the limits on what users may give."""

import numpy as np
import pytest

from multipack.models.cells.cell import Cell
from multipack.models.errors import InputError
from multipack.models.schema import parse
from multipack.models.site.site import Site
from multipack.scenarios.commands._logs import read_log
from multipack.scenarios.loads.build import build_load
from multipack.scenarios.loads.section import LoadSection
from multipack.scenarios.tables import TableOptions, read_table
from tests.support import ROOT

CASES = ROOT / "tests/cases/tables"


def read(name, **options):
    return read_table(CASES / name, TableOptions(**options))


@pytest.mark.parametrize(
    ("name", "step_s", "column", "expected"),
    [
        ("date_hour.csv", 21600, "power_w", [200, 1000, 2000, 800] * 2),
        ("meter_kwh_counter.csv", 900, "power_w", [400, 1000, 200, 200]),
        ("charge_discharge_columns.csv", 3600, "power_w", [-1200, -800, 500, 900]),
        ("pvgis_hourly.csv", 7200, "power_w", [0, 600, 1800, 2700, 3000, 2400, 1200, 0]),
        ("dst_autumn.csv", 1800, "power_w", range(200, 280, 10)),
        ("epa_schedule.txt", 1, "speed_kmh", 1.609344 * np.array([0, 0, 2.5, 5, 10, 7.5, 0])),
        ("repower_10hz.csv", 0.25, "temperature_c", [24.5] * 24),
        ("gamry_curve.dta", 10, "current_a", [0, -0.5, -0.45, -0.4, 0]),
        ("biologic_abs_current.csv", 1, "current_a", [0, -0.5, -0.5, 0, 0.5, 0.5]),
        ("maccor_colon_time.txt", 1, "current_a", [0, 0, 2, 2, 0, -2, -2]),
        ("novonix_quoted_lines.csv", 18, "current_a", [0, 0, -0.1, -0.1, 0, 0.1]),
    ],
)
def test_a_case_is_read_without_options(name, step_s, column, expected):
    frame = read(name).frame
    assert list(frame[column]) == pytest.approx(list(expected))
    assert list(frame["time_s"]) == pytest.approx(step_s * np.arange(len(expected)))


@pytest.mark.parametrize("keys", [{}, {"interpolation": "linear"}, {"columns": {"energy": "USAGE (kWh)"}}])
def test_a_green_button_day_is_a_load_of_its_own_energy(keys):
    load = build_load(parse(LoadSection, {"file": "green_button_day.csv", **keys}, "scenario.toml"), CASES)
    hourly_w = load.means(3600.0 * np.arange(25))[1]
    assert (load.duration_s, hourly_w.sum(), hourly_w[18]) == pytest.approx((86400, 18600, 2400))
    assert any("0.2 kWh are left out" in note for note in load.notes)
    assert any("interpolation is ignored" in note for note in load.notes) == ("interpolation" in keys)


def test_what_the_cases_note():
    assert any("clock change" in note for note in read("dst_autumn.csv").notes)
    epoch = read("pvgis_hourly.csv").epoch
    assert (epoch.clock_s % 86400, epoch.zone_s) == (4 * 3600 + 600, 0)


@pytest.mark.parametrize("units", [{}, {"current": "A"}])
def test_an_energy_is_never_a_current(units):
    with pytest.raises(InputError, match=r"kWh is a unit of energy.*--column energy=TITLE"):
        read("meter_kwh_counter.csv", columns={"current": "Import T1 kWh"}, units=units)


def test_rivals_are_listed_and_may_be_added_up():
    with pytest.raises(InputError, match=r"Home.*Solar.*Powerwall.*Grid.*--column power=TITLE"):
        read("home_solar_grid.csv")
    frame = read("home_solar_grid.csv", columns={"power": "Home (kW) - Solar (kW)"}).frame
    assert list(frame["power_w"]) == pytest.approx([-1500, -1300, 700, 2000])


@pytest.mark.parametrize("columns", [{}, {"power": "state"}, {"power": "sensor.house_power"}, {"power": 2}])
def test_a_history_needs_only_its_unit(columns):
    with pytest.raises(InputError, match="--unit power"):
        read("ha_history_power.csv")
    frame = read("ha_history_power.csv", columns=columns, units={"power": "W"}).frame
    np.testing.assert_allclose(frame, [[0, 410.5], [30.5, 2380], [180, 395], [300, -820]])


def test_an_unconnected_sensor_is_noted_and_a_given_temperature_beats_any_column():
    frame, notes = read_log(CASES / "zero_temperature.csv", TableOptions())
    assert frame["temperature_c"].isna().all()
    assert any("not connected" in note for note in notes)
    assert (read("zero_temperature.csv", columns={"temperature": 4}).frame["temperature_c"] == 0).all()
    for name in ("zero_temperature.csv", "repower_10hz.csv"):
        assert (read_log(CASES / name, TableOptions(), 25)[0]["temperature_c"] == 25).all()


@pytest.mark.parametrize("text", ["", "# A cell\n", "format = 1\n"])
def test_an_empty_cell_file_is_refused(tmp_path, text):
    (tmp_path / "cell.toml").write_text(text)
    with pytest.raises(InputError, match=r"cell\.toml: the file is empty"):
        Cell.from_file(tmp_path / "cell.toml")
    with pytest.raises(InputError, match=r"cell\.toml: the file is empty"):
        Site.from_dict({"cells": {"mine": {"file": "cell.toml"}}}, folder=tmp_path)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"header_line": 99999}, "header_line: must not be above the limit of 2000, got 99999"),
        ({"header_line": -1}, "header_line: must be at least 0, got -1"),
        ({"pv": {"file": "b", "shift_s": 2e10}}, "limit of 10000000000, got 20000000000$"),
        (
            {"droop": {"power_w": 1, "curve": {"deviation_hz": [0] * 65}}},
            "65 entries, more than the limit of 64",
        ),
        ({"droop": {"power_w": 1, "curve": {"deviation_hz": [0]}}}, "needs at least 2 entries, got 1"),
    ],
)
def test_a_limit_is_stated_with_the_value(keys, message):
    with pytest.raises(InputError, match=message):
        parse(LoadSection, {"file": "a", **keys}, "scenario.toml")
