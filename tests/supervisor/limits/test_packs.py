"""What a pack can carry and which modules it keeps out, against brute force over its configs."""

import numpy as np
import pytest

from multipack.supervisor.limits.packs import may_insert
from multipack.supervisor.limits.records import LASTING, PEAK, SUSTAINED
from multipack.supervisor.request import CHARGE, DISCHARGE
from tests.support.pack_configs import configs, limit_on_pack_a, most_a, rating_a
from tests.support.situations import HAIR, STUCK, Situation, uneven

WAYS = ((DISCHARGE, 1), (CHARGE, -1))


def near(value):
    return pytest.approx(value, abs=1e-6)


def each_pack(seeds):
    """Each pack of some uneven sites, as they would be with no change of the load in sight."""
    for seed in range(seeds):
        situation = uneven(seed)
        currents_a = situation.model.packs["current_a"] * situation.health.packs["on_line"]
        situation.health.site["load_a"], situation.request.site["coming_a"] = currents_a.sum(), 0.0
        limits = situation.limits()
        for index, current_a in enumerate(currents_a):
            yield situation, limits, index, current_a


def test_a_pack_can_carry_what_its_best_config_can_at_the_bottom_of_the_window():
    for situation, limits, index, _ in each_pack(60):
        own, site = limits.packs[index], limits.site[0]
        for way, _ in WAYS:
            assert own["capability_a"][way] == near(
                most_a(situation, limits, index, SUSTAINED, way, site["low_v"])
            )
            assert own["peak_capability_a"][way] == near(
                most_a(situation, limits, index, PEAK, way, site["lowest_v"])
            )


def test_a_pack_whose_resistance_is_estimated_at_nothing_is_taken_to_have_a_micro_ohm():
    situation = Situation(packs=1)
    situation.set_cells(3.0, 0.0)
    situation.model.packs["resistance_ohm"] = 0.0
    situation.ask(58 * 3.0 - 1e-4, 58 * 3.0)
    assert situation.limits().packs["capability_a"][0, DISCHARGE] == pytest.approx(100.0)


def test_the_modules_that_bear_the_current_with_its_ripple_may_be_in_and_set_the_packs_peak():
    for situation, limits, index, current_a in each_pack(60):
        own, modules = limits.packs[index], limits.modules[situation.parts[index]]
        status = situation.health.modules[situation.parts[index]]
        stuck = status["faults"] & STUCK > 0
        states = np.where(stuck, status["stuck_state"], status["commanded"])
        peaks_a = np.array([limit_on_pack_a(modules, PEAK, way, states) for way, _ in WAYS])
        strong = (modules["weakness"] < 1) | (states < 0)
        may_be_in = modules["usable"] & (stuck | (strong & (own["needed_a"] <= peaks_a.T).all(1)))
        for way, sign in WAYS:
            rippled_a = 1.03 * sign * current_a + 0.01 * situation.layout.packs["capacity_ah"][index]
            assert own["needed_a"][way] == near(min(rippled_a, own["peak_capability_a"][way]))
            assert own["peak_a"][way] == near(
                peaks_a[way, may_be_in].min(initial=rating_a(situation, index, PEAK, way))
            )


@pytest.mark.parametrize(("weakness", "forwards"), [(1.0 - HAIR, True), (1.0, False), (1.0 + HAIR, False)])
def test_a_module_with_a_weakness_of_1_or_more_may_only_be_reversed(weakness, forwards):
    limits = Situation(packs=1).limits()
    limits.modules["weakness"][0] = weakness
    allowed = [may_insert(limits.modules[0], limits.packs[0], side) for side in (1, 0, -1)]
    assert allowed == [forwards, forwards, True]  # as in `pack_current_limit`, only -1 means reversed


def ready_a(situation, limits, index, way, current_a):
    """The current that a pack is to be ready for: half as much again as it carries and at least 0.25 C, as
    far as it can for good. On a held link that is at the voltage asked, unless giving way gains 0.5 C, or
    half the rating."""
    capacity_ah, request = situation.layout.packs["capacity_ah"][index], situation.request.site[0]
    able_a = most_a(situation, limits, index, LASTING, way, limits.site["low_v"][0])
    if not request["band"]:
        emf_v, ohm, weakest_a = configs(situation, limits, index, LASTING, way)
        held_a = weakest_a[emf_v - ohm * current_a >= request["asked_v"]].max(initial=weakest_a[-1])
        gain_a = min(0.5 * capacity_ah, rating_a(situation, index, PEAK, way) / 2)
        able_a = np.clip(held_a, able_a - gain_a, able_a)
    return min(able_a, max(1.5 * (current_a if way == DISCHARGE else -current_a), 0.25 * capacity_ah))


def test_a_module_is_weak_by_as_much_as_it_falls_short_of_its_share_of_the_current_to_be_ready_for():
    weak = 0
    for situation, limits, index, current_a in each_pack(200):
        modules, status = (
            each[situation.parts[index]] for each in (limits.modules, situation.health.modules)
        )
        if (status["faults"] & STUCK).any():
            continue
        capacity_ah, expected = situation.layout.packs["capacity_ah"][index], np.zeros(6)
        for way, sign in WAYS:
            if sign * current_a > -0.01 * capacity_ah:
                wanted_a = np.where(status["commanded"], 0.5, 0.8) * ready_a(
                    situation, limits, index, way, current_a
                )
                borne_a = limit_on_pack_a(modules, SUSTAINED, way, status["commanded"]) + 0.005 * capacity_ah
                expected += np.maximum(wanted_a / borne_a - 1, 0)
        assert modules["weakness"] == near(expected)
        weak += expected.any()
    assert weak > 30


