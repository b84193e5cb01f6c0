import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from multipack.models.architectures import ac
from multipack.models.architectures.source import SOURCE
from multipack.scenarios.architectures.harmonics import Distortion
from multipack.supervisor.architectures.ac_nearest_level import BUS, select
from multipack.supervisor.architectures.module_tracker import KNOWN
from tests.support.architectures import end_soc, failure, loop_of, result_of, steps

# Twenty small cells on 48 V DC, so that a discharge takes few periods.
SMALL = {
    "packs__0__groups": [{"modules": 20, "cells": 1}],
    "link__voltage_v": 48.0,
    "ac__waveform": "dc",
    "ac__switched_s": 0.0,
    "ac__standby_w": 0.0,
    "control__period_s": 10.0,
    "load__steps": steps((20_000.0, 2.0)),
}


def chart(result, title):
    return next(chart for chart in result._data.charts if chart.title == title)


@pytest.mark.parametrize("frequency_hz", [50.0, 49.7, 60.0])
def test_distortion_of_a_known_wave(frequency_hz):
    angle = 2 * np.pi * frequency_hz / 20_000 * np.arange(20_000)
    wave = 5 + np.sin(angle + 1) + 0.003 * np.sin(3 * angle) + 0.004 * np.cos(49 * angle)
    distortion = Distortion(frequency_hz / 20_000)
    for part in np.split(wave + 0.012 * np.sin(90 * angle), 10):
        distortion.add(part, 1.0)
    assert list(distortion.figures("v").values()) == pytest.approx([0.005, 0.005, 0.013], rel=0.01)


def test_a_tick_solves_its_equation():
    port, sources = np.zeros(1, ac.PORT)[0], np.zeros(3, SOURCE)
    sources["emf_v"], sources["resistance_ohm"] = (3.5, 3.7, 4.0), 0.02
    for key, value in {"tick_s": 5e-5, "path_ohm": 0.1, "inductance_h": 1e-4, "load_ohm": 2.0}.items():
        port[key] = value
    port["kind"], port["current_a"] = ac.IMPEDANCE, 1.0
    output_v, mean_a = ac.tick(port, sources, np.array([-1, 0, -1], np.int8), np.zeros(4))
    exact = solve_ivp(lambda t, y: [(-7.5 - 2.14 * y[0]) / 1e-4, y[0] / 5e-5], (0, 5e-5), [1, 0], rtol=1e-9)
    assert [port["current_a"], mean_a] == pytest.approx(exact.y[:, -1], abs=1e-5)
    assert output_v == pytest.approx(2.0 * mean_a)
    assert sources["mean_a"] == pytest.approx([-mean_a, 0, -mean_a])


