"""What the load is told, against the loads at which a solved circuit reaches each of its limits."""

import dataclasses

import numpy as np
import pytest

from multipack.supervisor.limits.operating import OperatingLimits
from multipack.supervisor.limits.records import PEAK, SUSTAINED
from multipack.supervisor.monitor.faults import Fault
from multipack.supervisor.request import CHARGE, DISCHARGE
from tests.support.pack_configs import limit_on_pack_a, rating_a
from tests.support.situations import HAIR, Situation

MODULE_FAULTS = (Fault.CELL_OVERVOLTAGE, Fault.CELL_UNDERVOLTAGE, Fault.MODULE_READING_FROZEN)


def carried_a(situation, limits, command, tier, way):
    """The load at which the first pack reaches its limit, or 80 % of the rise to the edge of the window. The
    circuit is linear, so two loads give its answer to all."""
    sign, status, site = 1 if way == DISCHARGE else -1, situation.health.modules, limits.site[0]
    counting = command.packs["enabled"]
    if not counting.any():
        return np.inf
    faulty = status["barred"] | np.isin(status["faults"], [1 << fault for fault in MODULE_FAULTS[:2]])
    limiting = (command.states != 0) & ~(faulty & (status["commanded"] == 0))
    modules_a = np.where(limiting, limit_on_pack_a(limits.modules, tier, way, command.states), np.inf)
    packs_a = np.minimum(modules_a.reshape(-1, 6).min(1), rating_a(situation, slice(None), tier, way))
    present_a, loads_a = max(sign * situation.health.site["load_a"][0], 0.0), []
    for instant in (True, False):
        (rest_v, rest_a), (unit_v, unit_a) = (
            situation.solve(command, load_a, instant) for load_a in (0, sign)
        )
        loads_a += list((sign * packs_a - rest_a)[counting] / (unit_a - rest_a)[counting])
        edge_a = (site["low_v" if sign > 0 else "high_v"] - rest_v) / (unit_v - rest_v)
        loads_a += [edge_a, present_a + 0.8 * (edge_a - present_a)]
    return min(loads_a)


def of_proven_packs(situation, command):
    """The load is promised nothing from a pack that is silent, or has yet to show that it is connected."""
    packs = command.packs.copy()
    packs["enabled"] &= situation.health.packs["on_line"] & ~situation.health.packs["awaited"]
    return dataclasses.replace(command, packs=packs)


def told_a(situation, limits, last, command, way):
    last, command = (of_proven_packs(situation, each) for each in (last, command))
    site, counting = situation.health.site[0], command.packs["enabled"]
    if not counting.any():
        return 0.0
    packs = limits.packs[counting]
    shares_a = np.minimum(
        packs["capability_a"][:, way] + packs["dither_a"], packs["peak_capability_a"][:, way]
    )
    shares_a -= packs["ripple_a"]
    lasting_a = max(
        carried_a(situation, limits, command, SUSTAINED, way), shares_a.sum() * (shares_a >= 0).all()
    )

    at_once = site["delays"] > 0 and site["delay_s"] == 0
    peak_a = min(
        carried_a(situation, limits, each, PEAK, way) for each in ([command] if at_once else [last, command])
    )
    load_a = max(site["load_a"] if way == DISCHARGE else -site["load_a"], 0.0)
    response = 1.0 if load_a > 0.9 * lasting_a else limits.site["response"][0]
    safe_a = peak_a if load_a > peak_a else load_a + 0.95 * (peak_a - load_a) / response
    return max(min(lasting_a, safe_a), 0.0)


