"""The whole-cycle benchmarks: their scenarios, their records, their goals, and the SPMe plant."""

import importlib
import json
import math

import numpy as np
import pytest
from scipy.optimize import brentq

from multipack.scenarios import Scenario
from multipack.scenarios.loads import build_load
from multipack.supervisor import Decision


@pytest.fixture
def benchmark(monkeypatch):
    """Imports one by name, or skips the test if its extra is not installed."""
    monkeypatch.setenv("PYBAMM_DISABLE_TELEMETRY", "true")

    def load(name):
        if name.startswith("spme"):
            pytest.importorskip("pybamm", reason="needs multipack[benchmarks]")
        return importlib.import_module(f"benchmarks.{name}")

    return load


GOOD = {
    "end_reason": "load finished",
    "held": False,
    "usable_fraction": 0.985,
    "switches_per_module_s": 0.02,
    "outside_window_s": 0.0,
    "limit_violations": 0,
    "violations_by_limit": {"soc": 0},
    "faults": 0,
    "voltage_rms_error_v": 1.0,
    "current_rms_error_a": 1.0,
}


@pytest.mark.parametrize(
    ("own", "rival", "missed"),
    [
        ({}, {"usable_fraction": 0.9879}, None),
        ({}, {"usable_fraction": 0.9881}, "against the threshold"),
        ({"usable_fraction": 0.979}, {"usable_fraction": 0.9}, "under 98%"),
        ({"outside_window_s": 0.01}, {}, "outside the window"),
        ({"limit_violations": 1, "violations_by_limit": {"soc": 1}}, {}, "(soc 1)"),
        ({"faults": 2}, {}, "2 faults"),
        ({"end_reason": "cycle timed out"}, {}, "timed out"),
        ({"switches_per_module_s": 0.021}, {}, "switches"),
        ({"held": True, "switches_per_module_s": 1, "current_rms_error_a": 0.9}, {}, "voltage error"),
        ({"held": True, "voltage_rms_error_v": 0.9}, {}, "current error"),
    ],
)
def test_each_goal_can_be_missed_alone(benchmark, own, rival, missed):
    found = benchmark("goals").misses(GOOD | own, GOOD | rival)
    assert [missed in line for line in found] == [True] * bool(missed)


def test_a_site_takes_its_axes_and_its_measured_health(benchmark, shared):
    site = benchmark("sites").site_scenario("rack", "lab", 10.0, 2)
    assert (site.plant.sensors.preset, site.control.period_s, site.plant.seed) == ("lab", 10, 2)
    assert 0.3 <= site.load.lag_s <= 1
    for name, file in benchmark("sites").MEASURED_HEALTH.items():
        measured = np.loadtxt(shared / "second_life" / file, delimiter=",", skiprows=1)[:, 0]
        assert list(benchmark("sites").site_scenario(name).plant.soh_samples) == measured.tolist()
        example = Scenario.open(f"site-{name}").plant.soh_range
        assert example == pytest.approx((measured.min(), measured.max()), abs=0.005)


def test_rows_are_kept_and_not_run_again(benchmark, tmp_path, capsys):
    sites, path = benchmark("sites"), tmp_path / "rows.jsonl"
    axes = ["--site", "vehicle-modules", "--sensors", "lab", "--period-s", "10", "--rows", str(path)]
    assert sites.main([*axes, "--seed", "1", "--controller", "fixed"]) == 0
    row = json.loads(path.read_text())
    invented = [row | GOOD | {"controller": "mpc", "seed": seed, "faults": seed - 1} for seed in (1, 2)]
    path.write_text("".join(json.dumps(each) + "\n" for each in invented))
    capsys.readouterr()
    assert sites.main([*axes, "--seed", "1", "2", "--controller", "mpc"]) == 1
    printed = capsys.readouterr().out
    assert "| mpc | 2 | 98.5% (98.5%) |" in printed and "| 0.5 (1.0) |" in printed
    assert "seed 2, mpc: 1 faults" in printed and "seed 1, mpc" not in printed
    assert len(path.read_text().splitlines()) == 2
    path.write_text("{\n")
    with pytest.raises(SystemExit, match="line 1 is not a row"):
        sites.main(axes)


