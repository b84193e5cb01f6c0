"""Healthy hardware that is not ours raises no alarm, breaks no limit, and has its link held."""

import numpy as np
import pytest

from multipack.supervisor import Setpoint
from tests.support.rig import COARSE, Rig, draw, duty


@pytest.mark.parametrize("seed", range(24))
def test_any_mix_of_traits(seed):
    rig = draw(seed)
    error_v = rig.run(duty(rig))
    assert not rig.events and "fallback" not in rig.statuses
    assert not [period for period, _ in rig.broken if period > 1 + rig.delay]  # it may start beyond one
    assert np.abs(error_v[-15:]).mean() < (28 if rig.groups == COARSE else 10)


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
