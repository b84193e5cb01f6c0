"""Calibration in service, on one LFP pack whose true cell is not that of its site file."""

import functools

import numpy as np
import pytest

from benchmarks.weeks import true_cell
from multipack.models.compiled.stage import Program
from multipack.scenarios import Scenario
from multipack.scenarios.simulation.parallel import ParallelSystem

PERIODS, POWER_W = 13_000, 25_000.0


@functools.cache
def cycled(chemistry="lfp", periods=PERIODS, **control):
    """From 25 to 75 % and back. Returns the system, each period's SoCs, and the share not served."""
    true = {"cell": "true"} if chemistry == "lfp" else {}
    scenario = Scenario.from_dict({
        "cells": {"sheet": {"chemistry": chemistry, "capacity_ah": 280.0}, "true": true_cell("shifted")},
        "packs": [{"name": "a", "cell": "sheet", "groups": [{"modules": 6, "cells": 16}]}],
        "link": {"voltage_v": 210.0, "max_voltage_v": 275.0},
        "setpoint": {"band_v": [180.0, 275.0]},
        "control": {"period_s": 10.0, **control},
        "load": {"steps": [{"duration_s": 1.0, "power_w": 0.0}], "lag_s": 0.5, "at_limit": "curtail"},
        "plant": {"soc": 0.5, "soh_range": [0.75, 0.95], "sensors": {"preset": "field"}, **true},
    })  # fmt: skip
    system, sign, socs, short = ParallelSystem(scenario, "mpc", periods), 1, [], 0.0
    circuits = system.plant.circuits
    decide, advance, now = (
        Program(lambda: system.decide(None)),
        Program(system.advance),
        system.terminals.now[0],
    )
    for _ in range(periods):
        decide.run()
        link_v, discharge_a, charge_a = now["link_v"], now["discharge_a"], now["charge_a"]
        soc = circuits["soc"] @ circuits["soh"] / circuits["soh"].sum()
        sign = -1 if soc < 0.25 else 1 if soc > 0.75 else sign
        short += max(1 - link_v * (discharge_a if sign > 0 else charge_a) / POWER_W, 0.0) / periods
        now["power_w"], now["out_a"], now["in_a"] = sign * POWER_W, discharge_a, charge_a
        advance.run()
        socs.append(circuits["soc"].copy())
    return system, np.array(socs), short


def errors(system):
    (state,), circuits = system.controller.state(), system.plant.circuits
    return np.abs(state.soc - circuits["soc"]).max(), np.abs(state.soh / circuits["soh"] - 1).max()


def test_it_finds_soc_and_capacity_while_the_load_is_served():
    system, socs, short = cycled()
    assert max(errors(system)) < 0.03 and short < 0.001
    # A visit to the top ends early where the estimate gets there before the module does.
    assert (socs.min(axis=0) < 0.08).all() and (socs.max(axis=0) > 0.98).sum() >= 5
    assert system.plant.judge.figures()["limit_violations"] == 0 and not system.events


def test_without_it_no_module_leaves_the_plateau_and_the_estimates_say_that_they_are_unsure():
    system, socs, _ = cycled(periods=4000, calibrate=False)
    (state,) = system.controller.state()
    assert 0.1 < socs.min() < socs.max() < 0.9 and not state.calibrating.any() and state.soh_std.min() > 0.05
    assert (np.abs(state.soc - socs[-1]) < 2 * state.soc_std).all()


@pytest.mark.parametrize("keys", [{"chemistry": "nmc"}, {"min_soc": 0.1, "max_soc": 0.9}])
def test_a_sloping_curve_needs_none_and_a_window_is_kept(keys):
    system, socs, _ = cycled(periods=4000, **keys)
    assert 0.09 < socs.min() < socs.max() < 0.91 and system.plant.judge.figures()["limit_violations"] == 0
