"""Which command goes out when the plan is unsafe, against the rules of the manual on a solved circuit."""

import copy
from collections import Counter

import numpy as np
import pytest

from multipack.supervisor.command import NO_REFUSAL
from multipack.supervisor.monitor.faults import Fault
from tests.support.situations import Situation


def excesses(situation, command, load_a, slack_v, instant):
    """How far each pack is beyond its worst limit at one end of the period, as a share of that limit."""
    layout, model, health = situation.layout, situation.model, situation.health
    packs, link, enabled = layout.packs, layout.link[0], command.packs["enabled"]
    link_v, currents_a = situation.solve(command, load_a, instant)
    heard = enabled & health.packs["on_line"]
    left_a = situation.left_a(command, load_a)
    rated_a = packs["max_discharge_a" if left_a > 0 else "max_charge_a"][heard].sum()
    scale = max(1.0, abs(left_a) / (0.98 * rated_a))

    def over_rating(current_a, discharge_a, charge_a):
        return abs(current_a) / (scale * np.where(current_a > 0, discharge_a, charge_a)) - 1

    cells = layout.cells[layout.modules["cell"]]
    through_a = command.states * currents_a[layout.modules["pack"]]
    volts, ohms = ("instant_v", "instant_ohm") if instant else ("emf_v", "resistance_ohm")
    cell_v = (model.outlook[volts] - model.outlook[ohms] * through_a) / situation.sizes
    low_v, high_v = cells["min_voltage_v"], cells["max_voltage_v"]
    past = np.where(through_a > 0, (low_v - slack_v - cell_v) / low_v, (cell_v - high_v - slack_v) / high_v)
    modules = np.maximum(past, over_rating(through_a, cells["max_discharge_a"], cells["max_charge_a"]))
    modules[abs(through_a) < 0.02 * cells["capacity_ah"]] = -np.inf

    emf_v, ohm = situation.sources(command, instant)
    rated_v = np.minimum(packs["max_discharge_a"], packs["max_charge_a"])
    rated_v *= ohm + np.sqrt(packs["inductance_h"] / link["capacitance_f"])
    measured_v = model.link["voltage_v"][0]
    surge = (abs(link_v - measured_v) - model.packs["largest_v"]) / (2 * rated_v) - 1
    gap_v = abs(emf_v - link["resistance_ohm"] * load_a - measured_v)
    inrush = np.where(
        (gap_v > rated_v / 2 + abs(command.packs["target_a"]) * ohm) & (not instant), np.inf, -np.inf
    )

    worst = np.maximum.reduce([
        np.maximum.reduceat(modules, packs["start"]),
        over_rating(currents_a, packs["max_discharge_a"], packs["max_charge_a"]),
        np.where(health.packs["joining"], inrush, surge),
    ])  # fmt: skip
    pushing = np.where(enabled, currents_a, -np.inf).argmax()  # a link that is too high is put down to it
    worst[pushing] = max(worst[pushing], (link_v - health.site["highest_v"][0]) / link["max_voltage_v"])
    return np.where(enabled, worst, -np.inf)


def worst_of(situation, command, load_a, slack_v=-0.003):
    """The largest excess, and its pack."""
    if not (command.packs["enabled"] & situation.health.packs["on_line"]).any():
        return -np.inf, None
    both = np.maximum(*(excesses(situation, command, load_a, slack_v, instant) for instant in (True, False)))
    return round(both.max(), 9), both.argmax()


def by_the_rules(situation, plan, fallback, load_a):
    """The command that is to go out, and the steps that lead to it."""
    (plan, fallback), steps = copy.deepcopy((plan, fallback)), []
    for name in ("enabled", "target_a"):
        fallback.packs[name] = plan.packs[name]
    while (planned := worst_of(situation, plan, load_a))[0] > 0:
        joining = np.flatnonzero(plan.packs["enabled"] & situation.health.packs["joining"])
        if len(joining):
            steps.append("wait")
            out = planned[1] if planned[1] in joining else joining[0]
        else:
            kept = worst_of(situation, fallback, load_a)
            if kept[0] <= 0:
                return fallback, [*steps, "fallback"]
            better, (_, out) = (plan, planned) if planned[0] < kept[0] else (fallback, kept)
            if (
                max(worst_of(situation, better, 0.0, 0.0)[0], worst_of(situation, better, load_a, 0.02)[0])
                <= 0
            ):
                return better, [*steps, "a tie" if planned[0] == kept[0] else "the load's fault"]
            steps.append("trip")
            suspects = np.flatnonzero(plan.packs["enabled"] & situation.health.packs["suspect"])
            out = suspects[0] if len(suspects) and out not in suspects else out
            plan.packs["refusal"][out] = fallback.packs["refusal"][out] = Fault.GUARD_TRIP
        plan.packs["enabled"][out] = fallback.packs["enabled"][out] = False
    return plan, steps


