"""How shares, currents and the link's voltage are met, and how they give way."""

import numpy as np
import pytest

from multipack.supervisor import Setpoint
from tests.support.faulty import Run
from tests.support.rig import Rig


def settled(rig, load_a, setpoint):
    """The packs' mean currents, and the link's mean error."""
    rows = [(rig.step(load_a * min(n / 10, 1), setpoint), *rig.currents_a) for n in range(100)]
    error_v, *currents_a = np.mean(rows[40:], axis=0)
    assert not rig.events and all(period < 15 for period, _ in rig.broken)  # no rise of the load is foreseen
    return currents_a, error_v


@pytest.mark.parametrize(
    ("load_a", "setpoint", "expected_a"),
    [
        (200, Setpoint(shares=[0.7, 0.3]), [140, 60]),
        (200, Setpoint(shares=[1.5, -0.5]), [300, -100]),
        (-200, Setpoint(shares=[1.0, 0.0]), [-200, 0]),
        (0, Setpoint(currents_a=[150, -150]), [150, -150]),
        (100, Setpoint(currents_a=[80, 20]), [80, 20]),
        (500, Setpoint(shares=[1.0, 0.0]), [392, 108]),  # 98 % of the rating, and the rest to the other
        (0, Setpoint(currents_a=[500, -500]), [294, -294]),
    ],
)
def test_the_packs_carry_what_is_asked_as_far_as_they_can(load_a, setpoint, expected_a):
    rig = Rig()
    currents_a, error_v = settled(rig, load_a, setpoint)
    assert currents_a == pytest.approx(expected_a, abs=5) and abs(error_v) < 1.5
    assert (rig.decision.status == "limited") == (max(expected_a) in (392, 294))


def test_the_voltage_gives_way_only_as_far_as_the_packs_need():
    rig = Rig(packs=1, soc=0.3, soc_spread=0.0, rc=(), voltage_v=850.0)
    _, error_v = settled(rig, 300, None)
    most_v = (rig.cells * (rig.emf_v() - 300 * rig.r0_ohm)).sum()
    assert most_v < 835 and 850 + error_v == pytest.approx(most_v, abs=8)
    assert rig.decision.status == "limited"


def test_the_stated_limits_are_the_ratings_of_the_packs_that_take_part():
    run = Run([{"kind": "pack_silent", "time_s": 0.1, "pack": "a"}], ((0.4, 100),), "abc")
    for period, packs in ((5, 3), (39, 2)):
        decision = run.decisions[period]
        for stated_a, rating_a in ((decision.discharge_limit_a, 400), (decision.charge_limit_a, 300)):
            assert 0.99 * rating_a - 15 < stated_a / packs <= 0.98 * rating_a  # half a cell drives 13 A


def test_a_new_voltage_is_reached_without_a_surge_into_a_large_capacitor():
    rig = Rig(capacitance_f=0.5)
    peak_a = 0.0
    for _ in range(60):
        rig.step(0, Setpoint(voltage_v=650.0))
        peak_a = max(peak_a, np.abs(rig.currents_a).max())
    assert abs(rig.link_v - 650) < 2 and peak_a < 300 and not rig.events
