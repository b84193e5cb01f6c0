"""A module's limits are the largest currents that meet the table in the manual, run forwards."""

import numpy as np
import pytest

from multipack.supervisor.limits.operating import OperatingLimits
from multipack.supervisor.limits.records import LASTING, SUSTAINED
from multipack.supervisor.monitor.faults import Fault
from multipack.supervisor.request import CHARGE, DISCHARGE
from tests.support.situations import HAIR, Situation

# Each pair has the sustained tier's value first, and then the peak tier's.
RATED, MARGIN_V, OF_THE_WAY_TO_OCV, RESISTANCE_DOUBT = (0.98, 0.99), (0.007, 0.005), (0.12, 0.06), (1.5, 1.15)
TAPER_S, TAPER_PERIODS, SOC_MARGIN, SOC_STDS = (20.0, 5.0), (6, 3), (0.002, 0.001), (1.0, 0.8)


def worn(seed, period_s):
    """Modules of any age and history, many of them near an end of their voltage or of their SoC window."""
    random, situation = np.random.default_rng(seed), Situation(3, period_s)
    model, circuits, count = situation.model, situation.model.circuits, 18
    situation.layout.cells["tau_s"][:, :2] = 4.0, 90.0
    circuits["soc"] = random.choice([0.11, 0.5, 0.5, 0.89], count) + random.uniform(-0.012, 0.012, count)
    circuits["ocv_v"] = random.choice([3.0, 3.15, 3.6, 4.05, 4.2], count) + random.uniform(-0.05, 0.05, count)
    circuits["slope_v"], circuits["soh"] = random.uniform(0.2, 3, count), random.uniform(0.6, 1, count)
    circuits["r0_ohm"] = random.uniform(3e-4, 2e-3, count)
    circuits["rc_ohm"][:, :2] = random.uniform(1e-4, 1e-3, (count, 2))
    circuits["rc_a"][:, :2] = random.uniform(-150, 150, (count, 2))
    circuits["emf_v"] = circuits["ocv_v"] - (circuits["rc_ohm"] * circuits["rc_a"]).sum(1)
    for name in ("bias_v", "residual_v", "low_gap_v", "high_gap_v"):
        model.estimates[name] = random.uniform(0, 0.02, count)
    model.outlook["soc_std"], model.outlook["state"] = (
        random.uniform(0, 0.008, count),
        random.integers(-1, 2, count),
    )
    model.packs["current_a"] = random.uniform(-200, 200, 3)
    situation.health.modules["rated_a"] = random.uniform(0, 400, (count, 2)) * random.choice(
        [1, 1, 1, 0.002], (count, 2)
    )
    return situation


def room_v(situation, tier, sign, cell_v):
    """How far a cell's voltage is inside its limit, less the tier's margins."""
    limit_v = situation.layout.of_cell("min_voltage_v" if sign > 0 else "max_voltage_v")
    to_ocv_v = np.maximum(sign * (situation.model.circuits["ocv_v"] - limit_v), 0.0)
    return sign * (cell_v - limit_v) - MARGIN_V[tier] - OF_THE_WAY_TO_OCV[tier] * to_ocv_v


def conditions(situation, tier, way, size_a):
    """Whether each module's rating, its weakest cell's voltage and its SoC allow a current of this size."""
    model, sign = situation.model, 1 if way == DISCHARGE else -1
    circuits, estimates, ahead_s = model.circuits, model.estimates, max(3.0, 3 * situation.period_s)
    capacity_as = 3600 * situation.layout.of_cell("capacity_ah") * circuits["soh"]

    # What is more than the present current may meet a higher resistance than is expected.
    present_a = np.maximum(sign * model.outlook["state"] * model.packs["current_a"].repeat(6), 0.0)
    current_a = sign * (size_a + (RESISTANCE_DOUBT[tier] - 1) * np.maximum(size_a - present_a, 0.0))
    pairs_a = current_a[:, None] + (circuits["rc_a"][:, :2] - current_a[:, None]) * np.exp(
        -ahead_s / np.array([4, 90])
    )
    cell_v = circuits["ocv_v"] - circuits["slope_v"] * current_a * ahead_s / capacity_as
    cell_v -= circuits["r0_ohm"] * current_a + (circuits["rc_ohm"][:, :2] * pairs_a).sum(1)
    cell_v += estimates["bias_v"] + estimates["residual_v"]
    cell_v -= sign * estimates["low_gap_v" if sign > 0 else "high_gap_v"]

    taper_s = max(TAPER_S[tier], TAPER_PERIODS[tier] * situation.period_s)
    soc = circuits["soc"] - sign * size_a * taper_s / capacity_as
    early = SOC_MARGIN[tier] + SOC_STDS[tier] * np.minimum(model.outlook["soc_std"], 0.005)
    return np.array([
        size_a <= RATED[tier] * situation.health.modules["rated_a"][:, way],
        room_v(situation, tier, sign, cell_v) >= 0,
        soc >= 0.1 + early if sign > 0 else soc <= 0.9 - early,
    ])  # fmt: skip