def near_its_limits(seed):
    """Unlike packs, of which some are joining, silent or out, and two commands that differ a little."""
    random = np.random.default_rng(seed)
    situation = Situation(packs := int(random.integers(2, 5)))
    layout, model, health, modules = situation.layout, situation.model, situation.health, 6 * packs
    layout.modules["lowest"], layout.link["resistance_ohm"] = -1, random.uniform(0, 0.01)
    layout.packs["max_discharge_a"], layout.packs["max_charge_a"] = random.uniform(150, 450, (2, packs))
    sign, cell_ohm = random.choice([-1, 1]), random.uniform(4e-4, 8e-4, modules)
    currents_a = sign * (random.uniform(70, 240) + random.uniform(-60, 60, packs))
    at_limit_v = (3.0 if sign > 0 else 4.2) + cell_ohm * currents_a.repeat(6)
    spent = (random.random(modules) < 0.15) & (situation.sizes == 12)
    situation.set_cells(np.where(spent, at_limit_v, 3.6) + random.uniform(-0.02, 0.02, modules), cell_ohm)
    model.outlook["instant_v"] *= random.uniform(0.997, 1.003, modules)
    model.outlook["instant_ohm"] *= random.uniform(0.8, 1.0, modules)
    role = random.choice(["running", "joining", "silent", "out"], packs, p=[0.6, 0.2, 0.1, 0.1])
    health.packs["joining"], health.packs["on_line"] = role == "joining", role != "silent"
    health.packs["suspect"], health.packs["distrusted"] = random.random((2, packs)) < 0.2
    model.packs["current_a"], model.packs["sub_cell_v"] = random.uniform(5, 20, packs), 0.6
    model.packs["smallest_v"] = 1.0  # so that no pack is excused for its coarse steps
    model.link["voltage_v"] += random.choice([0, 0, 0, 0, -90]) + random.uniform(-10, 10)
    health.site["highest_v"] = random.choice([180, 180, random.uniform(140, 155)])

    plan, fallback = situation.command((1, 1, 1, 1, -1, 0)), situation.command((1, 1, 1, 0, 1, 0))
    plan.states[5::6] = random.random(packs) < 0.15
    plan.packs["enabled"], plan.site["solve_failed"] = role != "out", random.random() < 0.5
    plan.packs["sub_cell"], fallback.packs["sub_cell"] = random.integers(-1, 2, (2, packs))
    plan.packs["target_a"], plan.packs["excess_a"] = random.uniform(-50, 50, (2, packs))
    situation.drive(fallback, currents_a * (role != "out"))
    load_a = model.link["load_a"][0]
    situation.request.site["coming_a"] = random.uniform(-50, 50, 8)
    model.link["load_a"] -= situation.request.site["coming_a"][0, 0]
    return situation, plan, fallback, load_a


def test_the_first_safe_command_goes_out_with_what_the_circuit_predicts_for_it():
    seen = Counter()
    for seed in range(200):
        situation, plan, fallback, load_a = near_its_limits(seed)
        expected, steps = by_the_rules(situation, plan, fallback, load_a)
        if "a tie" in steps:  # a lone pack's cells carry the same under both commands, but for rounding
            continue
        command, on = situation.guarded(plan, fallback), expected.packs["enabled"]
        seen.update(steps or ["plan"])
        for name in ("enabled", "refusal", "sub_cell"):
            assert (command.packs[name] == expected.packs[name]).all(), seed
        assert (command.states == expected.states).all(), seed
        assert (
            command.site["replaced"] == bool(steps)
            and command.site["solve_failed"] == plan.site["solve_failed"]
        )
        assert all((command.packs[name] == plan.packs[name]).all() for name in ("target_a", "excess_a"))
        link_v, currents_a = situation.model.link["voltage_v"], on * situation.model.packs["current_a"]
        if (on & situation.health.packs["on_line"]).any():
            link_v, currents_a = situation.solve(expected, load_a)
        assert abs(command.site["predicted_v"] - link_v) < 1e-6, seed
        assert abs(command.packs["predicted_a"] - currents_a).max() < 1e-6, seed
    assert len(seen) == 5 and min(seen.values()) >= 5


