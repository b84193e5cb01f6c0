"""The whole cycle as a load, the health of the modules that it runs on, and the reference sites."""

import numpy as np
import pytest

from multipack.models.errors import InputError
from multipack.models.site.layout import Layout
from multipack.scenarios import Scenario, run
from multipack.scenarios.emulator.rack import Rack
from multipack.scenarios.loads.whole_cycle import WholeCycle, uneven_power
from multipack.scenarios.plant.plant import Plant
from multipack.supervisor.messages import window_v
from tests.support.sites import pack, scenario

LINE = {"capacity_ah": 100.0, "ocv": {"soc": [0, 1], "voltage_v": [3.2, 4.0]}}


def small(period_s=10.0, load=None, plant=None, **control):
    return scenario(
        {"whole_cycle": {}, **(load or {})},
        cells={"sheet": LINE},
        packs=[pack("a", [(4, 3)]), pack("b", [(4, 3)])],
        link={"voltage_v": 40.0, "min_voltage_v": 30.0, "max_voltage_v": 60.0},
        control={"period_s": period_s, **control},
        plant={"soc": 0.3, **(plant or {})},
    )


def rates_c(site, seed):
    load = uneven_power(site.load.whole_cycle, Layout(site), seed)
    return load.means(np.arange(0.0, load.duration_s))[1] / (200 * 40)


def test_the_power_is_uneven_about_its_rate_and_follows_the_seed():
    rates = rates_c(small(), 1)
    assert 0.2 <= rates.min() < 0.26 and 0.74 < rates.max() <= 0.8
    assert rates.mean() == pytest.approx(0.5, abs=0.02)
    changes = np.abs(np.diff(rates))
    assert changes.max() > 0.2 and 0 < np.median(changes) < 1e-3  # steps, and a wander between them
    assert (rates == rates_c(small(), 1)).all() and (rates != rates_c(small(), 2)).any()
    assert (rates == rates_c(small(load={"whole_cycle": {"seed": 1}}), 2)).all()


@pytest.mark.parametrize(("period_s", "periods"), [(0.1, 300), (1.0, 30), (10.0, 3), (4.0, 8)])
def test_a_half_ends_when_its_own_limit_has_stayed_low(period_s, periods):
    """0.02 C is 4 A here."""
    cycle = WholeCycle(Layout(small(period_s)), 1e6, lambda: 0.0, 1.0)
    for charge_a in [3.9] * periods + [4.1] + [3.9] * periods:
        cycle.step(0.0, charge_a)
    assert cycle.sign == -1
    cycle.step(100.0, 3.9)
    assert cycle.sign == 1
    for _ in range(periods):
        cycle.step(3.9, 100.0)
    assert not cycle.finished
    cycle.step(3.9, 100.0)
    assert (cycle.finished, cycle.end_reason, cycle.notes()) == (True, "load finished", [])


def test_a_half_whose_limit_never_falls_is_cut_off_and_says_so():
    site = small()
    cycle = WholeCycle(Layout(site), 1000.0, lambda: 0.0, 1.0)
    for _ in range(99):
        cycle.step(100.0, 100.0)
    assert (cycle.finished, cycle.end_reason) == (True, "cycle timed out")
    assert ["charge was cut off after 490 s" in note for note in cycle.notes()] == [True, True]


def test_the_usable_fraction_is_the_discharge_over_the_energy_in_the_window():
    site = small(plant={"soh_range": [0.7, 1.0]}, min_soc=0.1, max_soc=0.9)
    result = run(site, "fixed")
    rows, modules = result.timeseries, result.modules
    assert result.summary["end_reason"] == "load finished"
    signs = np.sign(rows.load_current_a[rows.load_current_a.abs() > 1e-6])
    assert signs.iloc[0] == -1 and np.count_nonzero(np.diff(signs)) == 1

    def energy(soc):  # the integral of the OCV line, for a cell of unit capacity
        return 3.2 * soc + 0.4 * soc**2

    stored = (modules.soh * energy(modules.soc)).groupby(modules.time_s).sum()
    window = modules.soh[:8].sum() * (energy(0.9) - energy(0.1))
    assert result.summary["usable_fraction"] == pytest.approx(
        (stored.max() - stored.iloc[-1]) / window, abs=1e-3
    )
    assert 0.5 < result.summary["usable_fraction"] < 0.95  # fixed packs end with their weakest module


def test_a_cycle_that_is_cut_short_in_its_charge_has_no_usable_fraction():
    summary = run(small(load={"duration_s": 100.0}), "fixed").summary
    assert (summary["duration_s"], summary["usable_fraction"]) == (100, None)
    assert summary["energy_out_wh"] < 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"load.at_limit": "stop"}, "always curtailed"),
        ({"load.repeat": 2}, "repeat does not apply to a whole_cycle"),
        ({"load.whole_cycle.rate_c": 0}, r"load\.whole_cycle\.rate_c"),
        ({"charger": {"max_voltage_v": 56.0, "max_current_a": 10.0}}, "does its own charging"),
        ({"plant.soh_range": [0.9, 0.8]}, "a lowest and a highest health"),
        ({"plant": {"soh": 0.9, "soh_samples": [0.8]}}, "got soh and soh_samples"),
    ],
)
def test_what_cannot_work_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        Scenario.open("site-home", changes)


def test_the_emulator_refuses_a_whole_cycle_and_takes_the_lag_and_the_sensors():
    with pytest.raises(InputError, match=r"load\.whole_cycle: this works only with run"):
        Rack(Scenario.open("site-home"))
    rack = Rack(Scenario.open("site-home", {"load.steps": [{"duration_s": 9, "current_a": 10}]}))
    assert rack.plant.link[["lag_s", "sample_s"]].tolist() == [(0.5, 0.75)]


def test_resistance_grows_with_each_modules_own_health():
    truth = {"capacity_spread": 0.0, "resistance_spread": 0.0, "packs": {"b": {"soh": 0.5}}}
    for key, values in (("soh_range", [0.6, 0.9]), ("soh_samples", [0.6, 0.65, 0.9])):
        site = small(plant=truth | {key: values})
        circuits, _ = site.plant.draw(Layout(site))
        own = circuits["soh"][:4]
        assert 0.6 <= own.min() < own.max() <= 0.9 and (circuits["soh"][4:] == 0.5).all()
        assert (set(own) <= set(values)) == (key == "soh_samples")
        np.testing.assert_allclose(circuits["r0_scale"], 1 + 2 * (1 - circuits["soh"]))


@pytest.mark.parametrize(
    "name", ["design-3", "used-car-modules", "vehicle-modules", "home", "rack", "container"]
)
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_reference_site_starts_within_its_window_and_its_ratings(name, seed):
    """In the field the first command is a period late, so no controller could mend a bad start."""
    site = Scenario.open(f"site-{name}", {"plant.seed": seed})
    plant = Plant(Layout(site), site.plant, site.link.voltage_v)
    low_v, high_v = window_v(site.setpoint.setpoint(), site)
    assert low_v < plant.link["voltage_v"][0] < high_v
    assert (np.abs(plant.branches["current_a"]) < 0.5 * plant.layout.packs["max_charge_a"]).all()
