"""The judge and the surge, on plants that are switched by hand, against closed forms and solve_ivp."""

import math
import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from multipack.models.site.layout import Layout
from multipack.scenarios import run
from multipack.scenarios.plant.plant import Plant
from multipack.scenarios.plant.surge import step_peak_a
from multipack.scenarios.report import report_html
from tests.support.sites import pack, scenario, steps

CELL_V, R0_OHM, WIRING_OHM = 3.7, 0.0005, 0.01
# With a flat OCV and no RC pair, a pack is a constant source behind a constant resistance.
FLAT = {
    "capacity_ah": 100.0,
    "r0_ohm": R0_OHM,
    "rc": [],
    "activation_k": 0.0,
    "ocv": {"soc": [0, 1], "voltage_v": [CELL_V - 1e-9, CELL_V + 1e-9]},
}
EXACT = {"soc_spread": 0.0, "capacity_spread": 0.0, "resistance_spread": 0.0}


def plant_of(names="ab", period_s=1.0, cell=None, link=None, truth=None, **keys):
    """Packs of ten modules of four cells, of which five are in."""
    keys = {"wiring_resistance_ohm": WIRING_OHM, "switch_resistance_ohm": 0.0, **keys}
    site = scenario(
        steps((1, 0)),
        cells={"sheet": FLAT | (cell or {})},
        packs=[pack(name, [(10, 4)], **keys) for name in names],
        link={"voltage_v": 74.0, "max_voltage_v": 200.0, **(link or {})},
        control={"period_s": period_s},
        plant=EXACT | (truth or {}),
    )
    return Plant(Layout(site), site.plant, 20 * CELL_V)


def insert(plant, *counts):
    plant.states[:] = np.concatenate([np.arange(10) < count for count in counts])


def pack_ohm(count):
    return WIRING_OHM + 4 * count * R0_OHM


def broken(plant):
    return {name: count for name, count in plant.judge.figures()["violations_by_limit"].items() if count}


@pytest.mark.parametrize(("margin", "expected"), [(0.999, {"current": 1}), (1.001, {})])
def test_the_current_between_packs_counts_just_after_the_switch(margin, expected):
    first_a = 4 * CELL_V / (pack_ohm(5) + pack_ohm(6))
    cell = {"rc": [{"r_ohm": 2 * R0_OHM, "tau_s": 0.05}], "max_charge_a": margin * first_a}
    plant = plant_of(cell=cell)
    insert(plant, 6, 5)
    plant.advance(0.0)
    assert -plant.branches["current_a"][1] < 0.6 * first_a  # by the period's end it has long been within
    assert broken(plant) == expected


@pytest.mark.parametrize(("margin_v", "expected"), [(-1e-3, {"cell_voltage": 1}), (1e-3, {})])
def test_a_cell_voltage_counts_just_after_the_switch(margin_v, expected):
    """The current between the packs falls quickly as one pack's RC pairs charge, and the other has none."""
    first_a = 4 * CELL_V / (pack_ohm(5) + pack_ohm(6))
    site = scenario(
        steps((1, 0)),
        cells={
            "slow": FLAT | {"rc": [{"r_ohm": 4 * R0_OHM, "tau_s": 0.05}], "min_voltage_v": 1.0},
            "sheet": FLAT | {"max_charge_a": 999.0, "max_voltage_v": CELL_V + R0_OHM * first_a + margin_v},
        },
        packs=[
            pack(name, [(10, 4)], wiring_resistance_ohm=WIRING_OHM, switch_resistance_ohm=0.0)
            | {"cell": cell}
            for name, cell in (("a", "slow"), ("b", "sheet"))
        ],
        link={"voltage_v": 74.0, "max_voltage_v": 200.0},
        control={"period_s": 1.0},
        plant=EXACT,
    )
    plant = Plant(Layout(site), site.plant, 20 * CELL_V)
    insert(plant, 6, 5)
    plant.advance(0.0)
    assert broken(plant) == expected


