"""Simulated sensors: their errors against the stated figures, and old readings against a finer plant."""

import numpy as np
import pytest

from multipack.models.site.layout import Layout
from multipack.scenarios.plant.plant import Plant
from multipack.scenarios.plant.simulated import SimulatedLink
from multipack.supervisor import Decision
from tests.support.sites import pack, scenario, steps

NO_NOISE = {"link_voltage_noise_v": 0.0, "current_noise_a": 0.0, "module_voltage_noise_v": 0.0}
NO_OFFSET = {"link_voltage_offset_v": 0.0, "current_offset_a": 0.0, "module_voltage_offset_v": 0.0}
NO_STEPS = {"link_voltage_step_v": 0.0, "current_step_a": 0.0}
EXACT = NO_NOISE | NO_OFFSET | {"temperature_noise_c": 0.0}


def hardware(sensors, period_s=1.0, seed=0, **plant):
    site = scenario(
        steps((1, 0)),
        packs=[pack("a", [(4, 10)]), pack("b", [(4, 10)])],
        link={"voltage_v": 120.0},
        control={"period_s": period_s},
        plant={"seed": seed, "sensors": sensors, **plant},
    )
    plant = Plant(Layout(site), site.plant, 120.0)
    return plant, SimulatedLink(plant, site.plant)


def test_lab_sensors_draw_an_offset_and_then_noise_from_the_seed():
    """The order of the draws is what keeps a seeded run the same from one release to the next."""
    plant, link = hardware({}, seed=5)
    module_v = 10 * plant.layout.nominal_v
    sizes = np.concatenate([[0.012], [0.1, 0.1], 1e-4 * module_v])
    random = np.random.default_rng([5, 1])
    offsets, noise = random.standard_normal(19), random.standard_normal(19)
    true = [plant.link["voltage_v"], plant.branches["current_a"], plant.modules["voltage_v"]]
    read = link.read()
    values = [
        [read.link_voltage_v],
        [p.current_a for p in read.packs],
        *(p.module_voltage_v for p in read.packs),
    ]
    np.testing.assert_allclose(np.concatenate(values) - np.concatenate(true), sizes * (offsets + noise)[:11])


def test_field_errors_have_their_stated_deviations():
    errors = []
    for seed in range(250):
        plant, link = hardware(
            {"preset": "field", **NO_NOISE, **NO_STEPS, "link_voltage_offset_v": 0.0}, seed=seed
        )
        idle_a, true_v = plant.branches["current_a"][0], plant.link["voltage_v"][0]
        first, module_v = link.read(), plant.modules["voltage_v"][0]
        plant.advance(200.0)
        gain = (link.read().packs[0].current_a - first.packs[0].current_a) / (
            plant.branches["current_a"][0] - idle_a
        )
        errors.append(
            (
                gain - 1,
                first.packs[0].current_a - gain * idle_a,
                first.link_voltage_v / true_v - 1,
                first.packs[0].module_voltage_v[0] / module_v - 1,
            )
        )
    np.testing.assert_allclose(np.std(errors, axis=0), [0.005, 0.3, 0.003, np.hypot(5e-4, 1e-4)], rtol=0.15)


def test_a_reading_is_the_nearest_step():
    sizes = {"link_voltage_step_v": 0.5, "current_step_a": 2.0, "module_voltage_step_v": 0.25}
    plant, link = hardware(EXACT | sizes)
    plant.advance(77.0)
    read = link.read()
    assert read.link_voltage_v == round(2 * plant.link["voltage_v"][0]) / 2
    assert [p.current_a for p in read.packs] == (2 * np.round(plant.branches["current_a"] / 2)).tolist()
    np.testing.assert_array_equal(
        read.packs[0].module_voltage_v, np.round(4 * plant.modules["voltage_v"][:4]) / 4
    )


@pytest.mark.parametrize(
    ("period_s", "age_s"),
    [(1.0, 0.25), (0.1, 0.25), (10.0, 0.25), (1.0, 0.97), (1.0, 2.0), (0.5, 1.73), (0.1, 0.3)],
)
@pytest.mark.parametrize("every", [1, 3])
def test_a_module_reading_is_the_truth_of_its_age_ago(period_s, age_s, every):
    """The reference is a plant with a period of 10 ms. The load and the configs change in every period."""
    plant, link = hardware(EXACT | {"module_age_s": age_s, "module_period_s": every * period_s}, period_s)
    fine, _ = hardware({}, 0.01)
    history = [(fine.modules["voltage_v"].copy(), fine.circuits["temperature_c"].copy())]
    random, compared = np.random.default_rng(1), 0
    for period in range(10):
        packs = link.read().packs
        assert (packs[0].module_voltage_v is not None) == (period % every == 0)
        if period % every == 0:
            true_v, true_c = history[max(len(history) - 1 - round(100 * age_s), 0)]
            np.testing.assert_allclose(np.concatenate([p.module_voltage_v for p in packs]), true_v, atol=2e-3)
            np.testing.assert_allclose(
                np.concatenate([p.module_temperature_c for p in packs]), true_c, atol=5e-4
            )
            compared += np.abs(true_v - history[-1][0]).max() > 2e-3
        load_a = random.uniform(-400, 400)
        plant.states[:] = fine.states[:] = np.concatenate([random.permutation([1, 1, 1, 0]) for _ in packs])
        plant.advance(load_a)
        for _ in range(round(100 * period_s)):
            fine.advance(load_a)
            history.append((fine.modules["voltage_v"].copy(), fine.circuits["temperature_c"].copy()))
    assert compared >= 2  # the present truth would not have passed


@pytest.mark.parametrize(("keys", "late"), [({}, True), ({"delay_periods": 0}, False)])
def test_in_the_field_a_command_acts_a_period_late(keys, late):
    plant, link = hardware({"preset": "field"}, **keys)
    wanted, zeros = 1 - plant.states, np.zeros(2)
    decision = Decision(
        plant.layout.split(wanted), np.ones(2, bool), "ok", "", 0, zeros, 0, zeros, 0, 0, {}, ()
    )
    link.send(decision)
    assert (plant.states == wanted).all() != late
    link.send(decision)
    assert (plant.states == wanted).all()


def test_in_the_field_modules_report_once_a_second():
    _, link = hardware({"preset": "field"}, 0.1)
    assert [n for n in range(25) if link.read().packs[0].module_voltage_v is not None] == [0, 10, 20]
