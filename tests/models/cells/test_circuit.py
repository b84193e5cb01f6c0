import tomllib

import numpy as np
import pytest

from multipack.models import Cell, InputError, Site
from multipack.models.cells.chemistry import CHEMISTRIES
from multipack.models.cells.circuit import (
    advance,
    cell_records,
    evaluate,
    look_ahead,
    new_circuits,
    set_step,
    voltage_after,
    warm,
)
from tests.support import ROOT
from tests.support.bench_cell import cell_of

SAMPLE = ROOT / "tests/samples" / "cell-format-1.toml"


def on_bench(cell, soc, step_s, temperature_c=25.0):
    record, circuit = cell_records([cell])[0], new_circuits(1, soc, temperature_c)[0]
    set_step(record, step_s)
    evaluate(record, circuit)
    return record, circuit


def carry(record, circuit, current_a):
    advance(record, circuit, current_a)
    evaluate(record, circuit)
    return circuit["emf_v"] - circuit["r0_ohm"] * current_a


@pytest.mark.parametrize(("chemistry", "temperature_c"), [("nmc", 25.0), ("lfp", 5.0)])
def test_a_cell_agrees_with_the_thevenin_package(chemistry, temperature_c):
    thevenin = pytest.importorskip("thevenin")
    cell = cell_of(chemistry, resistance_factor={"soc": [0, 1], "r0": [1.5, 1], "rc": [1, 1]})

    def cold(kelvin):
        return np.exp(cell.activation_k * (1 / kelvin - 1 / 298.15))

    keys = {
        "num_RC_pairs": 2, "soc0": 0.9, "capacity": cell.capacity_ah, "gamma": 1 / cell.hysteresis_soc,
        "ce": 1.0, "isothermal": True, "T_inf": temperature_c + 273.15,
        "mass": 1.0, "Cp": 1.0, "h_therm": 1.0, "A_therm": 1.0,
        "ocv": lambda soc: np.interp(soc, cell.ocv.soc, cell.ocv.voltage_v),
        "M_hyst": lambda soc: cell.hysteresis_v,
        "R0": lambda soc, kelvin: cell.r0_ohm * (1.5 - 0.5 * soc) * cold(kelvin),
    }  # fmt: skip
    for k, pair in enumerate(cell.rc, start=1):
        keys[f"R{k}"] = lambda soc, kelvin, pair=pair: pair.r_ohm * cold(kelvin)
        keys[f"C{k}"] = lambda soc, kelvin, pair=pair: pair.tau_s / (pair.r_ohm * cold(kelvin))
    experiment = thevenin.Experiment(rtol=1e-8, atol=1e-10)
    currents_a = (20.0, 0.0, -15.0, 30.0, 5.0)
    for current_a in currents_a:
        experiment.add_step("current_A", current_a, (400.0, 2.0))
    solution = thevenin.Simulation(keys).run(experiment)

    record, circuit = on_bench(cell, 0.9, 2.0, temperature_c)
    for index, current_a in enumerate(currents_a):
        ours_v = [carry(record, circuit, current_a) for _ in range(200)]
        assert ours_v == pytest.approx(solution.get_steps(index).vars["voltage_V"][1:], abs=1e-4)


def test_one_long_step_equals_many_short_ones():
    cell = Cell.from_file(SAMPLE)
    long, short = on_bench(cell, 0.3, 100.0, 10.0), on_bench(cell, 0.3, 0.1, 10.0)
    foreseen_v = voltage_after(*long, 20.0)
    assert carry(*long, 20.0) == pytest.approx(foreseen_v, abs=1e-12)
    assert [carry(*short, 20.0) for _ in range(1000)][-1] == pytest.approx(foreseen_v, abs=1e-9)


def test_look_ahead_is_the_next_voltage():
    record, circuit = on_bench(cell_of(), 0.55, 5.0)
    carry(record, circuit, 30.0)
    emf_v, resistance_ohm = look_ahead(record, circuit)
    assert carry(record, circuit, -12.0) == pytest.approx(emf_v + 12.0 * resistance_ohm, abs=1e-9)


def test_each_resistance_has_its_own_curve_and_activation_at_the_surface():
    cell = Cell.from_file(SAMPLE)
    record, circuit = on_bench(cell, 0.5, 1.0, 0.0)
    circuit["rc_a"] = 10.0
    evaluate(record, circuit)
    r0, quick, slow = np.exp(np.array([1000, 5000, 3000]) * (1 / 273.15 - 1 / 298.15))
    surface = 0.5 - 200 * slow * 10.0 / 36_000
    assert circuit["r0_ohm"] == pytest.approx(0.005 * (1.2 - 0.4 * surface) * r0)
    assert circuit["rc_ohm"][:2] == pytest.approx([0.001 * (3 - 4 * surface) * quick, 0.002 * slow])


def test_a_cell_warms_by_the_closed_form():
    cell = cell_of(heat_capacity_j_k=200.0, cooling_w_k=0.5)
    record, circuit = on_bench(cell, 0.5, 400.0)
    warm(record, circuit, 3.0, 25.0, 1.0)
    assert circuit["temperature_c"] == pytest.approx(25 + 6 * (1 - np.exp(-1)))


@pytest.mark.parametrize("cell", [*map(cell_of, CHEMISTRIES), cell_of(rc=[]), Cell.from_file(SAMPLE)])
def test_a_cell_file_holds_the_whole_cell(cell, tmp_path):
    (tmp_path / "cell.toml").write_text(cell.to_toml())
    assert tomllib.loads(cell.to_toml())["format"] == 1
    pack = {"name": "a", "cell": "cell.toml", "groups": [{"modules": 20, "cells": 1}]}
    site = Site.from_dict({"packs": [pack], "link": {"voltage_v": 24.0}}, folder=tmp_path)
    assert site.cells["cell.toml"] == cell


def test_curves_must_match_the_pairs(tmp_path):
    (tmp_path / "cell.toml").write_text("resistance_factor = {soc=[0,1], r0=[1,1], rc=[[1,1],[1,1],[1,1]]}")
    with pytest.raises(InputError, match="3 curves but rc has 2 pairs"):
        Cell.from_file(tmp_path / "cell.toml")
