"""The cells within a module, and their balancing resistors."""

import numpy as np
import pytest

from multipack.models.site.layout import Layout
from multipack.scenarios import Scenario, run
from multipack.scenarios.plant.plant import Plant
from multipack.supervisor import InputError
from tests.support.sites import pack, scenario, steps

EXACT = {"soc_spread": 0.0, "capacity_spread": 0.0, "resistance_spread": 0.0}
SMALL = {"packs": [pack("a", [(4, 4), (2, 2), (2, 1)])], "link": {"voltage_v": 48.0, "max_voltage_v": 60.0}}


def plant_of(groups, cells=None, period_s=1.0, **truth):
    truth = {**EXACT, **truth, "cells": cells}
    site = scenario(
        steps((1, 0)),
        packs=[pack("a", groups, switch_resistance_ohm=0.0)],
        link={"voltage_v": 30.0},
        control={"period_s": period_s},
        plant=truth,
    )
    return Plant(Layout(site), site.plant, np.inf, site.plant.cells)


def test_a_module_of_unequal_cells_is_the_sum_of_as_many_modules_of_one():
    whole = plant_of(
        [(1, 8)], {"soc_spread": 0.03, "capacity_spread": 0.03, "resistance_spread": 0.2}, soc=0.2
    )
    apart, cells = plant_of([(8, 1)]), whole.cells.cells
    apart.circuits["soc"], apart.circuits["soh"] = cells["soc"], cells["capacity"]
    apart.circuits["r0_scale"] = apart.circuits["rc_scale"] = cells["resistance"]
    apart.refresh()
    for _ in range(1000):
        whole.advance(50.0), apart.advance(50.0)
    assert cells["soc"] == pytest.approx(apart.circuits["soc"], abs=1e-6)
    assert cells["voltage_v"] == pytest.approx(apart.modules["voltage_v"], abs=0.003)
    assert np.ptp(cells["voltage_v"]) > 0.1
    assert whole.link["voltage_v"] == pytest.approx(apart.link["voltage_v"], abs=0.01)


def test_a_resistor_drains_a_high_cell_by_ohms_law_and_spares_the_lowest():
    plant = plant_of([(1, 8)], {"soc_spread": 0.03, "capacity_spread": 0.0, "bleed_resistance_ohm": 10.0})
    cells = plant.cells.cells
    before, high = cells.copy(), cells["soc"].argmax()
    for _ in range(600):
        plant.advance(0.0)
    expected = before["voltage_v"][high] / 10 * 600 / 3600 / 100
    assert before["soc"][high] - cells["soc"][high] == pytest.approx(expected, rel=1e-3)
    assert cells["soc"].min() == pytest.approx(before["soc"].min(), abs=1e-9)
    for _ in range(100):  # not under load
        bled_wh = plant.cells.bled_wh
        plant.advance(50.0)
    assert plant.cells.bled_wh == bled_wh


def test_balancing_closes_the_spread_and_its_energy_is_counted():
    cells = {"soc_spread": 0.02, "bleed_resistance_ohm": 1.0}
    keys = {"control": {"period_s": 5.0}, **SMALL}
    summary = run(scenario(steps((5000, 2)), plant={"cells": cells}, **keys)).summary
    idle = run(scenario(steps((50, 2)), plant={"cells": {"soc_spread": 0.02}}, **keys)).summary
    assert idle["cell_soc_spread"] > 0.025 and idle["bled_wh"] == 0
    assert summary["cell_soc_spread"] < 0.01 and summary["faults"] == 0
    drawn_wh = summary["stored_start_wh"] - summary["stored_end_wh"]
    assert drawn_wh == pytest.approx(summary["energy_out_wh"] + summary["loss_wh"], rel=0.01)


@pytest.mark.parametrize(("load_a", "soc"), [(60, 0.13), (-60, 0.87)])
def test_the_weakest_cell_limits_its_module(load_a, soc):
    def ended(cells):
        plant = {"soc": soc, "cells": cells}
        return run(scenario(steps((4000, load_a)), control={"period_s": 2.0}, plant=plant, **SMALL)).summary

    even, uneven = ended(None), ended({"soc_spread": 0.05})
    assert uneven["duration_s"] < 0.95 * even["duration_s"]
    assert uneven["limit_violations"] == 0


def test_other_architectures_refuse_cells():
    with pytest.raises(InputError, match=r"plant\.cells: this applies only"):
        Scenario.open("ac-inverter", {"plant.cells.soc_spread": 0.01})