@pytest.mark.parametrize("period_s", [0.01, 10.0])
def test_a_limit_is_the_largest_current_that_the_rating_the_voltage_and_the_soc_allow(period_s):
    binding = np.zeros(3, int)
    for seed in range(15):
        situation = worn(seed, period_s)
        limits_a = situation.limits().modules["current_a"]
        for tier, way in np.ndindex(2, 2):
            limit_a = limits_a[:, tier, way]
            inside, outside = (conditions(situation, tier, way, limit_a + by) for by in (-HAIR, HAIR))
            assert (inside.all(0) | (limit_a == 0)).all() and not outside.all(0).any(), seed
            assert (limit_a >= 0).all()
            binding += (inside & ~outside).sum(1)
    assert binding.min() > 30


def test_the_lasting_current_is_the_most_of_the_sustained_one_that_a_settled_cell_bears():
    for seed in range(15):
        situation = worn(seed, 0.01)
        circuits, limits_a = situation.model.circuits, situation.limits().modules["current_a"]
        for way, sign in ((DISCHARGE, 1), (CHARGE, -1)):
            lasting_a, sustained_a = limits_a[:, LASTING, way], limits_a[:, SUSTAINED, way]
            settled_v = circuits["ocv_v"] - sign * lasting_a * (
                circuits["r0_ohm"] + circuits["rc_ohm"].sum(1)
            )
            left_v = room_v(situation, SUSTAINED, sign, settled_v)
            assert ((lasting_a >= 0) & (lasting_a <= sustained_a)).all(), seed
            assert ((left_v > -1e-9) | (lasting_a == 0)).all(), seed
            assert ((left_v < 1e-9) | (lasting_a == sustained_a)).all(), seed


@pytest.mark.parametrize(
    ("fault", "way"), [(Fault.CELL_UNDERVOLTAGE, DISCHARGE), (Fault.CELL_OVERVOLTAGE, CHARGE)]
)
def test_a_cell_beyond_a_voltage_limit_may_only_be_taken_back(fault, way):
    situation = Situation(packs=1)
    situation.health.modules["faults"][2] = 1 << fault
    limits_a = situation.limits().modules["current_a"][2]
    assert (limits_a[:, way] == 0).all() and (limits_a[:, 1 - way] > 290).all()


def test_a_module_is_usable_if_it_is_stuck_in_or_else_if_it_is_not_barred():
    situation = Situation(packs=1)
    situation.stick([0, 1, 2, 3], [-1, 0, 1, 1])
    situation.health.modules["barred"][[3, 4]] = True
    assert situation.limits().modules["usable"].tolist() == [True, False, True, True, False, True]


@pytest.mark.parametrize(("state", "expected_a"), [(1, (99.0, 49.5)), (-1, (49.5, 99.0))])
def test_a_reversed_module_limits_its_packs_discharge_by_its_own_charge(state, expected_a):
    situation = Situation(packs=1)
    situation.health.modules["rated_a"][5] = 100.0, 50.0
    situation.stick(5, state)
    assert situation.limits().packs["peak_a"][0] == pytest.approx(expected_a)


def test_stuck_modules_come_first_and_then_the_strongest_and_equals_keep_their_places():
    random, situation = np.random.default_rng(0), Situation(packs=3)
    operating = OperatingLimits(situation.layout)
    for _ in range(10):
        before = operating.limits.modules["order"].copy()
        situation.set_ratings(random.choice([50.0, 100.0, 400.0], (18, 2)))
        situation.model.circuits["rc_ohm"][:, 1] *= random.choice([0.5, 3.0], 18)
        situation.health.modules["faults"] = 0
        situation.stick(stuck := random.random(18) < 0.2, 1)
        modules = operating.update(situation.model, situation.health, situation.request).modules
        for way in (DISCHARGE, CHARGE):
            rank = np.where(stuck, -np.inf, -modules["current_a"][:, LASTING, way])
            for part in situation.parts:
                assert modules["order"][part, way].tolist() == sorted(before[part, way], key=rank.__getitem__)


def test_a_bypassed_module_is_judged_as_it_would_be_the_right_way_round():
    situation = Situation(packs=1)
    situation.model.packs["current_a"] = situation.health.site["load_a"] = 100.0
    situation.health.modules["rated_a"][[4, 5], [CHARGE, DISCHARGE]] = 0.0
    assert np.flatnonzero(situation.limits().modules["weakness"]).tolist() == [5]
