"""The site's window, how far it gives way, its ceiling, and the range of current that each pack is given."""

import math

import numpy as np
import pytest

from multipack.supervisor.limits.operating import OperatingLimits
from multipack.supervisor.limits.records import PEAK, SUSTAINED
from multipack.supervisor.request import CHARGE, DISCHARGE
from tests.support.pack_configs import most_a
from tests.support.situations import HAIR, Situation, uneven

RESOLUTION = 2.0**-14  # of the span that a voltage is searched in: under 10 mV on a link of 300 V


def near(value):
    return pytest.approx(value, abs=1e-6)


def window_v(situation):
    site = situation.limits().site[0]
    return site["low_v"], site["high_v"]


def coming_load_a(situation):
    return situation.health.site["load_a"][0] + situation.request.site["coming_a"][0, 0]


@pytest.mark.parametrize(
    ("asked_v", "margin_v", "expected_v"),
    [
        ((140.0, 170.0), 1.7, (141.7, 168.3)),
        ((140.0, 157.4), 0.99, (140.99, 156.41)),  # a third of the 3 V by which it is wider than a step
        ((140.0, 150.0), 0.0, (140.0, 150.0)),
        ((140.0, 180.0, 150.0), 1.8, (141.8, 178.2)),
        ((140.0, 180.0, 141.5), 1.8, (140.75, 178.2)),
        ((140.0, 180.0, 178.5), 1.8, (141.8, 179.25)),
    ],
)
def test_the_window_is_narrowed_by_1_percent_where_a_step_and_the_voltage_asked_leave_room(
    asked_v, margin_v, expected_v
):
    situation = Situation()
    situation.ask(*asked_v)
    assert window_v(situation) == near(expected_v) and situation.limits().site["margin_v"][0] == near(
        margin_v
    )


@pytest.mark.parametrize(("highest_v", "expected_v"), [(170.0, (141.8, 168.2)), (130.0, (128.2, 128.2))])
def test_the_window_ends_under_the_highest_voltage_that_the_monitor_allows(highest_v, expected_v):
    situation = Situation()
    situation.health.site["highest_v"] = highest_v
    assert window_v(situation) == near(expected_v)


@pytest.mark.parametrize(
    ("jumps_v", "on_line", "lower_v"),
    [
        ((-5.0, -3.0), (True, True), 3.6),
        ((-0.5, -3.0), (True, True), 0.6),
        ((-5.0, 0.5), (True, True), 0.0),
        ((-5.0, 2.0), (True, False), 6.0),
        ((-5.0, -3.0), (False, False), 0.0),
    ],
)
def test_a_fall_that_all_packs_saw_lowers_the_top_by_a_fifth_more(jumps_v, on_line, lower_v):
    situation = Situation()
    situation.health.packs["unexplained_v"], situation.health.packs["on_line"] = jumps_v, on_line
    assert window_v(situation)[1] == near(178.2 - lower_v)


@pytest.mark.parametrize(
    ("link_v", "arriving", "late", "bottom_v"),
    [
        (100.0, True, False, 95.0),
        (-3.0, True, False, 0.0),
        (170.0, True, False, 141.8),
        (100.0, True, True, 141.8),
        (100.0, False, False, 141.8),
    ],
)
def test_the_bottom_waits_for_a_link_that_is_on_its_way_in_until_that_is_late(
    link_v, arriving, late, bottom_v
):
    situation = Situation()
    situation.model.link["voltage_v"] = link_v
    situation.health.site["arriving"], situation.health.site["late"] = arriving, late
    assert window_v(situation)[0] == near(bottom_v)


@pytest.mark.parametrize(("period_s", "delay_s"), [(0.01, 0.0), (0.01, 0.03), (1.0, 1.0)])
def test_the_load_responds_as_a_lag_of_300_ms_does_until_the_next_command_acts(period_s, delay_s):
    situation = Situation(period_s=period_s)
    situation.health.site["delay_s"] = delay_s
    assert situation.limits().site["response"][0] == near(1 - math.exp(-(period_s + delay_s) / 0.3))


