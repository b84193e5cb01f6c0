"""Loads that would harm cells quietly: past an end at a small current, or in the cold."""

import numpy as np
import pytest

from multipack.models import Cell
from multipack.models.cells.circuit import cell_records, rated_a
from tests.support.faulty import Run, on_site

SITES = ["home", "vehicle-modules", "design-3"]


def leak(site, soc, rate_c):
    """Two hours of it would take the cells two points past their end."""
    return on_site(site, load=((7200, rate_c),), at_limit="ignore", period_s=10.0, soc=soc, soc_spread=0.002)


@pytest.mark.parametrize("site", SITES)
def test_a_charger_that_leaks_past_a_zero_limit_is_disconnected_for_good(site):
    run = leak(site, 0.992, -0.015)
    assert run.when("overcharge") > 0 and not run.connected[-100:].any()
    assert run.plant.circuits["soc"].max() < 1.012 and run.decisions[-1].status == "off"


@pytest.mark.parametrize("site", SITES)
def test_a_standby_load_does_not_drain_empty_cells(site):
    run = leak(site, 0.008, 0.015)
    assert run.when("overdischarge") > 0 and not run.connected[-1].any()
    assert run.plant.circuits["soc"].min() > -0.012


@pytest.mark.parametrize("site", SITES)
def test_a_cold_site_takes_a_trickle_and_still_gives_its_load(site):
    one_c_a = on_site(site, load=((3, 0.0),)).plant.layout.packs["capacity_ah"].sum()
    charge = on_site(site, load=((40, -0.9),), ambient_c=-10.0, soc=0.5)
    assert -charge.load_a()[3:].min() < 0.07 * one_c_a
    discharge = on_site(site, load=((40, 0.2),), ambient_c=-10.0, soc=0.5)
    assert discharge.load_a()[-1] == pytest.approx(0.2 * one_c_a, rel=0.02) and not discharge.events


@pytest.mark.parametrize("site", [*SITES, "rack"])
def test_a_cold_pack_sits_out_a_charge_while_the_others_carry_on_and_returns_for_a_discharge(site):
    run = on_site(site, load=((40, -0.3), (40, 0.3)), packs={"a": {"ambient_c": -10.0}}, soc=0.5)
    one_c_a = run.plant.layout.packs["capacity_ah"].sum()
    assert run.when("pack_derated") <= 2 and not run.connected[4:40, 0].any()
    assert run.connected[:, 1:].all() and run.load_a()[38] == pytest.approx(-0.3 * one_c_a, rel=0.02)
    assert run.kinds == {"pack_derated"} and run.currents_a[-10:, 0].mean() > 0
    assert not run.harmed[4:].any()


def test_a_cell_s_own_table_is_linear_between_its_points_and_level_beyond():
    table = {"temperature_c": [-5.0, 10.0, 40.0, 50.0], "share": [0.0, 1.0, 1.0, 0.2]}
    cell = cell_records([Cell.model_validate({"max_charge_a": 80.0, "charge_derating": table})])[0]
    for temperature_c in np.linspace(-30, 70, 41):
        expected_a = 80.0 * np.interp(temperature_c, table["temperature_c"], table["share"])
        assert rated_a(cell, True, temperature_c) == pytest.approx(expected_a)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"temperature_c": [10.0, 0.0], "share": [1.0, 0.0]}, "must rise"),
        ({"temperature_c": [0.0, 10.0], "share": [1.0]}, "give one for each"),
        ({"temperature_c": [0.0], "share": [50.0]}, "share"),
    ],
)
def test_a_bad_derating_table_is_refused(table, cause):
    with pytest.raises(ValueError, match=cause):
        Cell.model_validate({"discharge_derating": table})


def test_a_cell_knows_which_of_its_limits_are_assumed():
    cell = Cell.model_validate({"chemistry": "lfp", "max_charge_a": 50.0, "max_voltage_v": 3.6})
    assert "max_discharge_a" in cell.assumed_limits and "charge_derating" in cell.assumed_limits
    assert not {"max_charge_a", "max_voltage_v"} & set(cell.assumed_limits)


def test_a_module_that_is_unlike_its_saved_state_is_named_once(tmp_path):
    load, control = ((30, 20.0),), {"period_s": 0.5}
    Run((), load, "a", control=control, plant={"module_soc": [0.7] * 22}).supervisor.save_state(
        tmp_path / "state"
    )
    run = Run(
        (), load, "a", control=control, plant={"module_soc": [0.7] * 21 + [0.3]}, state=tmp_path / "state"
    )
    assert run.when("module_exchanged") < run.when("module_exchanged", False)
    assert [event.module for _, event in run.events] == [21, 21] and not run.harmed.any()