@pytest.mark.parametrize(("load_a", "expected"), [(-0.01, {"soc": 1}), (0.0, {}), (0.01, {})])
def test_a_full_module_breaches_at_any_current_that_fills_it_further(load_a, expected):
    plant = plant_of("a")
    plant.circuits["soc"] = 1.001
    plant.advance(load_a)
    assert broken(plant) == expected


def test_a_slow_capacitor_holds_the_link_and_its_current_counts():
    """RC is 0.22 s. The link does not jump, and the current is within its rating by the end of a step."""
    first_a, time_constant_s = 4 * CELL_V / pack_ohm(6), 10 * pack_ohm(6)
    plant = plant_of("a", 0.1, {"max_discharge_a": 0.95 * first_a}, {"capacitance_f": 10.0})
    plant.judge.watch((70.0, 85.0), 74.0, 0.0)
    insert(plant, 6)
    plant.advance(0.0)
    assert plant.branches["current_a"][0] < 0.7 * first_a
    assert broken(plant) == {"current": 1}
    end_v = 88.8 - 14.8 * math.exp(-0.1 / time_constant_s)
    assert plant.judge.figures()["highest_link_voltage_v"] == pytest.approx(end_v, abs=0.02)
    for _ in range(9):
        plant.advance(0.0)
    crossing_s = time_constant_s * math.log(14.8 / 3.8)
    assert plant.judge.figures()["outside_window_s"] == pytest.approx(1 - crossing_s, abs=0.007)


def test_a_slow_inductance_keeps_the_current_between_packs_from_jumping():
    plant = plant_of(period_s=0.01, cell={"max_charge_a": 100.0}, inductance_h=0.005)
    insert(plant, 6, 5)
    plant.advance(0.0)
    assert 4 * CELL_V / (pack_ohm(5) + pack_ohm(6)) > 300
    assert broken(plant) == {}


def watched(plant, counts, windows):
    """Run a period for each count of modules, with the windows that begin in some of them."""
    for period, count in enumerate(counts):
        if period in windows:
            plant.judge.watch(windows[period], plant.link["voltage_v"][0], period * plant.period_s)
        insert(plant, count)
        plant.advance(0.0)
    figures = plant.judge.figures()
    assert figures["limit_violations"] == figures["violations_by_limit"]["link_window"]
    return pytest.approx(figures["outside_window_s"]), figures["limit_violations"]


NEAR_74, NEAR_104 = (70.0, 80.0), (100.0, 110.0)


@pytest.mark.parametrize(
    ("counts", "windows", "outside_s", "violations"),
    [
        pytest.param([5, 4, 4, 5, 6], {0: NEAR_74}, 3, 3, id="leaves on both sides"),
        pytest.param([5, 6, 7, 7], {0: NEAR_104}, 2, 0, id="starts outside"),
        pytest.param([5, 6, 7, 6], {0: NEAR_104}, 3, 1, id="arrives, and leaves again"),
        pytest.param([5] * 20, {0: NEAR_104}, 20, 14, id="never arrives"),
        pytest.param([5] * 10 + [6, 7], {0: NEAR_74, 9: NEAR_104}, 2, 0, id="the setpoint moves"),
        pytest.param([5, 4], {0: NEAR_74, 1: (69.0, 81.0)}, 1, 1, id="it moves, but the link was within it"),
        pytest.param(
            [5] * 20, {n: (100.0 + n, 190.0) for n in range(20)}, 20, 14, id="a ramp is not followed"
        ),
        pytest.param([5, 3, 3], {0: NEAR_74, 1: None}, 0, 0, id="the setpoint is disabled"),
    ],
)
def test_time_outside_the_window_is_waived_only_on_the_way_in(counts, windows, outside_s, violations):
    assert watched(plant_of("a"), counts, windows) == (outside_s, violations)


def test_a_run_reports_its_time_outside_the_window():
    """Fixed packs sag under a load that ignores its limit, in the third and fourth second."""
    load = steps((2, 0), (2, 600), (1, 0), at_limit="ignore")
    link = {"voltage_v": 720.0, "min_voltage_v": 710.0, "max_voltage_v": 900.0}
    result = run(scenario(load, link=link, control={"period_s": 0.5}, plant=EXACT), "fixed")
    summary, link_v = result.summary, result.timeseries.link_voltage_v
    assert summary["outside_window_s"] == pytest.approx(2.0)
    assert summary["limit_violations"] == summary["violations_by_limit"]["link_window"] == 4
    assert summary["lowest_link_voltage_v"] == link_v.min() < 710
    assert summary["highest_link_voltage_v"] == pytest.approx(720.0)
    assert "Time outside the window" in report_html(result._data)


