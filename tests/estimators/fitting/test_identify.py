import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from multipack.estimators import estimate, identify
from multipack.estimators.fitting.thermal import fit_heating
from multipack.estimators.logs import as_log
from multipack.estimators.trace import open_loop_v
from multipack.models import Cell, InputError
from multipack.scenarios.cli import app
from tests.support.bench_cell import cell_of, log_of, slow_test, steps_a

TRUE = cell_of("nmc", r0_ohm=0.008, activation_k=3500.0, hysteresis_v=0.004, hysteresis_soc=0.02)
SLOW = slow_test(TRUE)
SHORT = log_of(TRUE, steps_a(600, 5, 12), 0.6)


def rms_v(log, cell, soc, hysteresis=0.0):
    return np.sqrt(np.mean((open_loop_v(as_log(log, "log"), cell, soc, hysteresis) - log["voltage_v"]) ** 2))


def pulse_ohm(cell):
    """After one second, which is the shortest time that the logs show."""
    return cell.r0_ohm + sum(pair.r_ohm * (1 - np.exp(-1 / pair.tau_s)) for pair in cell.rc)


def test_a_known_cell_is_found_from_logs_that_start_anywhere():
    warm = log_of(TRUE, steps_a(3000, 9, 15), 0.85, temperature_c=30.0)
    cold = log_of(TRUE, steps_a(3000, 9, 15, seed=1), 0.95, temperature_c=8.0)[700:]
    fit = identify({"warm": warm, "cold": cold}, SLOW)
    assert fit.cell.chemistry == "nmc"
    assert fit.cell.capacity_ah == pytest.approx(10.0, rel=1e-3)
    assert pulse_ohm(fit.cell) == pytest.approx(pulse_ohm(TRUE), rel=0.03)
    assert fit.cell.activation_k == pytest.approx(3500, rel=0.1)
    assert fit.traces["cold"]["soc"].to_numpy() == pytest.approx(cold["true_soc"].to_numpy(), abs=0.01)
    assert not any("activation" in warning for warning in fit.warnings)
    assert rms_v(log_of(TRUE, steps_a(3000, 6, 20, seed=2), 0.8, temperature_c=18.0), fit.cell, 0.8) < 0.005


def test_it_warns_of_what_the_data_cannot_fix():
    steady = log_of(TRUE, np.full(900, 5.0), 0.7)[300:].drop(columns="temperature_c")
    warnings = " ".join(identify(steady, SLOW[:1540]).warnings)
    for part in (
        "no whole charge",
        "no temperature",
        "span SoC",
        "r0_ohm",
        "activation_k",
        "heat_capacity_j_k",
    ):
        assert part in warnings


def test_the_counter_bridges_what_a_pulse_test_leaves_out():
    block_a = np.concatenate(
        [np.zeros(20), np.full(10, 20.0), np.zeros(100), np.full(720, 10.0), np.zeros(900)]
    )
    log = log_of(TRUE, np.tile(block_a, 4), 0.95)
    log = log.assign(ah=10 * (0.95 - log["true_soc"]))[log.index % len(block_a) < 130]
    assert identify(log, SLOW).traces["logs"]["soc"].to_numpy() == pytest.approx(log["true_soc"], abs=0.01)


def test_heating_is_found_or_declined():
    time_s = np.arange(4000.0)
    heat_w, temperature_c = 2.0 * (time_s % 1500 < 600), np.full(4000, 20.0)
    for n in range(1, 4000):
        temperature_c[n] = temperature_c[n - 1] + (heat_w[n] - 0.3 * (temperature_c[n - 1] - 22)) / 150
    assert fit_heating([(time_s, heat_w, temperature_c)]) == pytest.approx((150, 0.3), rel=0.07)
    assert fit_heating([(time_s, heat_w, np.random.default_rng(0).normal(20, 0.3, 4000))]) is None