def test_the_site_has_the_resistance_and_the_widest_step_of_the_packs_that_are_on_line():
    for seed in range(40):
        situation = uneven(seed)
        limits, on_line = situation.limits(), situation.health.packs["on_line"]
        command, site = situation.command(situation.health.modules["commanded"]), limits.site[0]
        source_ohm = situation.layout.link["resistance_ohm"][0]
        if on_line.any():
            source_ohm = situation.solve(command, 0.0)[0] - situation.solve(command, 1.0)[0]
        assert site["source_ohm"] == near(source_ohm)
        assert limits.packs["present_ohm"] == near(situation.sources(command)[1])
        cell_v = situation.layout.pack_sums(situation.model.outlook["emf_v"]) / 58
        assert site["step_v"] == near(
            (situation.layout.packs["step_cells"] * cell_v)[on_line].max(initial=0.0)
        )


def test_a_change_of_the_load_is_shared_by_capacity_among_the_packs_that_are_on_line():
    situation = Situation(packs=3)
    situation.layout.packs["capacity_ah"], situation.health.packs["on_line"][1] = (100.0, 80.0, 50.0), False
    situation.model.packs["current_a"], situation.health.site["load_a"] = (40.0, 25.0, 10.0), 65.0
    situation.request.site["coming_a"][0, :2] = 45.0, 500.0
    expected_a = (
        1.03 * np.array([40.0 + 40.0, 0.0, 10.0 + 20.0]) + 0.01 * situation.layout.packs["capacity_ah"]
    )
    assert situation.limits().packs["needed_a"][:, DISCHARGE] == near(expected_a)


def carried_a(situation, limits, way, voltage_v):
    on_line = np.flatnonzero(situation.health.packs["on_line"])
    return sum(most_a(situation, limits, index, PEAK, way, voltage_v) for index in on_line)


@pytest.mark.parametrize("beyond", [-HAIR, HAIR])
@pytest.mark.parametrize(("sign", "rating_a"), [(1, 400.0), (-1, 300.0), (1, 0.2), (-1, 0.2)])
def test_the_window_gives_way_to_a_load_a_fiftieth_of_the_capacity_beyond_the_peak_limits(
    sign, rating_a, beyond
):
    situation = Situation()
    situation.layout.packs["max_discharge_a" if sign > 0 else "max_charge_a"] = rating_a
    situation.layout.packs["capacity_ah"] = rating_a / 4
    situation.health.site["load_a"] = sign * (2 * (0.99 * rating_a + 0.02 * rating_a / 4) + beyond)
    site = situation.limits().site[0]
    assert (site["lowest_v"] < site["low_v"]) == (beyond > 0)


def test_it_gives_way_to_the_highest_voltage_down_to_half_at_which_the_packs_carry_all_that_they_can():
    coarse = []
    for seed in range(80):
        situation = uneven(seed)
        limits, load_a = situation.limits(), coming_load_a(situation)
        low_v = limits.site["low_v"][0]
        lowest_v = limits.site["lowest_v"][0]
        way = DISCHARGE if load_a > 0 else CHARGE
        spare_a = 0.02 * situation.layout.packs["capacity_ah"] @ situation.health.packs["on_line"]
        if abs(load_a) <= carried_a(situation, limits, way, low_v) + spare_a:
            assert lowest_v == low_v, seed
            continue
        goal_a = min(abs(load_a), 0.999 * carried_a(situation, limits, way, low_v / 2))
        there, halfway, above = (
            each_v < low_v - 1e-9 and carried_a(situation, limits, way, each_v) >= goal_a
            for each_v in lowest_v + np.array([0.0, 0.5, 1.0]) * RESOLUTION * low_v / 2
        )
        assert lowest_v >= low_v / 2 and there and not above, seed
        coarse.append(halfway)
    assert len(coarse) > 20 and any(coarse)  # the search spends no more steps than that resolution takes


def made_a(packs, node_v):
    return np.minimum((packs["reach_v"] - node_v) / packs["reach_ohm"], packs["peak_a"][:, DISCHARGE]).sum()