def integrated_peak_a(sources_v, resistances_ohm, inductance_h, capacitance_f, start_v, load_a=0.0):
    """The largest current in any of some packs that shared a load evenly before their sources stepped."""

    def rates(_, x):
        rising = (sources_v - resistances_ohm * x[:-1] - x[-1]) / inductance_h
        return [*rising, (x[:-1].sum() - load_a) / capacitance_f]

    times_s = np.linspace(0, 12 * math.sqrt(inductance_h * capacitance_f), 12_000)
    start = [load_a / len(sources_v)] * len(sources_v) + [start_v]
    solved = solve_ivp(rates, (0, times_s[-1]), start, "LSODA", times_s, rtol=1e-9, atol=1e-9)
    return np.abs(solved.y[:-1]).max()


@pytest.mark.parametrize("damping", [0.02, 0.5, 1.0, 1.0 + 1e-9, 3.0, 30.0])
def test_the_closed_form_of_the_surge_agrees_with_integration(damping):
    resistance_ohm = 2 * damping * 0.5
    expected_a = integrated_peak_a(np.array([50.0]), resistance_ohm, 0.25, 1.0, 0.0)
    assert step_peak_a(50.0, resistance_ohm, 0.25, 1.0) == pytest.approx(expected_a, rel=1e-4)


def test_without_inductance_only_resistance_bounds_the_surge():
    assert step_peak_a(50.0, 0.1, 0.0, 0.002) == pytest.approx(500.0)


def surged(counts, load_a, **keys):
    plant = plant_of("abc", cell={"max_discharge_a": 2000.0, "max_charge_a": 2000.0}, **keys)
    plant.advance(load_a)
    assert plant.judge.figures()["surge_peak_a"] == 0
    start_v, counts = plant.link["voltage_v"][0], np.array(counts)
    insert(plant, *counts)
    plant.advance(load_a)
    inductance_h = keys.get("inductance_h", 5e-6)
    return plant, integrated_peak_a(
        4 * CELL_V * counts, pack_ohm(counts), inductance_h, 0.002, start_v, load_a
    )


@pytest.mark.parametrize(("count", "load_a"), [(6, 0.0), (6, 240.0), (4, -240.0)])
def test_the_summary_has_the_surge_of_packs_that_step_together(count, load_a):
    plant, expected_a = surged([count] * 3, load_a)
    assert plant.judge.figures()["surge_peak_a"] == pytest.approx(expected_a, rel=1e-4)
    assert plant.judge.notes() == []


@pytest.mark.parametrize("counts", [[6, 5, 5], [4, 5, 5], [7, 6, 6]])
def test_the_surge_of_packs_that_step_unequally(counts):
    """Their L / R differs by a tenth, so the closed form is no longer exact."""
    plant, expected_a = surged(counts, 0.0)
    assert plant.judge.figures()["surge_peak_a"] == pytest.approx(expected_a, rel=0.05)


def test_the_inductance_in_the_note_bounds_the_surge():
    plant, peak_a = surged([6] * 3, 150.0, max_discharge_a=120.0)
    (note,) = plant.judge.notes()
    assert f"{peak_a:.0f} A in one pack, above its rating of 120 A" in note
    assert broken(plant) == {}
    advised_h = float(re.search(r"inductance_h = (\S+)", note)[1])
    plant, peak_a = surged([6] * 3, 150.0, max_discharge_a=120.0, inductance_h=advised_h)
    assert 116 < peak_a <= 120
    assert plant.judge.notes() == []


def test_no_inductance_is_advised_for_a_pack_that_is_over_its_rating_anyway():
    plant, _ = surged([6] * 3, 450.0, max_discharge_a=120.0)
    assert "no inductance would bound it" in plant.judge.notes()[0]