def test_the_peers_load_peaks_at_its_444_watts(benchmark, shared):
    site = benchmark("peer").peer_scenario(1)
    _, power_w = build_load(site.load, site.folder).means(np.arange(0, 1800, 0.05))
    assert power_w.max() == pytest.approx(444, rel=0.01)


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_the_exported_spme_agrees_with_pybamms_own_solver(benchmark, chemistry):
    """The second cell is worn to half, so at half the current it is the same cell."""
    spme = benchmark("spme_cells")
    legs = [(300, 0.8), (100, 0.0), (200, -0.8), (2100, 1.0)]
    one_c_a, parallel = spme.exported(chemistry).capacity_ah, spme.CHEMISTRIES[chemistry].parallel
    steps = [spme.pybamm.step.current(rate * one_c_a, duration=time_s, period=10) for time_s, rate in legs]
    solution = spme.simulation(chemistry, experiment=spme.pybamm.Experiment(steps)).solve(initial_soc=0.8)
    health = np.array([1.0, 0.5])
    cells = spme.SpmeCells(chemistry, np.full(2, 0.8), health, 0.25)
    for (time_s, rate), leg in zip(legs, solution.cycles, strict=True):
        current_a, expected_v = rate * one_c_a * parallel * health, leg["Voltage [V]"].entries
        for step in range(4 * time_s):
            if step % 40 == 0:
                assert cells.voltage_v(current_a)[0] == pytest.approx(expected_v[step // 40], abs=2e-4)
            cells.advance(current_a)
    electrode = solution["Average negative particle stoichiometry"].entries[-1]
    empty, full, *_ = spme.pybamm.lithium_ion.get_min_max_stoichiometries(
        spme.simulation(chemistry).parameter_values
    )
    assert cells.soc == pytest.approx((electrode - empty) / (full - empty), abs=1e-4)


def test_the_spme_plant_shares_a_lagging_load_and_judges_it(benchmark):
    site = Scenario.open("site-design-3", {"cells.sheet.capacity_ah": 60.0, "cells.sheet.max_charge_a": 40.0})
    plant, zeros = benchmark("spme_plant").SpmePlant(site, "nmc"), np.zeros(2)

    def hold(states, periods):
        configs = plant.layout.split(states)
        for _ in range(periods):
            plant.advance(
                Decision(configs, np.ones(2, bool), "ok", "", 0, zeros, 0, zeros, 50, 0, {}, ()), 1e6
            )

    def pack_v(index, current_a):
        part, cells = plant.layout.slices[index], plant.layout.modules["cells"]
        volts = plant.states * cells * plant.cells.voltage_v(plant.states * current_a)[0]
        return volts[part].sum() - plant.layout.packs["resistance_ohm"][index] * current_a

    hold(plant.states.copy(), 2)
    load_a = 50 * -math.expm1(-2 / 0.5)
    first_a = brentq(lambda i: pack_v(0, i) - pack_v(1, load_a - i), -200, 200)
    assert plant.currents_a == pytest.approx([first_a, load_a - first_a], abs=1e-3)
    assert plant.link_v == pytest.approx(pack_v(0, first_a), abs=1e-3)
    assert plant.figures()["limit_violations"] == 0

    fewer = plant.states.copy()
    fewer[np.flatnonzero(fewer)[:2]] = 0
    hold(fewer, 3)  # the first of these periods is still on the old config
    figures = plant.figures()
    assert figures["violations_by_limit"] == {"current": 2, "cell_voltage": 0, "link_window": 2}
    assert figures["outside_window_s"] == 2
