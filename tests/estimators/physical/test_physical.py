"""Fitting a physical model, without PyBaMM: the tests, the fit, the held-out error and the command."""

import json
import sys

import numpy as np
import pytest
from scipy.optimize import brentq
from typer.testing import CliRunner

from multipack.estimators.physical import pybamm_cell
from multipack.estimators.physical.chemistry import choose_chemistry
from multipack.estimators.physical.cycler import Cycler
from multipack.estimators.physical.model import DataSheet
from multipack.models import Cell, InputError
from multipack.scenarios.cli import app

CAPACITY_AH, LOW_V, HIGH_V, ACTIVATION_K = 3.0, 3.0, 4.15, 3000.0


class ParticleCell:
    """A closed form that is not the product's circuit: diffusion in a sphere as a sum of modes, the
    Butler-Volmer overpotential, and a resistance. SoC runs between the voltage limits at rest."""

    ROOTS = np.array([4.4934, 7.7253, 10.9041, 14.0662])  # of tan x = x
    DIFFUSION_S = 1500.0  # the radius squared over the diffusivity

    def __init__(self, ohm=0.015, **sheet):
        stated = {"nominal_ah": 2.5, "min_voltage_v": LOW_V, "max_voltage_v": HIGH_V} | sheet
        self.sheet = DataSheet(**{"name": "sphere", "model": "a closed form"} | stated)
        self.ohm, self.soc, self.modes = ohm, 0.4, np.zeros(len(self.ROOTS))

    @staticmethod
    def ocv_v(soc):
        return LOW_V + 0.75 * soc + 0.4 * (1 - np.exp(-12 * np.maximum(soc, -1)))

    def after(self, current_a, times_s, temperature_c):
        per_s, taus_s = current_a / (3600 * CAPACITY_AH), self.DIFFUSION_S / self.ROOTS**2
        settled = 2 / 3 * taus_s * per_s
        modes = settled + (self.modes - settled) * np.exp(-times_s[:, None] / taus_s)
        soc = self.soc - per_s * times_s
        slowing = np.exp(ACTIVATION_K * (1 / (temperature_c + 273.15) - 1 / 298.15))
        drop_v = slowing * self.ohm * current_a + 0.0514 * np.arcsinh(slowing * current_a / 12)
        return soc, modes, self.ocv_v(soc - modes.sum(axis=1)) - drop_v

    def step(self, current_a, times_s, temperature_c):
        limit_v = self.sheet.min_voltage_v if current_a > 0 else self.sheet.max_voltage_v

        def margin(grid_s):
            return current_a * (self.after(current_a, np.atleast_1d(grid_s), temperature_c)[2] - limit_v)

        grid_s = np.append(0.0, times_s)
        beyond = margin(grid_s) < 0
        if beyond[0]:
            return np.empty(0), np.empty(0)
        if end := beyond.argmax():
            last_s = brentq(lambda time_s: margin(time_s)[0], grid_s[end - 1], grid_s[end])
            times_s = np.append(times_s[: end - 1], last_s)
        soc, modes, voltage_v = self.after(current_a, times_s, temperature_c)
        self.soc, self.modes = soc[-1], modes[-1]
        return times_s, voltage_v


def invoke(*words):
    return CliRunner().invoke(app, ["identify", *map(str, words)], catch_exceptions=False).stdout


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The command's two outputs, from one fit."""
    from multipack.estimators.physical import identify

    out, found = tmp_path_factory.mktemp("physical") / "cell.toml", {}
    physical = ParticleCell(name="a<b>\x07\n.json", heat_capacity_j_k=61.0, descriptions=("NCA | graphite",))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pybamm_cell, "open_cell", lambda parameters: physical)
        fit = found["fit"] = identify.identify_physical(physical, None, lambda *at: found.update(progress=at))
        patch.setattr(identify, "identify_physical", lambda *_: fit)
        found["text"] = invoke("Sphere2020", "--out", out)
        found["json"] = json.loads(invoke("--bpx", "a.json", "--out", out, "--json"))
    report = out.with_name("cell-fit.html").read_text(encoding="utf-8")
    return found | {"cell": Cell.from_file(out), "report": report}


def test_the_cell_has_the_models_capacity_limits_and_temperature_dependence(run):
    cell = run["cell"]
    assert cell == run["fit"].cell
    assert cell.capacity_ah == pytest.approx(CAPACITY_AH, rel=0.005)  # and not the nominal one
    assert (cell.chemistry, cell.min_voltage_v, cell.max_voltage_v) == ("nca", LOW_V, HIGH_V)
    assert (cell.max_discharge_a, cell.max_charge_a) == pytest.approx((6.0, 3.0), rel=0.005)
    assert cell.r0_ohm == pytest.approx(0.015 + 0.0514 / 12, rel=0.05)  # what responds at once
    assert cell.activation_k == pytest.approx(ACTIVATION_K, rel=0.1)
    assert cell.ocv.voltage_v[10:] == pytest.approx(ParticleCell.ocv_v(np.array(cell.ocv.soc[10:])), abs=0.01)
    assert cell.heat_capacity_j_k == 61.0
    notes = " ".join(run["json"]["notes"])
    assert "heat capacity, 61 J/K, comes from the parameter set" in notes
    assert "gives no cooling" in notes
    assert not any("heat_capacity" in warning for warning in run["json"]["warnings"])