@pytest.mark.parametrize("beyond", [-HAIR, HAIR])
def test_a_module_that_cannot_be_charged_is_weak_until_its_pack_discharges_at_a_hundredth_of_its_capacity(
    beyond,
):
    situation = Situation(packs=1)
    situation.health.modules["rated_a"][5, CHARGE] = 0.0
    situation.model.packs["current_a"] = situation.health.site["load_a"] = 1.0 + beyond
    assert (situation.limits().modules["weakness"][5] > 0) == (beyond < 0)


def test_a_packs_reach_and_step_are_those_of_the_modules_that_are_neither_out_nor_weak():
    for situation, limits, index, _ in each_pack(100):
        own, total, part = limits.packs[index], situation.model.packs[index], situation.parts[index]
        modules = limits.modules[part]
        status = situation.health.modules[part]
        outlook = situation.model.outlook[part]
        stuck, fullest = status["faults"] & STUCK > 0, situation.command(0)
        fit = (
            modules["usable"]
            & (modules["current_a"][:, PEAK] >= own["needed_a"]).all(1)
            & (modules["weakness"] == 0)
        )
        fullest.states[part] = np.where(stuck, status["stuck_state"], fit)
        assert (own["reach_v"], own["reach_ohm"]) == near(
            tuple(each[index] for each in situation.sources(fullest))
        )

        step_v = situation.layout.packs["step_cells"][index] * outlook["emf_v"].sum() / 58
        smallest_v = outlook["emf_v"][stuck | fit].min(initial=total["largest_v"])
        assert own["step_v"] == near(
            max(step_v, smallest_v) if smallest_v > 1.5 * total["smallest_v"] else step_v
        )


def test_ripple_is_what_half_a_step_of_one_pack_drives_through_the_others():
    for seed in range(20):
        situation = uneven(seed)
        situation.layout.link["resistance_ohm"], situation.health.packs["on_line"] = 0.0, True
        command, packs = situation.command(situation.health.modules["commanded"]), situation.limits().packs
        for index, own in enumerate(packs):
            before_a = situation.solve(command, 0.0)[1][index]
            situation.model.packs["offset_v"][index] += own["step_v"] / 2
            assert own["ripple_a"] == near(situation.solve(command, 0.0)[1][index] - before_a)


def test_a_lone_pack_has_no_ripple_behind_the_links_resistance():
    situation = Situation(packs=1)
    situation.layout.link["resistance_ohm"] = 0.01
    assert situation.limits().packs["ripple_a"][0] == 0.0


@pytest.mark.parametrize("beyond", [-HAIR, HAIR])
def test_switching_to_and_fro_averages_out_a_ripple_of_up_to_15_percent_of_the_capacity(beyond):
    situation = Situation()
    situation.model.packs["resistance_ohm"] = 4 * 3.6 / 2 / (15.0 + beyond) / 2
    assert situation.limits().packs["dither_a"] == pytest.approx([15.0 * (beyond < 0)] * 2)


def test_a_current_is_in_excess_beyond_what_the_fault_table_bears_and_beyond_what_dither_adds():
    for _, limits, index, current_a in each_pack(60):
        own = limits.packs[index]
        peak_a = own["peak_capability_a"][DISCHARGE if current_a > 0 else CHARGE]
        assert own["excess_a"] == near(abs(current_a) - max(peak_a * 1.05 / 0.99, peak_a + own["dither_a"]))


@pytest.mark.parametrize("beyond", [-HAIR, HAIR])
@pytest.mark.parametrize(("capacity_ah", "gain_a"), [(100.0, 50.0), (1000.0, 0.99 * 400 / 2)])
def test_a_pack_that_needs_weak_modules_for_the_held_voltage_is_ready_for_less(capacity_ah, gain_a, beyond):
    situation = Situation(packs=1)
    situation.layout.packs["capacity_ah"], situation.health.modules["rated_a"][4:] = capacity_ah, 20.0
    situation.model.packs["current_a"] = situation.health.site["load_a"] = 300.0
    situation.ask(140.0, 180.0, 48 * 3.6 - 300.0 * (0.004 + 48 * 5e-4) + beyond)  # what the strong ones make
    wanted_a = 0.8 * (0.98 * 400 - gain_a * (beyond > 0))
    assert situation.limits().modules["weakness"][5] == near(wanted_a / (0.98 * 20 + 0.005 * capacity_ah) - 1)


def test_a_link_that_is_held_at_no_voltage_needs_no_module_of_a_spent_pack_so_none_is_weak():
    situation = Situation(packs=1)
    situation.health.modules["rated_a"][:5], situation.health.modules["rated_a"][5] = 30.0, 0.0
    situation.ask(0.0, 180.0, 0.0)
    assert not situation.limits().modules["weakness"].any()


def test_a_pack_carries_what_its_stuck_modules_alone_can():
    situation = Situation(packs=1)
    situation.stick([0, 1, 2, 3], 1)
    situation.stick([4], 0)
    situation.health.modules["barred"][5] = True
    assert situation.limits().packs["capability_a"][0] == near([0.98 * 400.0, 0.98 * 300.0])
