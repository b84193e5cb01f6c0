import numpy as np
import pytest

from multipack.models.architectures.bank import TERMINAL, design_record, side_loss_w
from multipack.models.architectures.sections import Bank
from multipack.supervisor.architectures.bank_central import allot, bank_limit_a
from multipack.supervisor.architectures.bank_local import shed, tune
from multipack.supervisor.architectures.module_tracker import KNOWN
from tests.support.architectures import end_soc, failure, loop_of, result_of, steps

DESIGN = design_record(Bank())[0]
FAST = {"control__period_s": 0.1, "load__repeat": 1, "plant__module_soc": [0.7, 0.8, 0.75]}


def test_legs_follow_table_4():
    legs, seen = 0, []
    for current_a in (0, 1, 17, 19, 16, 14, 39, 41, 36, 34, -45, 2):
        seen.append(legs := shed(DESIGN, legs, float(current_a)))
    assert seen == [0, 1, 1, 2, 2, 1, 2, 3, 3, 2, 3, 1]


@pytest.mark.parametrize(
    ("loop", "storage", "crossover_hz", "delay_s", "margin_deg"),
    [
        ("current", 10e-6, 930, 1.5 / 18_800, 40),
        ("link", 0.024, 62, 0, 84.4),
        ("terminal", 0.012, 75, 0, 84.4),
    ],
)
def test_the_loops_meet_table_5(loop, storage, crossover_hz, delay_s, margin_deg):
    (proportional, integral), s = tune(Bank())[loop][0], 2j * np.pi * crossover_hz
    gain = (proportional + integral * 18_800 / s) * np.exp(-s * delay_s) / (s * storage)
    assert (abs(gain), 180 + np.angle(gain, deg=True)) == pytest.approx((1, margin_deg))


def test_the_losses_keep_their_fit_to_the_paper():
    efficiencies = [216 / (216 + 2 * side_loss_w(DESIGN, 18.0, legs)) for legs in (1, 2)]
    assert efficiencies == pytest.approx([0.978, 0.968], abs=5e-4)


@pytest.mark.parametrize("seed", range(10))
def test_shares_sum_to_the_bank_and_respect_each_battery(seed):
    random, known = np.random.default_rng(seed), np.zeros(8, KNOWN)
    known["soc"], known["capacity_ah"] = random.random(8), random.uniform(50, 200, 8)
    known["emf_v"], known["resistance_ohm"], known["failed"][seed % 8] = 12.0, 0.01, True
    known["discharge_a"] = known["charge_a"] = limits_a = random.uniform(0, 40, 8)
    for sign in (1.0, -1.0):
        string_a, terminals_v = sign * bank_limit_a(DESIGN, known, 96.0, sign) * random.random(), np.zeros(8)
        allot(DESIGN, known, 96.0, string_a, 0.0, 1.0, np.zeros(8), np.zeros(8), terminals_v)
        assert string_a and terminals_v.sum() == pytest.approx(96.0)
        assert terminals_v[seed % 8] == 0 and terminals_v.min() >= 0 and terminals_v.max() <= 19
        assert (terminals_v * abs(string_a) <= limits_a * (12 - sign * 0.01 * limits_a)).all()


@pytest.mark.parametrize("current_a", [10.0, 25.0, -44.0])
def test_the_local_loops_settle_where_the_averaged_model_is(current_a):
    load = {**FAST, "load__steps": steps((1.0, current_a)), "plant__resistance_spread": 0.2}
    loops = [loop_of("smart-battery", bank__switched_s=s, **load) for s in (10.0, 0.0)]
    switched, averaged = (loop.run().timeseries.iloc[-1] for loop in loops)
    assert switched.to_numpy() == pytest.approx(averaged.to_numpy(), rel=0.003)
    stages = loops[0].system.stages
    assert stages["link_v"] == pytest.approx(20, abs=0.02)
    for stage in stages:  # by their resistances alone, the legs would differ by up to 40 %
        legs = stage["legs"][TERMINAL]
        assert stage["leg_a"][TERMINAL, :legs] == pytest.approx(current_a / legs, rel=0.02)


@pytest.mark.parametrize("switched_s", [0.0, 10.0])
@pytest.mark.parametrize("current_a", [15.0, -15.0])
def test_a_failed_module_is_bypassed_and_comes_back(switched_s, current_a):
    load = {**FAST, "load__steps": steps((1.5, current_a)), "bank__switched_s": switched_s}
    series = result_of("smart-battery", events=[failure(0.5, "bank", 1, duration_s=0.5)], **load).timeseries
    # The load's step costs each terminal loop its current over its integral gain, in volt-seconds.
    dip_v = 3 * current_a / (tune(Bank())["terminal"][0, 1] * 18_800) / 0.1 * bool(switched_s)
    assert series.link_voltage_v.to_numpy() == pytest.approx([36 - dip_v] + [36] * 14, abs=0.35)
    assert series.terminal_1_v[6:10].abs().max() < 0.05 and not series.battery_1_a[5:10].any()
    assert series.terminal_1_v.iloc[-1] > 8


def test_an_unbalanced_bank_of_unequal_batteries_reaches_its_whole_window():
    changes = {"cells__lead__capacity_ah": 60.0, "bank__switched_s": 0.0, "load__repeat": 1}
    changes |= {"load__steps": steps((5000.0, 15.0), (9000.0, -15.0), (9000.0, 15.0))}
    result = result_of("smart-battery", plant__module_soh=[1.0, 0.8, 0.9], **changes)
    assert result.timeseries.link_voltage_v.to_numpy() == pytest.approx(36, abs=0.1)
    assert result.summary["limit_violations"] == 0
    assert result.modules.groupby("module").soc.max().min() > 0.92
    assert end_soc(result).max() < 0.53


def test_an_empty_bank_stays_off():
    load = {"load__steps": steps((3000.0, 20.0)), "load__repeat": 1, "bank__switched_s": 0.0}
    result = result_of("smart-battery", plant__module_soc=[0.52, 0.94, 0.53], **load)
    flowing = result.timeseries.load_current_a.to_numpy() > 0
    assert flowing[0] and np.count_nonzero(np.diff(flowing)) == 1