def test_the_held_out_error_is_that_against_the_model_on_a_drive_that_was_not_fitted(run):
    held_out, trace = run["json"]["held_out"], run["fit"].held_out.trace
    again = ParticleCell()
    again.soc = 1.0
    steps = zip(trace["current_a"], np.diff(trace["time_s"], prepend=0.0), strict=True)
    true_v = []
    for current_a, step_s in steps:
        (again.soc,), (again.modes,), (voltage_v,) = again.after(current_a, np.array([step_s]), 20.0)
        true_v.append(voltage_v)
    error_v = np.abs(trace["model_voltage_v"] - true_v)
    assert held_out["rms_error_v"] == pytest.approx(np.sqrt(np.mean(error_v**2)), rel=0.1)
    assert held_out["rms_error_v"] < 0.01
    error_v = np.abs(trace["model_voltage_v"] - trace["voltage_v"])
    assert held_out["rms_error_v"] == pytest.approx(np.sqrt(np.mean(error_v**2)))
    assert held_out["worst_error_v"] == pytest.approx(error_v.max())
    assert held_out["worst_at_soc"] == trace["soc"][error_v.idxmax()]
    assert held_out["soc_range"] == pytest.approx([again.soc, 1.0], abs=0.005)
    assert held_out["soc_range"][0] < 0.05
    assert held_out["c_rate_range"] == pytest.approx([-1, 2], abs=0.03)
    assert held_out["temperature_c"] == 20
    assert list(run["json"]["rms_error_v"]) == [f"pulse test at {celsius} °C" for celsius in (10, 25, 40)]


def test_the_terminal_and_the_report_keep_the_two_errors_apart(run):
    rms = f"{1e3 * run['json']['held_out']['rms_error_v']:.1f} mV"
    fitted, held_out = run["text"].split("On a drive that was not fitted")
    assert "pulse test at 10 °C" in fitted
    assert f"Error, rms: {rms}" in held_out
    held_out, fitted = run["report"].split("Error on the simulated tests that were fitted")
    assert f"<dd>{rms}</dd>" in held_out
    assert "a&lt;b&gt;" in held_out
    assert "pulse test at 10 °C: error" in fitted
    assert run["progress"] == (5, 6)


def test_the_tests_of_a_cell_too_weak_for_their_currents_end_and_keep_its_limits():
    cycler = Cycler(ParticleCell(ohm=0.35))
    for log in (cycler.slow_test(), cycler.pulse_test(10.0), cycler.drive()):
        assert log["time_s"].is_monotonic_increasing
        assert log["voltage_v"].between(LOW_V - 0.002, HIGH_V + 0.002).all()


@pytest.mark.parametrize(
    ("sheet", "message"), [({"min_voltage_v": -1e9}, "never reaches"), ({"nominal_ah": 1e5}, "no charge")]
)
def test_limits_and_capacities_that_cannot_be_right_are_named(sheet, message):
    with pytest.raises(InputError, match=message):
        Cycler(ParticleCell(**sheet)).slow_test()


@pytest.mark.parametrize(
    ("by_ocv", "descriptions", "chemistry", "said"),
    [
        ("nmc", ["nca_ocp_Kim2011"], "nca", "names it"),
        ("nca", ["", "An NMC111|graphite pouch cell", "NCA"], "nmc", "names it"),
        ("nca", ["lico2_ocp_Ai2020"], "nmc", "The cathode is LCO"),
        ("nca", ["NMC or NCA", "an uncoated silicon anode"], "nca", "from the OCV"),
        ("lfp", ["with the electrolyte of an NMC cell"], "lfp", "from the OCV"),
        ("lead-acid", [], "lto", "from the OCV"),
    ],
)
def test_the_chemistry_comes_from_the_ocv_and_then_from_the_name(by_ocv, descriptions, chemistry, said):
    found, sentence = choose_chemistry(by_ocv, descriptions)
    assert found == chemistry
    assert said in sentence


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "missing what to fit; give LOG... --ocv FILE, or --pybamm Chen2020, or --bpx"),
        ("drive.csv", "missing --ocv FILE"),
        ("--pybamm Chen2020 --bpx cell.json", "only one of"),
        ("drive.csv --pybamm Chen2020", "only one of"),
        ("Chen2020 --temperature-c 10", "only to logs"),
        ("Chen2020 --sheet one", "only to logs"),
        ("Chen2020", r"pip install 'multipack\[pybamm\]'"),
        ("--pybamm Chen2020", r"pip install 'multipack\[pybamm\]'"),
        ("absent.json", "absent.json: cannot be read"),
        ("--pybamm absent.json", "absent.json: cannot be read"),
        ("--bpx cell.toml", "also an input"),
    ],
)
def test_a_wrong_command_says_what_to_type_and_writes_nothing(line, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "pybamm", None)
    (tmp_path / "cell.toml").write_text("mine")
    with pytest.raises(InputError, match=message):
        invoke(*line.split(), "--out", "cell.toml")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
