"""With the real PyBaMM. These take about a minute, and need the extra `pybamm`."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest

from multipack.estimators import identify_pybamm
from multipack.estimators.physical.cycler import Cycler
from multipack.estimators.physical.pybamm_cell import import_pybamm, open_cell
from multipack.models import Cell, InputError
from multipack.scenarios import Scenario, run

pytestmark = pytest.mark.skipif(
    not (find_spec("pybamm") and find_spec("bpx")), reason="needs pip install 'multipack[pybamm]'"
)


@pytest.fixture(scope="module")
def pybamm():
    return import_pybamm()


def electrode(ocp, concentration, low, high):
    return {
        "Thickness [m]": 6e-5,
        "Porosity": 0.3,
        "Transport efficiency": 0.16,
        "Conductivity [S.m-1]": 10.0,
        "Particle radius [m]": 5e-6,
        "Surface area per unit volume [m-1]": 3.6e5,
        "Diffusivity [m2.s-1]": 3e-14,
        "OCP [V]": ocp,
        "Reaction rate constant [mol.m-2.s-1]": 5e-5,
        "Minimum stoichiometry": low,
        "Maximum stoichiometry": high,
        "Maximum concentration [mol.m-3]": concentration,
    }


def write_bpx(folder, **changes):
    """An invented cell with none of the optional keys, and so with no activation energies."""
    sections = {
        "Cell": {
            "Electrode area [m2]": 0.1,
            "Number of electrode pairs connected in parallel to make a cell": 2,
            "Lower voltage cut-off [V]": 3.0,
            "Upper voltage cut-off [V]": 4.125,
            "Nominal cell capacity [A.h]": 4,
        },
        "Electrolyte": {
            "Cation transference number": 0.3,
            "Conductivity [S.m-1]": "x / 1000",
            "Diffusivity [m2.s-1]": 3e-10,
        },
        "Negative electrode": electrode("0.1 + 0.9 * exp(-25 * x)", 30000, 0.02, 0.8),
        "Positive electrode": electrode({"x": [0, 1], "y": [4.8, 3.4]}, 48000, 0.42, 0.9),
        "Separator": {"Thickness [m]": 2e-5, "Porosity": 0.45, "Transport efficiency": 0.3},
    }
    for name, keys in changes.items():
        sections[name] = keys and sections[name] | keys
    header = {"BPX": "1.0.0", "Title": "An invented NCA cell", "Model": "DFN"}
    contents = {"Header": header, "Parameterisation": {key: keys for key, keys in sections.items() if keys}}
    (folder / "cell.json").write_text(json.dumps(contents))
    return folder / "cell.json"


def test_a_bpx_file_goes_through_the_command_and_into_a_run_without_a_telemetry_prompt(tmp_path):
    write_bpx(tmp_path)
    # PyBaMM does not ask under CI, or once it has an answer in its configuration.
    hidden = ("CI", "GITHUB_ACTIONS", "GITLAB_CI", "PYBAMM_DISABLE_TELEMETRY")
    environment = {key: value for key, value in os.environ.items() if key not in hidden}
    done = subprocess.run(
        [sys.executable, *"-m multipack.scenarios.cli identify cell.json --out cell.toml --json".split()],  # noqa: SIM905
        cwd=tmp_path,
        env=environment | {"XDG_CONFIG_HOME": str(tmp_path / "config")},
        input=b"no\n",
        capture_output=True,
        check=True,
    )
    assert json.loads(done.stdout)["held_out"]["rms_error_v"] < 0.01
    assert not done.stderr
    assert not (tmp_path / "config").exists()
    cell = Cell.from_file(tmp_path / "cell.toml")
    assert (cell.chemistry, cell.min_voltage_v, cell.max_voltage_v) == ("nca", 3.0, 4.125)
    assert cell.activation_k < 200

    pack = {"cell": str(tmp_path / "cell.toml"), "groups": [{"modules": 16, "cells": 1}]}
    site = {
        "packs": [{"name": name, **pack} for name in "ab"],
        "link": {"voltage_v": 48.0},
        "load": {"steps": [{"duration_s": 20, "current_a": 4.0}]},
    }
    assert run(Scenario.from_dict(site)).summary["end_reason"] == "load finished"


def test_changed_values_are_used_and_left_alone(pybamm):
    values = pybamm.ParameterValues("Chen2020")
    values["Electrode width [m]"] *= 2
    values["Contact resistance [Ohm]"] = 0.03
    values["Upper voltage cut-off [V]"] = values["Open-circuit voltage at 100% SOC [V]"] = 4.1
    before = dict(values.items())
    fit = identify_pybamm(values)
    assert dict(values.items()) == before

    empty, full, *_ = pybamm.lithium_ion.get_min_max_stoichiometries(values)
    anode_ah = values.evaluate(pybamm.LithiumIonParameters().n.Q_init)
    assert fit.cell.capacity_ah == pytest.approx(anode_ah * (full - empty), rel=0.01)
    assert (fit.cell.chemistry, fit.cell.max_voltage_v) == ("nmc", 4.1)
    assert 0.03 < fit.cell.r0_ohm < 0.05
    assert fit.held_out.rms_error_v < 0.03


def test_steps_agree_with_pybamms_own_experiment(pybamm):
    values = pybamm.ParameterValues("Chen2020")
    values["Ambient temperature [K]"] = 283.15
    steps = ["Discharge at 8 A until 2.5 V", "Rest for 10 minutes", "Charge at 3 A for 5 minutes"]
    experiment = pybamm.Experiment(steps, period="10 seconds")
    solution = pybamm.Simulation(
        pybamm.lithium_ion.DFN(), parameter_values=values, experiment=experiment
    ).solve()
    cell = open_cell("chen2020")
    for (current_a, duration_s), leg in zip(((8, 9000), (0, 600), (-3, 300)), solution.cycles, strict=True):
        time_s, voltage_v = cell.step(current_a, np.arange(10.0, duration_s + 1, 10), 10.0)
        assert time_s[-1] == pytest.approx(leg.t[-1] - leg.t[0], abs=0.5)
        assert voltage_v == pytest.approx(
            np.interp(time_s, leg.t - leg.t[0], leg["Voltage [V]"].entries), abs=3e-3
        )


def test_the_thermal_figures_are_those_of_pybamms_lumped_model(pybamm):
    values = pybamm.ParameterValues("Chen2020")
    values.update({"Initial temperature [K]": 308.15, "Current function [A]": 0.0})
    model = pybamm.lithium_ion.SPM({"thermal": "lumped"})
    solution = pybamm.Simulation(model, parameter_values=values).solve([0, 600])
    sheet = open_cell("Chen2020").sheet
    rise_k = solution["Volume-averaged cell temperature [K]"].entries[-1] - 298.15
    assert rise_k == pytest.approx(10 * np.exp(-600 * sheet.cooling_w_k / sheet.heat_capacity_j_k), rel=0.01)
    assert open_cell("Prada2013").sheet.heat_capacity_j_k is None


def test_a_composite_set_runs_with_a_model_that_has_its_options(pybamm):
    model = pybamm.lithium_ion.SPM({"particle phases": ("2", "1")})
    cell = open_cell("Chen2020_composite", model)
    assert Cycler(cell).slow_test()["voltage_v"].min() == pytest.approx(2.5, abs=1e-3)
    assert "hysteresis is not simulated" in cell.sheet.assumptions[0]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("Chen2021", "did you mean 'Chen2020'"),
        ("anything", "choose from .*OKane2022, "),
        ("Sulzer2019", "lead-acid"),
        ("Chayambuka2022", "sodium-ion"),
        ("ECM_Example", "equivalent-circuit"),
        ("Xu2019", "half cell"),
        ("OKane2022_graphite_SiOx_halfcell", "half cell"),
        ("Chen2020_composite", "composite electrode.*model="),
        ("MSMR_Example", "MSMR"),
        (3, "got int"),
    ],
)
def test_a_set_that_cannot_work_is_refused(name, message):
    with pytest.raises(InputError, match=message):
        identify_pybamm(name)


def test_a_model_that_heats_itself_is_refused(pybamm):
    with pytest.raises(InputError, match="isothermal"):
        identify_pybamm("Chen2020", model=pybamm.lithium_ion.SPM({"thermal": "lumped"}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Separator": {"Porosity": None}}, "Separator > Porosity: Input should be"),
        ({"Separator": {"Colour": 1}}, "Separator > Colour: Extra inputs"),
        ({"Electrolyte": None}, "no Electrolyte section"),
        ({"Cell": {"Lower voltage cut-off [V]": 5}}, "lower cut-off below the upper"),
        ({"Separator": {"Porosity": 0}}, "PyBaMM cannot simulate it"),
    ],
)
def test_an_invalid_bpx_file_is_refused_in_one_line(changes, message, tmp_path):
    with pytest.raises(InputError, match=f"cell.json: .*{message}") as caught:
        identify_pybamm(write_bpx(tmp_path, **changes))
    assert "\n" not in str(caught.value)
