"""The simulated hardware: conservation, closed forms, and the pack controllers."""

from types import SimpleNamespace

import numpy as np
import pytest

from multipack.models.site.layout import Layout
from multipack.scenarios import run
from multipack.scenarios.plant.plant import Plant
from multipack.scenarios.plant.simulated import SimulatedLink
from multipack.scenarios.plant.truth import Truth
from tests.support.sites import pack, scenario, steps

EXACT = {"soc_spread": 0.0, "capacity_spread": 0.0, "resistance_spread": 0.0}


def plant_of(voltage_v=720.0, **changes):
    site = scenario(steps((1, 0)), **changes)
    return Plant(Layout(site), site.plant, voltage_v)


@pytest.mark.parametrize("controller", ["mpc", "threshold", "fixed"])
@pytest.mark.parametrize(("period_s", "capacitance_f"), [(0.001, 0.05), (0.01, 0.002), (2.0, 0.002)])
def test_currents_sum_and_energy_balances(controller, period_s, capacitance_f):
    load = steps((150 * period_s, 9e4), (80 * period_s, -5e4), (70 * period_s, 2e4), key="power_w")
    link = {"voltage_v": 720.0, "capacitance_f": capacitance_f, "resistance_ohm": 0.002, "inductance_h": 1e-6}
    result = run(scenario(load, link=link, control={"period_s": period_s}), controller)
    rows, summary = result.timeseries, result.summary
    assert summary["end_reason"] == "load finished"
    leaving_a = rows.load_current_a + rows.capacitor_current_a
    np.testing.assert_allclose(rows.a_current_a + rows.b_current_a, leaving_a, atol=1e-9)
    if capacitance_f < 0.01:
        assert rows.capacitor_current_a.abs().max() < 1e-6

    asked_wh = (150 * 9e4 - 80 * 5e4 + 70 * 2e4) * period_s / 3600
    assert summary["energy_out_wh"] == pytest.approx(asked_wh, rel=1e-3)
    capacitor_wh = (
        capacitance_f * (rows.link_voltage_v.iloc[-1] ** 2 - rows.link_voltage_v.iloc[0] ** 2) / 7200
    )
    drawn_wh = summary["stored_start_wh"] - summary["stored_end_wh"]
    tolerance = 1e-4 if capacitance_f < 0.01 else 1e-2  # the first row is one period late
    assert drawn_wh == pytest.approx(
        summary["energy_out_wh"] + summary["loss_wh"] + capacitor_wh, rel=tolerance
    )
    assert summary["loss_wh"] > 0


def test_222_cells_of_half_a_milliohm_drop_22_2_volts_at_200_amperes():
    """The worked figure of US 2025/0266693 A1, paragraph 75."""
    bare = pack("a", [(37, 6)], wiring_resistance_ohm=0.0, switch_resistance_ohm=0.0)
    plant = plant_of(np.inf, packs=[bare], plant=EXACT)
    rested_v = plant.link["voltage_v"][0]
    plant.advance(200.0)
    assert rested_v - plant.link["voltage_v"][0] == pytest.approx(22.2, abs=0.02)


def test_a_bypassed_module_keeps_its_charge_and_a_reversed_one_gains():
    plant = plant_of(packs=[pack("a", bridge="full")], plant=EXACT)
    plant.states[:3] = 1, 0, -1
    for _ in range(100):
        plant.advance(36.0)
    np.testing.assert_allclose(plant.circuits["soc"][:3] - 0.7, [-1e-4, 0, 1e-4], rtol=0.011)


def test_latched_commands_act_together_after_their_delay():
    plant = plant_of()
    link, before = SimulatedLink(plant, Truth(delay_periods=1)), plant.states.copy()
    command = SimpleNamespace(configs=(1 - before[:22], before[22:]), enabled=[True, False], sub_cells=None)
    link.send(command)
    assert (plant.states == before).all()
    assert plant.enabled.all()
    link.send(command)
    assert (plant.states[:22] != before[:22]).all()
    assert plant.enabled.tolist() == [True, False]


def test_a_disabled_pack_conducts_only_when_the_link_exceeds_all_its_modules():
    plant = plant_of(packs=[pack("a"), pack("b", [(13, 15)])])
    plant.enabled[1] = False
    plant.advance(50.0)
    assert plant.branches["current_a"].tolist() == pytest.approx([50.0, 0.0])
    plant.states[:15] = 1
    for _ in range(3):
        plant.advance(0.0)
    assert plant.branches["current_a"][1] < -10


def test_the_seed_sets_the_truth_and_the_spreads_bound_it():
    truth = {"soc": 0.5, "soc_spread": 0.1, "capacity_spread": 0.12, "packs": {"b": {"soh": 0.7}}}
    one, same, other = (plant_of(plant={**truth, "seed": seed}).circuits for seed in (1, 1, 2))
    assert (one == same).all()
    assert not np.allclose(one["soc"], other["soc"])
    assert 0.08 < np.abs(one["soc"] - 0.5).max() <= 0.1
    assert 0.09 < np.abs(one["soh"][22:] / 0.7 - 1).max() <= 0.12


def test_a_broken_limit_is_counted():
    summary = run(scenario(steps((0.05, 900), at_limit="ignore")), "fixed").summary
    assert summary["violations_by_limit"]["current"] == 0  # rewired, these packs are rated higher
    summary = run(scenario(steps((0.05, 1500), at_limit="ignore")), "fixed").summary
    assert summary["limit_violations"] == summary["violations_by_limit"]["current"] == 5
