"""Faults as they reach the supervisor from a plant that knows only the contract, and wrong calls."""

import dataclasses
import math

import numpy as np
import pytest

from multipack.models.errors import InputError
from multipack.supervisor import Measurement, PackReading, Setpoint, Supervisor
from tests.support.rig import Rig


def with_pack(measurement, **changes):
    first, *others = measurement.packs
    return dataclasses.replace(measurement, packs=[dataclasses.replace(first, **changes), *others])


def with_link(voltage_v):
    return lambda measurement: dataclasses.replace(measurement, link_voltage_v=voltage_v)


@pytest.mark.parametrize("delay", [0, 3])
def test_a_pack_that_never_says_whether_it_is_enabled_leaves_and_rejoins(delay):
    rig = Rig(delay=delay, error=0.005)
    rig.run([50] * 10 + [100] * 10)
    errors_v, currents_a = [], []
    for n in range(150):
        silence = (lambda m: dataclasses.replace(m, packs=[None, m.packs[1]])) if n < 30 else None
        errors_v.append(rig.step(200, spoil=silence))
        currents_a.append(rig.currents_a[0])
        assert rig.enabled[0] == (not 20 + delay <= n < 129 + delay)
    assert np.abs(errors_v).max() < 9 and np.abs(currents_a[129:]).max() < 150
    assert [text for _, text in rig.events] == ["pack silent in pack p0", "pack silent in pack p0 recovered"]


@pytest.mark.parametrize(
    ("start", "first", "value"),
    [
        ("zero", 0, math.nan),
        *(("matched", first, value) for first in (0, 6) for value in (math.nan, 0.0, 400.0)),
    ],
)
def test_a_wrong_link_reading_at_rest_never_shorts_the_link(value, start, first):
    rig = Rig(start=start, delay=0)
    for n in range(14):
        error_v = rig.step(0, spoil=with_link(value) if first <= n < first + (4 if first else 1) else None)
        assert abs(error_v) < 4
    assert rig.enabled.all()


def test_a_lone_pack_that_lets_go_unannounced_is_not_reconnected_to_the_fallen_link():
    rig = Rig(packs=1, delay=0)
    rig.run([50] * 5)
    rig.enabled[:], rig.currents_a[:], rig.link_v = False, 0.0, 300.0
    rig.step(0)
    assert not rig.enabled.any()
    rig.run([0] * 2)
    assert rig.enabled.all() and abs(rig.link_v - 300) < 45


def test_a_report_caught_half_way_through_a_switch_is_no_fault():
    rig = Rig()
    rig.run([50] * 5)
    rig.step(100, spoil=lambda m: with_pack(m, config=m.packs[0].config ^ (np.arange(22) == 21)))
    rig.run([50] * 5)
    assert not rig.events


def test_a_failed_module_that_its_pack_bypasses_at_once_is_no_stuck_switch():
    rig = Rig(delay=3)
    rig.run([50] * 8)
    failed = np.arange(22) == np.argmax(rig.configs[0])
    for _ in range(10):
        for configs in (rig.configs, *(decision.configs for decision in rig.on_the_way)):
            configs[0][failed] = 0
        error_v = rig.step(100, spoil=lambda m: with_pack(m, module_fault=failed))
    assert [text.split(" in ")[0] for _, text in rig.events] == ["module failed"] and abs(error_v) < 3


@pytest.mark.parametrize("key", ["min_cell_voltage_v", "max_cell_voltage_v"])
def test_nonsense_in_the_extreme_cells_is_an_event(key):
    rig = Rig()
    extremes = np.where(np.arange(22) == 3, math.nan, 3.87)
    rig.step(100, spoil=lambda m: with_pack(m, **{key: extremes}))
    assert rig.events == [(0.0, "module reading invalid in pack p0, module 3")]


@pytest.mark.parametrize("advancing", [True, False], ids=["time advances", "time stands"])
@pytest.mark.parametrize("start", ["matched", "zero"])
def test_one_measurement_repeated_gives_sane_decisions(start, advancing):
    rig = Rig(start=start, period_s=0.05)
    rig.currents_a[:] = 41.0 * rig.enabled
    measurement, module_v = rig.measure(), rig.cells * rig.emf_v()
    for n in range(100):
        decision = rig.supervisor.step(dataclasses.replace(measurement, time_s=0.05 * n * advancing))
        made_v = (np.array(decision.configs) * module_v).sum(1)[decision.enabled]
        assert made_v == pytest.approx(np.full(len(made_v), 722.0), abs=25)
        assert decision.enabled.all() or (start == "zero" and n > 3)


