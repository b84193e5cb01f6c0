"""SoC and health from one start to the next, through the Python interface."""

import json

import numpy as np
import pytest

from multipack.scenarios import Scenario
from multipack.scenarios.runner import ClosedLoop
from multipack.supervisor import InputError, Supervisor
from tests.support import SAMPLES

SOCS, SOHS = [0.45, 0.5, 0.55, 0.6, 0.65, 0.4], [0.8, 0.82, 0.84, 0.86, 0.88, 0.9]


def scenario(chemistry="lfp", seconds=60, **plant):
    steps = [{"duration_s": 3.0, "current_a": current_a} for current_a in (40.0, -40.0)]
    return Scenario.from_dict({
        "packs": [{"name": "a", "cell": chemistry, "groups": [{"modules": 6, "cells": 4}]}],
        "link": {"voltage_v": 53.0, "max_voltage_v": 80.0, "min_voltage_v": 40.0},
        "control": {"period_s": 0.5},
        "load": {"steps": steps, "repeat": seconds // 6, "at_limit": "curtail"},
        "plant": {"module_soc": SOCS, "module_soh": SOHS, "resistance_growth": 1.3, **plant},
    })  # fmt: skip


def well_known(path, chemistry, **changes):
    """The file of a supervisor that has found the truth."""
    Supervisor(scenario(chemistry)).save_state(path)
    tables = json.loads(path.read_text())
    (pack,) = tables["packs"]
    pack |= {
        "soh": SOHS,
        "soh_std": [0.01] * 6,
        "resistance_growth": [1.3] * 6,
        "resistance_growth_std": [0.02] * 6,
    }
    pack["charge"] |= {"soc": SOCS, "soc_std": [0.008] * 6}
    path.write_text(json.dumps(tables | changes))
    return path


def restarted(path, site):
    loop = ClosedLoop(site)
    assert loop.system.controller.restore_state(path) == []
    loop.run()
    (state,) = loop.system.controller.state()
    events = [(event.kind, event.module) for event in loop.system.events if event.active]
    return loop.system.controller, state.soc - loop.system.plant.circuits["soc"], events


def test_a_restart_on_the_plateau_keeps_the_soc(tmp_path):
    path = well_known(tmp_path / "state.json", "lfp")
    supervisor, errors, events = restarted(path, scenario())
    assert np.abs(errors).max() < 0.002 and not events
    supervisor.save_state(path)
    again = Supervisor(scenario())
    again.restore_state(path)
    (before,), (after,) = supervisor.state(), again.state()
    assert (after.soc.tolist(), after.soh.tolist()) == (before.soc.tolist(), before.soh.tolist())
    assert (before.soc_std < after.soc_std).all() and after.soc_std.max() < 0.015


def test_a_state_that_has_lain_for_months_is_less_sure(tmp_path):
    path, supervisor = well_known(tmp_path / "state.json", "lfp"), Supervisor(scenario())
    well_known(path, "lfp", saved_s=json.loads(path.read_text())["saved_s"] - 60 * 86_400)
    supervisor.restore_state(path)
    assert supervisor.state()[0].soc_std == pytest.approx(0.06, abs=0.002)


def test_a_pack_that_was_charged_meanwhile_keeps_its_health(tmp_path):
    site = scenario("nmc", module_soc=[soc + 0.25 for soc in SOCS])
    supervisor, errors, events = restarted(well_known(tmp_path / "state.json", "nmc"), site)
    assert np.abs(errors).max() < 0.02 and not events
    assert supervisor.state()[0].soh == pytest.approx(SOHS, abs=0.005)


def test_a_module_with_another_charge_has_been_exchanged(tmp_path):
    site = scenario("nmc", module_soc=[0.45, 0.8, *SOCS[2:]])
    supervisor, errors, events = restarted(well_known(tmp_path / "state.json", "nmc"), site)
    assert events == [("module_exchanged", 1)] and np.abs(errors).max() < 0.02
    assert (supervisor.state()[0].soh_std > 0.1).tolist() == [False, True, False, False, False, False]


def test_on_the_plateau_a_module_with_another_resistance_has_been_exchanged(tmp_path):
    path = well_known(tmp_path / "state.json", "lfp")
    path.write_text(
        path.read_text().replace("[1.3, 1.3, 1.3, 1.3, 1.3, 1.3]", "[1.3, 1.3, 1.3, 1.9, 1.3, 1.3]")
    )
    supervisor, _, events = restarted(path, scenario(seconds=420))
    assert events == [("module_exchanged", 3)] and supervisor.state()[0].soc_std[3] > 0.05


def test_the_sample_of_format_2_opens_whole():
    supervisor, (pack,) = Supervisor(scenario()), json.loads((SAMPLES / "state-2.json").read_text())["packs"]
    assert supervisor.restore_state(SAMPLES / "state-2.json") == []
    (state,) = supervisor.state()
    assert state.soh.tolist() == pack["soh"] and state.current_offset_a == pack["charge"]["current_offset_a"]


def test_bad_calls_are_named_and_change_no_file(tmp_path):
    path, supervisor = tmp_path / "state.json", Supervisor(scenario())
    with pytest.raises(InputError, match="cannot be read"):
        supervisor.restore_state(path)
    with pytest.raises(InputError, match="is a folder"):
        supervisor.save_state(tmp_path)
    path.write_text("{")
    with pytest.raises(InputError, match="not a JSON object"):
        supervisor.restore_state(path)
    assert path.read_text() == "{"
    running, *_ = restarted(well_known(path, "lfp"), scenario(seconds=6))
    with pytest.raises(InputError, match="before the first step"):
        running.restore_state(path)
