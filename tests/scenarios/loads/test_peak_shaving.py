"""Peak shaving, against energies worked out by hand and against the link's own rows."""

import numpy as np
import pytest

from multipack.models import InputError
from multipack.scenarios import Scenario, run
from multipack.scenarios.report import report_html
from multipack.scenarios.results.verdict import verdict_on


def shaved(powers_w, soc=0.5, **load):
    """A battery of about 3.5 kWh, and a building with a power for each quarter of an hour."""
    steps = [{"duration_s": 900, "power_w": power_w} for power_w in powers_w]
    return Scenario.from_dict(
        {
            "cells": {"nmc": {"capacity_ah": 60.0}},
            "packs": [{"name": "a", "groups": [{"modules": 16, "cells": 1}]}],
            "link": {"voltage_v": 44.0, "min_voltage_v": 36.0, "max_voltage_v": 56.0},
            "control": {"period_s": 10.0},
            "plant": {"soc": soc},
            "load": {"steps": steps, "peak_shaving": {"cap_w": 3000}, **load},
        }
    )


def test_the_battery_supplies_what_is_above_the_cap_and_recharges_below_it():
    result = run(shaved([1000, 5000, 2800], peak_shaving={"cap_w": 3000, "recharge_w": 500}))
    rows = result.timeseries
    power_w = (rows.link_voltage_v * rows.load_current_a).to_numpy().reshape(3, -1)
    assert np.median(power_w, axis=1) == pytest.approx([-500, 2000, -200], rel=1e-3)
    assert result.summary["peak_shaving"] == pytest.approx(
        {"cap_w": 3000, "building_peak_w": 5000, "grid_peak_w": 3000, "above_cap_wh": 0}, abs=1e-6
    )
    assert verdict_on(result._data).grade == "good"
    assert "At the grid" in report_html(result._data)


def test_the_inverters_rating_leaves_the_rest_to_the_grid():
    result = run(shaved([5000, 3500], inverter={"rating_w": 1200, "efficiency": 0.9}))
    assert result.summary["peak_shaving"]["grid_peak_w"] == pytest.approx(3800)
    assert result.summary["peak_shaving"]["above_cap_wh"] == pytest.approx(200)
    assert result.summary["served_wh"] == pytest.approx((1200 + 500) / 4 / 0.9)
    assert result.summary["unserved_wh"] == pytest.approx(200 / 0.9)
    assert "The inverter's rating fell short" in verdict_on(result._data).findings[0]


def test_a_battery_that_is_off_leaves_the_whole_peak_to_the_grid():
    site = shaved([5000])
    off = {"setpoint": site.setpoint.model_copy(update={"enabled": False})}
    summary = run(
        site.model_copy(update=off | {"plant": site.plant.model_copy(update={"link_voltage_v": 0.0})})
    ).summary
    assert (summary["peak_shaving"]["grid_peak_w"], summary["unserved_wh"]) == pytest.approx((5000, 500))


@pytest.mark.parametrize("seed", range(3))
def test_the_grid_and_the_battery_add_up_to_the_building_also_when_it_is_full_or_empty(seed):
    random = np.random.default_rng(seed)
    building_w = np.r_[random.uniform(0, 1500, 3), random.uniform(4500, 6000, 9)]
    result = run(shaved(building_w.tolist(), soc=0.8, inverter={"efficiency": 0.9}))
    rows = result.timeseries
    link_w = (rows.link_voltage_v * rows.load_current_a).to_numpy()
    battery_w = np.where(link_w > 0, 0.9 * link_w, link_w / 0.9).reshape(12, -1).mean(axis=1)
    assert result._data.context.grid.grid_w == pytest.approx(building_w - battery_w, abs=5)
    assert abs(battery_w[[2, -1]]).max() < 100  # it was full, and then empty
    assert "The battery's charge or its limits fell short" in verdict_on(result._data).findings[0]


@pytest.mark.parametrize(
    ("load", "words"),
    [
        ({"at_limit": "stop"}, "always curtailed"),
        ({"steps": [{"duration_s": 9, "current_a": 5}]}, "load.peak_shaving: this applies to a power"),
        ({"peak_shaving": {"cap_w": 0}}, "cap_w"),
        ({"droop": {"power_w": 5}}, "remove peak_shaving"),
    ],
)
def test_what_does_not_suit_it_is_refused(load, words):
    with pytest.raises(InputError, match=words):
        run(shaved([1000], **load))