def test_in_shadow_each_decision_starts_from_what_the_packs_report():
    rig = Rig()
    shadow = Supervisor(rig.site, shadow=True)
    for load_a in [0] * 5 + [300] * 40:
        rig.advance(load_a, rig.period_s)
        rig.periods += 1
        decision = shadow.step(rig.measure())
        assert not decision.events
    assert rig.link_v < 710 and decision.predicted_voltage_v == pytest.approx(720, abs=2)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda m: dataclasses.replace(m, packs=m.packs[:1]), "expected 2 packs, got 1"),
        (lambda m: with_pack(m, config=[1, 0]), "config must have 22 numbers, one for each module, got 2"),
        (lambda m: with_pack(m, config=None), "config must have 22 numbers"),
        (lambda m: with_pack(m, module_voltage_v=["x"] * 22), "module_voltage_v must have 22 numbers"),
        (lambda m: with_pack(m, current_a="much"), "current_a must be a number"),
    ],
)
def test_a_wrong_shape_is_an_error_that_changes_nothing(spoil, words):
    plain, disturbed = Rig(), Rig()
    for _ in range(3):
        measurement = plain.measure()
        with pytest.raises(InputError, match=words):
            disturbed.supervisor.step(spoil(measurement))
        one, other = plain.supervisor.step(measurement), disturbed.supervisor.step(measurement)
        assert one.predicted_voltage_v == other.predicted_voltage_v and one.events == other.events
        plain.periods += 1


@pytest.mark.parametrize("seed", range(6))
def test_arbitrary_values_never_raise_and_give_finite_decisions(seed):
    rig, random = Rig(groups=((8, 20), (4, 9), (4, 4))), np.random.default_rng(seed)
    odd = [math.nan, math.inf, -math.inf, 0.0, -1.0, 1e-300, 1e308, -1e308]

    def spoilt(values):
        values = np.array(values, float)
        wild = np.where(
            random.random() < 0.5, random.choice(odd), values * random.uniform(-2, 3, values.shape)
        )
        return np.where(random.random(values.shape) < random.choice([0, 0, 0, 0.2, 1]), wild, values)

    for _ in range(60):
        true = rig.measure()
        rig.periods += 1
        arrays = [(pack.config, pack.module_voltage_v, pack.module_temperature_c) for pack in true.packs]
        packs = [PackReading(float(spoilt(50.0)), *map(spoilt, own)) for own in arrays]
        decision = rig.supervisor.step(Measurement(float(spoilt(true.time_s)), float(spoilt(720.0)), packs))
        rig.configs = np.array(decision.configs)
        numbers = [decision.predicted_voltage_v, decision.discharge_limit_a, decision.charge_limit_a]
        assert np.isfinite([*numbers, *decision.predicted_currents_a, *decision.cost.values()]).all()
        assert np.isin(rig.configs, (0, 1)).all()


def misreporting(rig, state):
    """One large module of the first pack stays in `state`, whatever it is told and reports."""
    module = int(np.argmax(rig.configs[0] != state))

    def step(load_a, setpoint=None):
        told = rig.configs[0].copy()
        rig.configs[0, module] = state
        rig.advance(load_a, 1e-3)
        rig.step(load_a, setpoint, lambda m: with_pack(m, config=told))

    return module, step


def test_a_jump_that_no_switch_explains_takes_the_pack_out():
    rig = Rig(module_periods=0, delay=0)
    rig.run([0] * 30)
    _, step = misreporting(rig, 0)
    for _ in range(3):
        step(0)
    assert [text for _, text in rig.events] == ["pack implausible in pack p0"] and not rig.enabled[0]


def test_a_switch_that_flipped_unexplained_is_found_when_it_is_told_to():
    rig = Rig(packs=1, module_periods=0, delay=0)
    rig.run([10] * 30)
    module, step = misreporting(rig, 0)
    for n in range(60):
        step(10, None if n < 10 else Setpoint(voltage_v=0.0))
    assert f"switch stuck in pack p0, module {module}" in [text for _, text in rig.events]


@pytest.mark.parametrize("start", ["matched", "zero"])
def test_more_commands_than_are_remembered_may_go_unanswered(start):
    rig = Rig(period_s=0.001, start=start, delay=0)
    rig.run([0] * 40 * (start == "matched"), Setpoint(voltage_v=700.0))
    measurement = rig.measure()
    for n in range(260):
        setpoint = Setpoint(currents_a=[100, -100] if n % 2 else [-100, 100])
        decision = rig.supervisor.step(dataclasses.replace(measurement, time_s=0.04 + 0.001 * n), setpoint)
        made_v = (np.array(decision.configs) * rig.cells * rig.emf_v()).sum(1)
        assert decision.enabled.all() and np.abs(made_v - 720).max() < 45