@pytest.mark.parametrize(
    ("logs", "ocv", "message"),
    [
        ([], SLOW, "give 1 to 64 tables"),
        ("log.csv", SLOW, "should be a DataFrame"),
        (SHORT[:10], SLOW, "too short"),
        (SHORT.assign(current_a=0.0), SLOW, "below C/100"),
        (SHORT.assign(current_a=-SHORT["current_a"]), SLOW, "positive on discharge"),
        (SHORT.assign(current_a=1000 * SHORT["current_a"]), SLOW, "check the units"),
        (SHORT.assign(voltage_v=12.0), SLOW, "same cell"),
        (SHORT, SLOW[:20], "no discharge or charge"),
        (SHORT, SLOW.assign(current_a=-SLOW["current_a"]), "positive on discharge"),
    ],
)
def test_bad_input_is_named(logs, ocv, message):
    with pytest.raises(InputError, match=message):
        identify(logs, ocv)


def test_the_commands_go_from_a_cyclers_files_to_a_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, log in (("a&b.csv", SHORT), ("down.csv", SLOW[:1540]), ("up.csv", SLOW[1540:])):
        columns = {"Time (s)": log["time_s"], "I (mA)": -1000 * log["current_a"], "U (V)": log["voltage_v"]}
        pd.DataFrame(columns).to_csv(name, sep=";", decimal=",", index=False, float_format="%.4f")

    def invoke(line):
        return CliRunner().invoke(app, line.split(), catch_exceptions=False).stdout

    fit = json.loads(
        invoke("identify a&b.csv --ocv down.csv --ocv up.csv --out c.toml --temperature-c 25 --json")
    )
    assert pulse_ohm(Cell.from_file("c.toml")) == pytest.approx(pulse_ohm(TRUE), rel=0.05)
    assert "a&amp;b.csv: voltage" in (tmp_path / fit["report"]).read_text(encoding="utf-8")
    invoke("estimate a&b.csv --cell c.toml --initial-soc 0.35 --out trace.csv")
    trace = pd.read_csv("trace.csv")
    assert (trace["soc"] - SHORT["true_soc"]).abs().max() < 0.02
    assert (trace["predicted_voltage_v"] - SHORT["voltage_v"])[60:].std() < 0.003

    with pytest.raises(InputError, match="also an input"):
        invoke("estimate a&b.csv --cell c.toml --out c.toml")
    with pytest.raises(InputError, match="from 0 to 1"):
        invoke("estimate a&b.csv --cell c.toml --initial-soc 35 --out trace.csv")
    pd.testing.assert_frame_equal(pd.read_csv("trace.csv"), trace)


def soc_errors(log, cell, start, wrong):
    """From ten minutes after a start in mid-run: the errors, and their stated standard deviations."""
    log = log[log["ah"].cummax() >= start * log["ah"].max()]
    truth = 1 - log["ah"] / cell.capacity_ah
    trace = estimate(log.drop(columns="ah"), cell, initial_soc=truth.iloc[0] + wrong)
    late = log["time_s"] >= log["time_s"].iloc[0] + 600
    return (trace["soc"] - truth).abs()[late], trace["soc_std"][late]


def test_the_measured_panasonic_cell(shared):
    def read(name):
        return pd.read_csv(shared / "cells" / f"pan18650pf_{name}.csv")

    cell = identify(
        [*map(read, ("25c_us06", "25c_mixed1", "10c_hwfet", "10c_la92"))], read("25c_ocv_c20")
    ).cell
    for log in map(read, ("25c_hwfet", "25c_la92", "25c_nn", "25c_mixed2")):
        assert rms_v(log, cell, 1.0, 1.0) < 0.02
        assert soc_errors(log, cell, 0.35, 0.25)[0].max() < 0.016


def test_the_measured_a123_cell(shared):
    def read(name):
        return pd.read_csv(shared / "cells" / f"a123_a002_{name}.csv")

    slow = [read(f"{c}c_ocv_c30_{leg}") for c in (25, 35) for leg in ("discharge", "charge")]
    cell = identify([read("25c_dyn50"), read("35c_udds")], slow).cell
    assert cell.chemistry == "lfp"
    for log in map(read, ("25c_dyn20", "25c_udds")):
        error, std = soc_errors(log, cell, 0.5, -0.25)
        assert (error < 3 * std).mean() > 0.9
        assert error.iloc[-1] < 0.06