def drawn(seed):
    """Two commands for unlike packs, and limits that are drawn at random and not worked out."""
    random = np.random.default_rng(seed)
    situation = Situation(packs := int(random.integers(1, 4)))
    layout, model, health, modules = situation.layout, situation.model, situation.health, 6 * packs
    scale = random.choice([1.0, 1.0, 0.004])  # a bench of small cells has limits of about an ampere
    layout.link["resistance_ohm"] = random.uniform(0, 0.01) / scale
    layout.packs["max_discharge_a"], layout.packs["max_charge_a"] = scale * random.uniform(
        150, 450, (2, packs)
    )
    situation.set_cells(random.uniform(3.55, 3.65, modules), random.uniform(4e-4, 8e-4, modules) / scale)
    model.outlook["instant_v"] *= random.uniform(0.99, 1.01, modules)
    model.outlook["instant_ohm"] *= random.uniform(0.7, 1.0, modules)
    model.packs["sub_cell_v"], model.packs["resistance_ohm"] = 1.2, 0.004 / scale
    health.packs["on_line"], health.packs["awaited"] = random.random((2, packs)) < [[0.9], [0.1]]
    health.modules["barred"], health.modules["commanded"] = (
        random.random(modules) < 0.2,
        random.integers(-1, 2, modules),
    )
    health.modules["faults"] = (1 << random.choice(MODULE_FAULTS, modules)) * (random.random(modules) < 0.4)
    health.site["load_a"] = scale * packs * random.uniform(-250, 250)
    health.site["delay_s"], health.site["delays"] = random.choice([0.0, 0.0, 0.02]), random.integers(3)

    last, command = situation.command((1, 1, 1, 1, -1, 0)), situation.command((1, 1, 1, 0, 1, 0))
    if random.random() < 0.5:
        last, command = command, last
    for each in (last, command):
        each.packs["enabled"], each.packs["sub_cell"] = (
            random.random(packs) < 0.85,
            random.integers(-1, 2, packs),
        )

    operating = OperatingLimits(layout)
    own, site = operating.limits.packs, operating.limits.site
    operating.limits.modules["current_a"] = (
        scale * random.uniform(80, 500, (modules, 1, 2)) * [[0.8], [1.0], [0.5]]
    )
    own["capability_a"] = scale * 350 * random.random((packs, 2)) ** random.choice([0.3, 2])
    own["peak_capability_a"] = own["capability_a"] * random.uniform(1, 1.3, (packs, 2))
    own["capability_a"] *= random.random((packs, 2)) < 0.85  # a pack may be spent, but for its peak limit
    own["ripple_a"] = scale * random.uniform(0, 60, packs)
    own["dither_a"] = own["ripple_a"] * random.integers(2, size=packs)
    site["low_v"], site["high_v"] = 151.2 - random.uniform(-1, 20), 151.2 + random.uniform(-1, 20)
    site["response"] = random.uniform(0.03, 1)
    return situation, operating, last, command


def test_the_load_is_told_what_the_packs_sustain_but_never_enough_to_pass_a_peak_limit():
    for seed in range(250):
        situation, operating, last, command = drawn(seed)
        expected_a = [told_a(situation, operating.limits, last, command, way) for way in (DISCHARGE, CHARGE)]
        stated_a = situation.stated_a(operating, last, command)
        assert stated_a == pytest.approx(expected_a, abs=1e-6), seed


def stated_by_two_healthy_packs(fault=None):
    situation = Situation()
    situation.health.site["faults"] = 0 if fault is None else 1 << fault
    situation.ask(100.0, 180.0)
    operating, command = OperatingLimits(situation.layout), situation.command()
    operating.update(situation.model, situation.health, situation.request)
    return situation.stated_a(operating, command, command)


@pytest.mark.parametrize(
    ("fault", "charge_a"), [(None, 588.0), (Fault.TIME_JUMP, 588.0), (Fault.LINK_OVERVOLTAGE, 0.0)]
)
def test_like_packs_offer_98_percent_of_their_ratings_but_no_charge_on_a_link_that_is_too_high(
    fault, charge_a
):
    assert stated_by_two_healthy_packs(fault) == pytest.approx((784.0, charge_a))


@pytest.mark.parametrize("beyond", [-HAIR, HAIR])
def test_a_load_within_a_tenth_of_its_limit_is_not_counted_on_to_lag(beyond):
    situation = Situation(packs=1)
    situation.ask(100.0, 180.0)
    situation.health.site["load_a"] = load_a = 0.9 * 392.0 + beyond
    situation.health.modules["rated_a"][0] = 370.0  # it is in, though the pack could do without it
    operating, command = OperatingLimits(situation.layout), situation.command()
    operating.update(situation.model, situation.health, situation.request)
    expected_a = 392.0 if beyond < 0 else load_a + 0.95 * (0.99 * 370.0 - load_a)
    stated_a = situation.stated_a(operating, command, command)
    assert stated_a[DISCHARGE] == pytest.approx(expected_a)