def test_the_ceiling_is_the_highest_voltage_at_which_the_packs_carry_the_load_and_none_charges_another():
    searched = 0
    for seed in range(150):
        situation = uneven(seed)
        limits = situation.limits()
        load_a = coming_load_a(situation)
        on_line = situation.health.packs["on_line"]
        packs, site = limits.packs[on_line], limits.site[0]
        assert site["reach_v"] == packs["reach_v"].min(initial=np.inf)
        drop_v = situation.layout.link["resistance_ohm"][0] * load_a
        charging_a = np.maximum(-situation.model.packs["current_a"][on_line], 0.0)
        top_v = (packs["reach_v"] + packs["reach_ohm"] * charging_a).min(initial=np.inf)
        bottom_v, node_v = site["lowest_v"] + drop_v, site["ceiling_v"] + drop_v
        goal_a = min(load_a, 0.999 * made_a(packs, bottom_v))
        if top_v <= bottom_v or made_a(packs, top_v) >= goal_a:
            assert node_v == near(max(top_v, bottom_v)), seed
        else:
            below_v, searched = node_v - RESOLUTION * (top_v - bottom_v), searched + 1
            assert bottom_v < node_v < top_v + 1e-9 and made_a(packs, node_v) < goal_a, seed
            assert below_v < bottom_v + 1e-9 or made_a(packs, below_v) >= goal_a, seed
    assert searched > 20


def test_a_pack_is_asked_for_no_more_than_it_may_carry_can_make_or_needs_to_show_that_it_is_connected():
    for seed in range(80):
        situation = uneven(seed)
        limits, request = situation.limits(), situation.request.site[0]
        on_line, awaited = situation.health.packs["on_line"], situation.health.packs["awaited"]
        packs, allowed_a = limits.packs, limits.packs["peak_a"] * on_line[:, None]
        trial_a = 0.1 * situation.layout.packs["capacity_ah"][:, None]
        allowed_a[awaited] = np.minimum(allowed_a, trial_a)[awaited]
        if not request["band"]:
            node_v = min(request["asked_v"], limits.site["ceiling_v"][0])
            node_v += situation.layout.link["resistance_ohm"] * situation.health.site["load_a"]
            allowed_a[:, DISCHARGE] = ((packs["reach_v"] - node_v) / packs["reach_ohm"]).clip(
                0, allowed_a[:, DISCHARGE]
            )
        for tier, expected_a in (
            (PEAK, allowed_a),
            (SUSTAINED, np.minimum(allowed_a, packs["capability_a"])),
        ):
            assert np.c_[packs["high_a"][:, tier], -packs["low_a"][:, tier]] == near(expected_a), seed


@pytest.mark.parametrize(("soc", "way"), [(0.105, DISCHARGE), (0.895, CHARGE)])
def test_the_modules_are_limited_by_the_sites_soc_window_and_period(soc, way):
    situation = Situation(packs=1, period_s=10.0)
    situation.model.circuits["soc"] = soc
    assert situation.limits().packs["capability_a"][0, way] == near(0.003 * 3600 * 100 / 60)


def test_the_modules_voltages_are_looked_at_three_seconds_ahead():
    situation = Situation(packs=1)
    situation.model.circuits["ocv_v"], situation.model.circuits["slope_v"] = 3.6, 600.0
    ohm = 1e-5 + 600.0 * 3 / (3600 * 100)
    expected_a = (0.94 * 0.6 - 0.005) / (1.15 * ohm)
    assert situation.limits().modules["current_a"][0, PEAK, DISCHARGE] == near(expected_a)


def test_a_site_with_no_pack_on_line_and_no_load_keeps_its_window_and_offers_nothing():
    situation = Situation()
    situation.health.packs["on_line"], situation.layout.link["resistance_ohm"] = False, 0.01
    operating, command = OperatingLimits(situation.layout), situation.command()
    (site,) = operating.update(situation.model, situation.health, situation.request).site
    assert site["lowest_v"] == site["low_v"] and site["source_ohm"] == 0.01
    assert situation.stated_a(operating, command, command) == (0.0, 0.0)