@pytest.mark.parametrize("seed", range(5))
def test_selection_keeps_to_the_bus_and_settles_on_the_best_cells(seed):
    random = np.random.default_rng(seed)
    bus, known, states = np.zeros(1, BUS)[0], np.zeros(64, KNOWN), np.zeros(64, np.int8)
    bus["slave_modules"], bus["calls"], known["emf_v"] = 4, 3, random.uniform(3.4, 4.0, 64)
    for _ in range(20):
        order, usable, wanted_v = random.permutation(64), random.random(64) > 0.1, random.uniform(-150, 150)
        for _ in range(100):
            before = states.copy()
            made_v = select(bus, known, order, usable, states, wanted_v, 0.0)
            assert len(set(np.flatnonzero(states != before) // 4)) <= 3
            assert states.min() * states.max() >= 0
            assert made_v == pytest.approx(states @ known["emf_v"])
        assert abs(made_v - wanted_v) <= 2.0
        assert set(np.flatnonzero(states)) == set(order[usable[order]][: np.count_nonzero(states)])


def test_a_cell_that_fails_at_the_crest_leaves_the_wave_clean():
    plant = {"plant__module_soc": [0.9] + [0.6] * 127, "load__steps": steps((0.6, 2000.0), key="power_w")}
    result = result_of("ac-inverter", events=[failure(0.305, "stack", 0)], **plant)
    first = result.modules[result.modules.module == 0].state.to_numpy()
    assert first[2] > 0.9 and first[3] == pytest.approx(0.05, abs=0.005) and not first[4:].any()
    assert result.summary["voltage_thd_worst"] < 0.003
    assert result.timeseries.link_voltage_v.to_numpy() == pytest.approx(230, abs=0.3)
    assert result.summary["energy_out_wh"] == pytest.approx(2000 * 0.6 / 3600, rel=0.002)
    # 32 slaves, each with the 19.7 mΩ that the paper's loss measurement implies.
    assert result.summary["converter_efficiency"] == pytest.approx(26.45 / (26.45 + 32 * 0.0197), abs=1e-4)


@pytest.mark.parametrize(
    ("example", "current_a", "changes"),
    [
        ("ac-inverter", 6.0, {}),
        ("ac-inverter", 4.0, {"ac__power_factor": 0.7, "ac__frequency_hz": 60.0}),
        ("ac-inverter", -3.0, {}),
        ("ac-inverter", 5.0, {"ac__waveform": [0, 1, 1, 0, -1, -1]}),
        ("ac-inverter", 5.0, {"ac__waveform": "dc"}),
        ("ac-charge", -3.0, {"control__period_s": 0.1}),
    ],
)
def test_the_averaged_model_agrees_with_the_switched_one(example, current_a, changes):
    changes = {**changes, "load__steps": steps((0.3, 0.0), (1.0, current_a)), "plant__soc_spread": 0.2}
    loops = [loop_of(example, ac__switched_s=s, plant__soc=0.6, **changes) for s in (None, 0.0)]
    start = loops[0].system.circuits["soc"].copy()
    switched, averaged = (loop.run() for loop in loops)
    for key in ("energy_out_wh", "loss_wh"):
        assert averaged.summary[key] == pytest.approx(switched.summary[key], rel=0.015)
    used = [start - end_soc(result) for result in (switched, averaged)]
    assert np.sqrt(np.mean((used[0] - used[1]) ** 2)) < 0.05 * np.abs(used[0]).max()
    assert switched.summary["energy_out_wh"] == pytest.approx(230 * current_a / 3600, rel=0.015)


def test_an_overload_gets_a_smaller_sine():
    load = {"load__steps": steps((0.2, 2.0), (0.4, 25.0), (0.3, 2.0)), "load__at_limit": "ignore"}
    result = result_of("ac-inverter", packs__0__max_discharge_a=10.0, **load)
    assert 9.0 < result.summary["peak_current_a"] <= 10.0
    volts = result.timeseries.link_voltage_v.to_numpy()
    assert volts[4] == pytest.approx(9.5 / math.sqrt(2) * 230 / 25, rel=0.05)
    assert volts[-1] == pytest.approx(230, abs=0.3)
    assert result_of("ac-inverter", load__steps=steps((1.0, 25.0))).summary["end_reason"] == "overload"


@pytest.mark.parametrize(("seed", "frequency_hz"), [(1, 49.9), (2, 47.5), (3, 52.0), (4, 50.0)])
def test_charging_synchronises_first_and_draws_a_sine(seed, frequency_hz):
    grid = {"ac__grid__frequency_hz": frequency_hz, "ac__grid__voltage_v": 240.0, "plant__seed": seed}
    result = result_of("ac-charge", load__steps=steps((2.0, -1.2)), **grid)
    summary = result.summary
    assert 0.02 < summary["relay_closed_s"] < 0.5
    assert summary["peak_current_a"] < 1.2 * math.sqrt(2) * 1.2
    assert summary["current_thd"] < 0.05
    assert summary["voltage_thd"] == pytest.approx(math.hypot(0.015, 0.03, 0.015, 0.005), rel=0.02)
    volts = chart(result, "Waveform of the voltage").lines["voltage"]
    amperes = chart(result, "Waveform of the current").lines["current"]
    assert np.mean(volts * amperes) == pytest.approx(-1.2 * 240, rel=0.02)


def test_the_relay_stays_open_on_a_grid_that_is_out_of_reach():
    summary = result_of("ac-charge", ac__grid__voltage_v=400.0, load__at_limit="ignore").summary
    assert (summary["end_reason"], summary["peak_current_a"]) == ("no synchronism", 0)


@pytest.mark.parametrize("ranking", ["soc", "voltage", "charge", {"soc": 1.0, "temperature": 0.5}])
def test_every_ranking_empties_unequal_cells_together(ranking):
    start = np.linspace(0.42, 0.98, 20).tolist()
    result = result_of("ac-inverter", ac__ranking=ranking, plant__module_soc=start, **SMALL)
    assert (result.summary["end_reason"], result.summary["limit_violations"]) == ("empty", 0)
    assert end_soc(result).max() < 0.04


def test_ranking_by_temperature_spares_the_badly_cooled():
    hot = {**SMALL, "load__steps": steps((900.0, 9.0)), "plant__cooling_spread": 0.6, "plant__soc": 0.9}
    by_soc, by_heat = (
        result_of("ac-inverter", ac__ranking=ranking, **hot).summary["temperature_spread_c"]
        for ranking in ("soc", "temperature")
    )
    assert by_heat < by_soc / 2


def test_standby_does_not_drain_an_empty_battery():
    idle = {**SMALL, "ac__standby_w": 0.58, "load__steps": steps((4000.0, 2.0)), "load__at_limit": "curtail"}
    assert 0 < end_soc(result_of("ac-inverter", plant__soc=0.1, **idle)).min() < 0.02
