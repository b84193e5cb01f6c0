"""The estimates from sensors as sites have them: late, offset, and on cells that are unlike each other."""

import numpy as np
import pytest

from multipack.models import Site
from multipack.scenarios import Scenario
from multipack.scenarios.runner import ClosedLoop
from multipack.supervisor import Measurement, PackReading, Setpoint, Supervisor
from tests.support.faulty import on_site


def estimated(supervisor, name):
    return np.concatenate([getattr(pack, name) for pack in supervisor.state()])


def one_pack(chemistry="nmc", period_s=10.0):
    return Supervisor(Site.from_dict({
        "packs": [{"name": "a", "cell": chemistry, "groups": [{"modules": 8, "cells": 1}]}],
        "link": {"voltage_v": 23.4 if chemistry == "nmc" else 19.8},
        "control": {"period_s": period_s},
    }))  # fmt: skip


def rest(supervisor, steps, cell_v, offset_a=0.0, setpoint=None):
    """`cell_v` gives the true voltage at each step."""
    random, config = np.random.default_rng(0), np.array([1] * 6 + [0] * 2)
    for step in range(steps):
        volts = random.normal(cell_v(step), 4e-4, 8)
        reading = PackReading(
            random.normal(offset_a, 0.1), config, volts, np.full(8, 25.0), enabled=setpoint is None
        )
        link_v = random.normal(cell_v(step) * (config.sum() if setpoint is None else 6), 0.002)
        time_s = step * supervisor.site.control.period_s
        config = supervisor.step(Measurement(time_s, link_v, [reading]), setpoint).configs[0]
    return supervisor.state()[0]


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize(("period_s", "age_s"), [(0.1, 0.25), (0.1, 1.0), (1.0, 0.25), (1.0, 1.0)])
def test_r0_is_found_from_old_readings(period_s, age_s, told):
    random = np.random.default_rng(1)
    load = [(random.uniform(0.4, 4.0), random.uniform(-0.5, 0.7)) for _ in range(70)]
    sensors = {"preset": "field", "module_age_s": age_s, "module_age_told": told}
    run = on_site("vehicle-modules", load=load, period_s=period_s, soc=0.6, sensors=sensors)
    worked = np.abs(run.states).mean(axis=0).ravel() > 0.3
    ratio = estimated(run.supervisor, "r0_ohm") / (12 * run.plant.circuits["r0_ohm"])
    assert not run.kinds and worked.sum() > 20 and np.abs(ratio[worked] - 1).max() < 0.1
    for pack in run.supervisor.state():
        assert pack.module_age_s == pytest.approx(age_s, abs=0.15)


@pytest.mark.parametrize(("chemistry", "cell_v"), [("nmc", 3.9), ("lfp", 3.29)])
def test_an_offset_at_rest_is_found_and_leaves_the_health_alone(chemistry, cell_v):
    state = rest(one_pack(chemistry), 8640, lambda _: cell_v, offset_a=0.5)
    assert np.abs(state.soh - 1).max() < 0.005
    assert abs(state.current_offset_a - 0.5) < 2 * state.current_offset_std_a
    assert chemistry == "lfp" or state.current_offset_std_a < 0.1


def test_a_disabled_pack_shows_its_offset():
    state = rest(one_pack(period_s=1.0), 60, lambda _: 3.9, offset_a=-0.8, setpoint=Setpoint(enabled=False))
    assert state.current_offset_a == pytest.approx(-0.8, abs=0.1)


@pytest.mark.parametrize(
    ("chemistry", "wrong_v", "true_v", "soc"), [("nmc", 3.71, 3.88, 0.7), ("lfp", 3.2, 3.297, 0.5)]
)
def test_wrong_first_voltages_are_forgotten(chemistry, wrong_v, true_v, soc):
    state = rest(one_pack(chemistry, 0.1), 300, lambda step: wrong_v if step < 20 else true_v)
    assert (np.abs(state.soc - soc) < state.soc_std).all()


def test_a_module_with_one_cell_at_60_percent_ends_with_the_others():
    overrides = {"plant.cells": {"weak_modules": [2]}, "control.period_s": 5.0}
    loop = ClosedLoop(Scenario.open("site-vehicle-modules", overrides))
    cells, lowest, highest = loop.system.plant.cells.cells, 1.0, 0.0
    for _ in loop.periods():
        lowest, highest = min(lowest, cells["soc"].min()), max(highest, cells["soc"].max())
    summary, pack = loop.result().summary, loop.system.controller.state()[0]
    assert (summary["limit_violations"], summary["faults"]) == (0, 0) and -0.005 < lowest < highest < 1.005
    shares = pack.usable_capacity_ah / pack.capacity_ah
    assert shares[2] == pytest.approx(0.6, abs=0.04) and np.delete(shares, 2).min() > 0.95
    assert np.ptp(pack.usable_soc) < 0.02
