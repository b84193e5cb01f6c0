"""Healthy hardware that is not ours raises no alarm, breaks no limit, and has its link held."""

import numpy as np
import pytest

from multipack.supervisor import Setpoint
from tests.support.rig import COARSE, MAX_V, R0_OHM, Rig, draw, duty

HALF_A_CELL_V = 1.9


def exceeded(rig):
    """The limits that were exceeded once the first command had acted. A rig may start beyond one."""
    return {name for period, name in rig.broken if period > 1 + rig.delay}


@pytest.mark.parametrize("seed", range(24))
def test_any_mix_of_traits(seed):
    rig = draw(seed)
    loads_a = duty(rig)
    settling = int(0.5 * rig.capacitance_f / rig.period_s)  # five time constants of 0.1 ohm
    error_v = rig.run(np.pad(loads_a, (0, settling), "edge"))[-15:]
    assert not rig.events and "fallback" not in rig.statuses and not exceeded(rig)

    # The supervisor can hold only the voltage that its sensor shows, and only as finely as the modules allow.
    shown_v = rig.gains[0] * (rig.voltage_v + error_v) - rig.voltage_v
    best_v = 0.0
    if rig.groups == COARSE:
        module_v = np.mean(rig.cells * rig.cell_v())
        best_v = np.abs(shown_v[:, None] + module_v * np.array([-1, 0, 1])).min(axis=1)
    assert np.mean(np.abs(shown_v) - best_v) < HALF_A_CELL_V


@pytest.mark.parametrize("seed", [73, 98, 108])
def test_noisy_module_readings_are_not_taken_for_a_wiring_mistake(seed):
    rig = draw(seed)
    assert (rig.noise, rig.resistance) == (10.0, 0.5)  # 4 mV on a cell, beside steps of 25 mV
    rig.run(duty(rig))
    assert not rig.events and not exceeded(rig)


def run_to_the_end(rig, load_a):
    """Rest, then ask each pack for a current for 400 periods, as far as the stated limits allow."""
    rig.run(np.zeros(90 if rig.start == "dead" else 20))
    for _ in range(400):
        rig.step(lambda told: np.clip(rig.packs * load_a, -told.charge_limit_a, told.discharge_limit_a))


ENDS = pytest.mark.parametrize(("soc", "load_a"), [(0.07, 100.0), (0.92, -100.0)], ids=["empty", "full"])
NEAR_AN_END = {"soc_spread": 0.02, "voltage_v": 650.0, "error": 0.0005}  # the field's error of gain


@ENDS
@pytest.mark.parametrize("seed", range(10))
def test_any_mix_of_traits_near_an_end_at_long_periods(seed, soc, load_a):
    rig = draw(seed, soc=soc, period_s=(1.0, 10.0)[seed % 2], **NEAR_AN_END)
    run_to_the_end(rig, load_a)
    assert not exceeded(rig) & {"soc", "current"}
    assert abs(rig.socs.mean() - (load_a < 0)) < 0.06
    # The supervisor cannot see its sensors' error. Nor can it foresee the drop in a resistance that is twice
    # the data sheet's, until module readings under load have shown it.
    unseen_v = rig.error * MAX_V
    if rig.resistance > 1:
        true_ohm = R0_OHM * rig.resistance * (1 + sum(fraction for fraction, _ in rig.rc))
        unseen_v += (true_ohm - R0_OHM) * abs(load_a)
    assert rig.cell_excess_v <= unseen_v


@ENDS
@pytest.mark.parametrize("start", ["zero", "dead"])
def test_packs_that_start_disabled_and_never_report_their_modules_stop_at_the_end(start, soc, load_a):
    rig = Rig(start=start, module_periods=0, period_s=2.0, soc=soc, **NEAR_AN_END)
    run_to_the_end(rig, load_a)
    assert not exceeded(rig) & {"soc", "current", "cell"}
    assert abs(rig.socs.mean() - (load_a < 0)) < 0.06


@pytest.mark.parametrize("module_periods", [1, 10, 0])
@pytest.mark.parametrize("resistance", [0.5, 2.0])
def test_a_large_first_step_on_a_wrong_resistance(resistance, module_periods):
    rig = Rig(resistance=resistance, module_periods=module_periods, soc=0.85)
    error_v = rig.run([0] * 13 + [300] * 40 + [100] * 40)
    assert not rig.events and not rig.broken
    assert np.abs(error_v[33:53]).max() < 4 and np.abs(error_v[73:]).max() < 4


@pytest.mark.parametrize(
    "traits", [{}, {"quantum": 1.0}, {"module_periods": 0}, {"module_periods": 10, "stale": True}]
)
@pytest.mark.parametrize("load_a", [0, 200])
def test_readings_that_stand_still_without_noise(load_a, traits):
    rig = Rig(packs=1, noise=0.0, period_s=0.2, rc=((1.0, 10.0),), **traits)
    error_v = rig.run([load_a] * 300)
    assert not rig.events and np.abs(error_v[10:]).max() < 4


@pytest.mark.parametrize("traits", [{}, {"module_periods": 10, "noise": 10.0}, {"resistance": 2.0, "rc": ()}])
@pytest.mark.parametrize(("soc", "load_a"), [(0.05, 120.0), (0.94, -120.0)], ids=["empty", "full"])
def test_to_the_end_of_the_charge(soc, load_a, traits):
    rig = Rig(period_s=2.0, delay=0, soc=soc, soc_spread=0.01, voltage_v=650.0, **traits)

    def heeding(decision):
        return np.clip(load_a, -decision.charge_limit_a, decision.discharge_limit_a)

    error_v = []
    for _ in range(150):
        error_v.append(rig.step(heeding))
        if abs(rig.load_a) < 80:
            break
    assert not rig.events and not rig.broken
    assert abs(rig.socs.mean() - (load_a < 0)) < 0.06
    assert np.quantile(np.abs(error_v), 0.9) < 3


@pytest.mark.parametrize("capacitance_f", [0.05, 1.0, 10.0])
@pytest.mark.parametrize("resistance", [0.5, 2.0])
def test_a_large_capacitor_settles(capacitance_f, resistance):
    rig = Rig(capacitance_f=capacitance_f, resistance=resistance, delay=2, period_s=0.02)
    error_v = rig.run([0] * 10 + [150] * 300)
    assert not rig.events and not rig.broken and np.abs(error_v[-50:]).max() < 2


def test_a_dead_link_is_brought_up_within_the_ratings():
    rig = Rig(start="dead", delay=0)
    link_v = 720 + rig.run([0] * 60)
    assert abs(link_v[-1] - 720) < 3 and not rig.events
    # A series RLC circuit's first peak is below 1.1 V / (R + Z), and two packs share it.
    ohm = (0.004 + link_v[1:] / 3.9 * 0.0005) / 2 + (2.5e-6 / 0.002) ** 0.5
    assert (1.1 * np.diff(link_v) / ohm).max() < 2 * 400


def test_the_setpoint_disables_and_enables_the_site():
    rig = Rig()
    rig.run([0] * 5)
    rig.run([0] * 5, Setpoint(enabled=False))
    assert not rig.enabled.any() and rig.decision.status == "off"
    assert np.abs(rig.run([0] * 5)).max() < 3 and rig.enabled.all() and not rig.events
