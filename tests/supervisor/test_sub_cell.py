"""The half-cell and third-cell stages."""

import dataclasses

import numpy as np
import pytest

from multipack.models.site.layout import Layout
from multipack.scenarios import Scenario, run
from multipack.scenarios.plant.plant import Plant
from multipack.scenarios.plant.simulated import SimulatedLink
from multipack.supervisor import InputError, Supervisor
from multipack.supervisor.hardware import Service, service
from multipack.supervisor.hardware.recording.replay import replay
from tests.support.racks import Bench, Stepped
from tests.support.sites import DESIGN_3, pack, scenario, steps

EXACT = {"soc_spread": 0.0, "capacity_spread": 0.0, "resistance_spread": 0.0}
GROUPS = [*DESIGN_3, (1, 1)]
BOTH = [pack("a", GROUPS, sub_cell="half"), pack("b", GROUPS, sub_cell="third")]


def circulating_a(kind, last, stage):
    """Two packs of 0.1 ohm, with cells of 3.6 V: the figures of US 2025/0266693 A1, paragraph 204."""
    flat = {"soc": [0.0, 1.0], "voltage_v": [3.5999, 3.6001]}
    cell = {"chemistry": "nmc", "capacity_ah": 100.0, "r0_ohm": 0.0005, "rc": [], "ocv": flat}
    bare = {"wiring_resistance_ohm": 0.0, "switch_resistance_ohm": 0.0}
    packs = [pack("a", [(201, 1)], sub_cell=kind, **bare), pack("b", [(201, 1)], **bare)]
    site = scenario(steps((1, 0)), cells={"sheet": cell}, packs=packs, plant=EXACT)
    plant = Plant(Layout(site), site.plant, 720.0)
    plant.states[:] = [1] * 200 + [last] + [1] * 200 + [0]
    plant.sub_cells["asked"][0] = stage
    plant.advance(0.0)
    return plant.branches["current_a"][0]


@pytest.mark.parametrize(
    ("kind", "last", "stage", "expected_a"),
    [
        (None, 0, 0, 0),
        (None, 1, 0, 18),
        ("half", 0, 1, 9),
        ("half", 1, -1, 9),
        ("half", 1, 1, 18),  # no such state
        ("third", 0, 1, 6),
        ("third", 1, -1, 12),
    ],
)
def test_a_cell_is_a_step_of_18_amperes_and_a_stage_divides_it(kind, last, stage, expected_a):
    assert circulating_a(kind, last, stage) == pytest.approx(expected_a, abs=0.06)


@pytest.mark.parametrize(("kind", "most"), [("half", 0.6), ("third", 0.4)])
def test_a_stage_cuts_the_error_of_identical_modules_and_keeps_its_capacitor(kind, most, tmp_path):
    (tmp_path / "slow.csv").write_text("time_s,current_a\n0,0\n25,100\n60,-40\n")
    without, with_it = (
        run(
            scenario(
                {"file": str(tmp_path / "slow.csv")},
                packs=[pack("a", [(220, 1)], sub_cell=own)],
                control={"period_s": 0.04},
                plant=EXACT,
            )
        ).summary
        for own in (None, kind)
    )
    assert with_it["voltage_rms_error_v"] < most * without["voltage_rms_error_v"]
    assert 0 < with_it["sub_cell_max_error"] < 0.05
    drawn_wh = with_it["stored_start_wh"] - with_it["stored_end_wh"]
    assert drawn_wh == pytest.approx(with_it["energy_out_wh"] + with_it["loss_wh"], abs=2e-3)


@pytest.mark.parametrize("load_a", [300, -250])
@pytest.mark.parametrize("kind", ["half", "third"])
def test_a_small_capacitor_is_kept_while_the_target_rests_on_its_level(kind, load_a):
    keys = {"packs.a.sub_cell": kind, "packs.a.sub_cell_capacitance_f": 700, "events": []}
    for voltage_v in (92.0, 93.0, 94.0, 95.0):
        result = run("sub-cell", overrides={**keys, "link.voltage_v": voltage_v, "load": steps((2, load_a))})
        assert result.summary["sub_cell_max_error"] < 0.05