@pytest.mark.parametrize("culprit", range(3))
def test_a_pack_does_not_join_with_a_state_that_its_bridge_does_not_have(culprit):
    situation = Situation(packs=3)
    situation.health.packs["joining"] = True
    situation.drive(fallback := situation.command(), [0.0] * 3)
    plan = situation.command()
    plan.states[6 * culprit + 5] = -1
    command = situation.guarded(plan, fallback)
    assert not command.packs["enabled"][culprit] and (command.states == fallback.states).all()


@pytest.mark.parametrize("culprit", range(3))
@pytest.mark.parametrize("unknown", ["emf_v", "instant_v", "resistance_ohm"])
def test_only_the_pack_whose_current_cannot_be_predicted_is_disabled(unknown, culprit):
    situation = Situation(packs=3)
    situation.drive(plan := situation.command(), [10.0] * 3)
    situation.model.outlook[unknown][6 * culprit] = np.nan
    packs, expected = situation.guarded(plan).packs, np.arange(3) != culprit
    assert (packs["enabled"] == expected).all()
    assert (packs["refusal"] == np.where(expected, NO_REFUSAL, Fault.GUARD_TRIP)).all()


@pytest.mark.parametrize("culprit", range(3))
def test_all_packs_are_disabled_if_no_command_has_only_states_that_exist(culprit):
    situation = Situation(packs=3)
    situation.drive(plan := situation.command(), [10.0] * 3)
    plan.states[6 * culprit + 5] = -1
    assert not situation.guarded(plan, copy.deepcopy(plan)).packs["enabled"].any()


def test_the_packs_keep_their_states_where_the_plan_is_no_better():
    situation = Situation(packs=1)
    situation.set_cells(3.04, 5e-4)
    plan, fallback = situation.command((1, 1, 0, 1, 1, 0)), situation.command()
    situation.drive(plan, [100.0])  # which takes the cells of either 10 mV past their limit
    command = situation.guarded(plan, fallback)
    assert command.packs["enabled"].all() and (command.states == fallback.states).all()


@pytest.mark.parametrize("culprit", range(3))
def test_of_the_packs_that_are_joining_only_the_one_that_is_far_from_the_link_waits(culprit):
    situation = Situation(packs=4)
    situation.health.packs["joining"][:3] = True
    situation.drive(plan := situation.command(), [0.0] * 4)
    situation.model.packs["offset_v"][culprit] += 15.0
    assert np.flatnonzero(~situation.guarded(plan).packs["enabled"]).tolist() == [culprit]


def test_packs_that_together_overload_a_running_one_wait_in_turn_until_it_is_safe():
    situation = Situation(packs=3)
    situation.health.packs["joining"][:2], situation.layout.packs["max_discharge_a"][2] = True, 110.0
    situation.drive(plan := situation.command(), [-60.0, -60.0, 120.0])
    assert situation.guarded(plan).packs["enabled"].tolist() == [False, True, True]


def test_of_like_packs_that_hold_the_link_too_high_the_first_is_disabled():
    situation = Situation()
    situation.health.site["highest_v"] = 149.0
    situation.drive(plan := situation.command(), [100.0, 100.0])
    assert situation.guarded(plan).packs["enabled"].tolist() == [False, True]


def test_where_both_commands_are_beyond_all_bounds_the_fallback_says_which_pack_is_disabled():
    situation = Situation()
    situation.drive(fallback := situation.command(), [10.0, 10.0])
    plan = situation.command((1, 1, 1, 0, 1, 0, 1, 1, 1, 0, 1, -1))
    situation.model.outlook["emf_v"][0] = np.nan
    assert situation.guarded(plan, fallback).packs["enabled"].tolist() == [False, True]
