"""The lagging inverter, against the closed form of a first-order lag."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from multipack.models.errors import InputError
from multipack.models.site.layout import Layout
from multipack.scenarios import Scenario, run
from multipack.scenarios.plant.plant import Plant
from multipack.scenarios.runner import ClosedLoop
from tests.support.sites import pack, scenario, steps

LAG_S = 0.7


def plant_of(period_s):
    exact = {"soc_spread": 0.0, "capacity_spread": 0.0, "resistance_spread": 0.0}
    site = scenario(steps((1, 0)), packs=[pack("a", [(20, 10)])], control={"period_s": period_s}, plant=exact)
    return Plant(Layout(site), site.plant, math.inf, lag_s=LAG_S)


@pytest.mark.parametrize("period_s", [0.01, 0.1, 1.0, 10.0])
def test_it_follows_its_demand_and_then_a_falling_limit_at_any_period(period_s):
    plant = plant_of(period_s)
    legs = [(200.0, (300.0, 0.0), 200.0), (200.0, (50.0, 0.0), 50.0), (-200.0, (300.0, 80.0), -80.0)]
    current_a = charge_as = 0.0
    for demand_a, limits_a, target_a in legs:
        for _ in range(round(10 / period_s)):
            plant.advance(demand_a, limits_a=limits_a)
            gap_a = current_a - target_a
            current_a = target_a + gap_a * math.exp(-period_s / LAG_S)
            charge_as += target_a * period_s + LAG_S * (target_a + gap_a - current_a)
            assert plant.link["inverter_a"][0] == pytest.approx(current_a, abs=1e-9)
        # The link's capacitor gives a few millicoulombs.
        assert (0.7 - plant.circuits["soc"][0]) * 360_000 == pytest.approx(charge_as, abs=0.06)


def test_a_power_is_followed_as_the_current_that_it_needs():
    plant, power_w = plant_of(1.0), 150e3
    rested_v, pack_ohm = plant.link["voltage_v"][0], 200 * 0.0005 + plant.layout.packs["resistance_ohm"][0]
    plant.advance(0.0, power_w)
    exact = solve_ivp(
        lambda t, i: (power_w / (rested_v - pack_ohm * i) - i) / LAG_S, (0, 1), [0.0], rtol=1e-9
    )
    # Each step takes the demand at the voltage that it would settle to, which is a little early.
    assert plant.link["inverter_a"][0] == pytest.approx(exact.y[0, -1], rel=0.015)


def test_it_stops_at_once_when_no_pack_holds_the_link():
    plant = plant_of(1.0)
    plant.advance(100.0)
    link_v, plant.enabled[:] = plant.link["voltage_v"][0], False
    assert plant.advance(100.0, limits_a=(0.0, 0.0))
    assert (plant.link["load_a"][0], plant.link["voltage_v"][0]) == (0.0, link_v)


@pytest.mark.parametrize(("at_limit", "follows_limit"), [("curtail", True), ("ignore", False)])
def test_in_a_run_it_hears_the_stated_limit_in_the_same_period(at_limit, follows_limit):
    load = steps((3, 5000), lag_s=LAG_S, at_limit=at_limit)
    loop = ClosedLoop(scenario(load, control={"period_s": 0.1}), "fixed")
    next(loop.periods())
    limit_a = loop.system.decision.discharge_limit_a
    assert 0 < limit_a < 5000
    target_a = limit_a if follows_limit else 5000
    assert loop.system.plant.link["inverter_a"][0] == pytest.approx(-target_a * math.expm1(-0.1 / LAG_S))


def test_the_series_shows_the_mean_of_each_step():
    rows = run(scenario(steps((2, 100), lag_s=LAG_S), control={"period_s": 0.1}), "fixed").timeseries
    drawn_as = 100 * (rows.time_s + LAG_S * np.expm1(-rows.time_s / LAG_S))
    np.testing.assert_allclose(0.1 * rows.load_current_a.cumsum(), drawn_as)


def test_a_run_that_cannot_simulate_the_lag_refuses_it():
    with pytest.raises(
        InputError, match=r"load\.lag_s: this applies only to a switched run of parallel packs"
    ):
        Scenario.open("dcdc-balancer", {"load.lag_s": 0.5})


@pytest.mark.parametrize("power_w", [30e3, -30e3])
def test_a_power_without_a_lag_keeps_within_its_limit_when_the_link_falls_by_a_step(power_w):
    plant = ClosedLoop(Scenario.open("site-rack", {"load.lag_s": 0})).system.plant
    limit_a = 1.01 * abs(power_w) / plant.link["voltage_v"].item()
    for config in plant.layout.split(plant.states):
        config[config.argmax()] = 0
    plant.advance(0.0, power_w, limits_a=(limit_a, limit_a))
    assert plant.link["load_a"].item() == pytest.approx(np.copysign(limit_a, power_w))