def closed_loop(periods, change=lambda reading: reading, start_v=None):
    small = {} if start_v is None else {"sub_cell_capacitance_f": 700.0}
    site = scenario(steps((1, 0)), packs=[pack | small for pack in BOTH], plant=EXACT)
    plant, supervisor = Plant(Layout(site), site.plant, 720.0), Supervisor(site)
    if start_v is not None:
        plant.sub_cells["voltage_v"] = start_v
    link, decisions = SimulatedLink(plant, site.plant), []
    for period in range(periods):
        read = link.read()
        decisions.append(supervisor.step(dataclasses.replace(read, packs=[change(p) for p in read.packs])))
        link.send(decisions[-1])
        plant.advance(100.0 + 0.2 * period)
    assert not any(decision.events for decision in decisions)
    return plant, np.array([decision.sub_cells for decision in decisions])


def test_empty_capacitors_are_charged_by_the_load():
    plant, _ = closed_loop(1500, start_v=0.0)
    wanted_v = [plant.circuits["emf_v"][22] / 2, plant.layout.nominal_v[0] / 3]
    assert plant.sub_cells["voltage_v"] == pytest.approx(wanted_v, rel=0.05)


@pytest.mark.parametrize("read_v", [None, np.nan, 1e9])
def test_a_stage_whose_voltage_is_unknown_stays_out(read_v):
    assert closed_loop(200)[1].any(axis=0).all()
    assert not closed_loop(200, lambda p: dataclasses.replace(p, sub_cell_voltage_v=read_v))[1].any()


@pytest.mark.parametrize("can", [{}, {"data_bitrate_hz": 2_000_000}])
def test_stages_and_cells_work_over_can_and_replay(can, tmp_path, monkeypatch):
    monkeypatch.setattr(service, "warm_up", lambda site, recorded: None)
    monkeypatch.setattr(service, "_STOP_S", 60.0)
    load = steps(*((0.1, 50.0 + 7 * n) for n in range(20)))
    site = scenario(load, packs=BOTH, can=can, plant={**EXACT, "cells": {}})
    bench, seen = Bench(site), set()
    supervisor = Supervisor(site)
    for _ in range(150):
        true = bench.plant.sub_cells.copy()
        ((measurement, decision),) = bench.run(supervisor, 1)
        assert not decision.events
        for reading, stage in zip(measurement.packs, true, strict=True):
            assert reading.sub_cell == stage["state"] and len(reading.config) == 23
            if reading.module_voltage_v is not None:
                assert reading.sub_cell_voltage_v == pytest.approx(stage["voltage_v"], abs=0.002)
            seen.add((int(stage["parts"]), reading.sub_cell != 0))
    assert len(seen) == 4

    own = Service(site, record=tmp_path / "run.jsonl")
    summary = own.run(Stepped(Bench(site), own, 30))
    assert (summary["disable_acknowledged"], replay(tmp_path / "run.jsonl")["mismatches"]) == (True, 0)


def test_the_exact_solver_takes_the_stages_too():
    pytest.importorskip("pyscipopt")
    keys = {"packs.a.groups": [{"modules": 6, "cells": 1}], "link.voltage_v": 13.4, "events": []}
    keys |= {"control.solver": "scip", "control.stages": 1, "control.period_s": 0.1, "load": steps((1, 20))}
    assert run("sub-cell", overrides=keys).timeseries.link_voltage_v.iloc[-1] == pytest.approx(13.4, abs=0.3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"packs.a.sub_cell": "half"}, "must be one cell on a half bridge"),
        ({"packs.a.sub_cell_capacitance_f": 100}, "has no sub-cell stage"),
        ({"packs.a.sub_cell": "third", "packs.a.sub_cell_capacitance_f": 1}, "give at least 642"),
    ],
)
def test_bad_input_is_explained(keys, words):
    with pytest.raises(InputError, match=words):
        Supervisor(Scenario.open("two-packs", keys))
