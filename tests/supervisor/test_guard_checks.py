"""Each of the guard's checks has its edge where the manual puts it: a hair inside passes, and no more."""

import math

import numpy as np
import pytest

from multipack.supervisor.command import NO_REFUSAL
from multipack.supervisor.monitor.faults import Fault
from tests.support.situations import HAIR, Situation

BOTH_SIDES = pytest.mark.parametrize("beyond", [-HAIR, HAIR], ids=["inside", "outside"])
BOTH_WAYS = pytest.mark.parametrize("sign", [1, -1], ids=["discharge", "charge"])
PACK_OHM = 0.004 + 42 * 5e-4  # with the 42 cells of the usual command in
SURGE_OHM = PACK_OHM + math.sqrt(5e-6 / 0.002)  # and with the pack's inductance against the link's capacitor


def refuses(situation, plan):
    return situation.guarded(plan, situation.command()).site["replaced"][0]


@pytest.mark.parametrize("state", [-2, -1, 0, 1, 2])
@pytest.mark.parametrize(
    ("module", "allowed"),
    [("half bridge", {0, 1}), ("full bridge", {-1, 0, 1}), ("barred", {0}), ("stuck", {1}), ("trapped", {1})],
)
def test_a_module_may_have_the_states_that_its_bridge_and_its_faults_leave_it(module, allowed, state):
    situation = Situation(packs=1)
    situation.layout.modules["lowest"][5] = 0 if module == "half bridge" else -1
    situation.health.modules["barred"][5] = module in ("barred", "trapped")
    plan, fallback = (situation.command((1, 1, 1, 0, 0, last)) for last in (state, max(allowed)))
    if module in ("stuck", "trapped"):
        situation.stick(5, 1)
    situation.drive(plan, [0.0])
    assert situation.guarded(plan, fallback).site["replaced"][0] == (state not in allowed)


@BOTH_SIDES
@BOTH_WAYS
@pytest.mark.parametrize("rated", ["packs", "cells"])
def test_a_current_may_reach_the_rating_of_its_pack_and_of_its_cells(rated, sign, beyond):
    situation = Situation()
    sheet, plan = getattr(situation.layout, rated), situation.command()
    sheet["max_discharge_a"][1], sheet["max_charge_a"][1] = 250.0, 170.0
    situation.drive(plan, [0.0, (250.0 if sign > 0 else -170.0) + sign * beyond])
    assert refuses(situation, plan) == (beyond > 0)


@BOTH_SIDES
def test_a_reversed_module_has_its_rating_for_charge_as_its_pack_discharges(beyond):
    situation = Situation()
    situation.layout.modules["lowest"] = -1
    plan = situation.command((1, 1, 1, 1, -1, 0))
    situation.drive(plan, [300.0 + beyond, 0.0])
    assert refuses(situation, plan) == (beyond > 0)


@BOTH_SIDES
def test_the_others_may_not_drive_a_silent_pack_past_its_rating(beyond):
    situation = Situation()
    plan = situation.command()
    situation.drive(plan, [400.0 + beyond, 50.0])
    situation.health.packs["on_line"][0] = False
    situation.model.packs["current_a"][0], situation.model.link["load_a"] = 30.0, 80.0
    assert refuses(situation, plan) == (beyond > 0)


@BOTH_SIDES
@pytest.mark.parametrize(
    ("load_a", "rating_a"), [(900.0, 400.0), (-700.0, 300.0), (785.0, 400.0), (0.9, 0.4), (-0.7, 0.3)]
)
def test_ratings_are_scaled_up_with_a_load_beyond_98_percent_of_them_all(load_a, rating_a, beyond):
    situation = Situation()
    plan = situation.command()
    situation.layout.packs["max_discharge_a" if load_a > 0 else "max_charge_a"] = rating_a
    most_a = rating_a * load_a / (0.98 * 2 * rating_a) * (1 + beyond)
    situation.drive(plan, [most_a, load_a - most_a])
    assert refuses(situation, plan) == (beyond > 0)


def with_a_cell_at(past_v, current_a, ohm=5e-4):
    """One pack whose second module has a cell this far past the limit that the current drives it to."""
    situation, sign = Situation(packs=1), np.sign(current_a)
    estimates, cell_v = situation.model.estimates, np.full(6, 3.6)
    estimates["low_gap_v"], estimates["high_gap_v"] = 0.03, 0.05
    cell_v[1] = (3.0 + 0.03 if sign > 0 else 4.2 - 0.05) - sign * past_v + ohm * current_a
    situation.set_cells(cell_v, ohm)
    situation.drive(situation.command(), [current_a])
    return situation


@BOTH_SIDES
@BOTH_WAYS
def test_the_outermost_cell_stays_3_mv_inside_its_limits(sign, beyond):
    situation = with_a_cell_at(-0.003 + beyond, sign * 100.0)
    assert refuses(situation, situation.command()) == (beyond > 0)


@BOTH_SIDES
@BOTH_WAYS
@pytest.mark.parametrize("capacity_ah", [100.0, 5.0])
def test_a_cell_beyond_its_limit_may_carry_a_fiftieth_of_its_capacity(capacity_ah, sign, beyond):
    situation = with_a_cell_at(0.1, sign * (0.02 * capacity_ah + beyond))
    situation.layout.cells["capacity_ah"] = capacity_ah
    assert refuses(situation, situation.command()) == (beyond > 0)


@BOTH_SIDES
@BOTH_WAYS
def test_a_load_may_take_a_cell_20_mv_past_its_limit_before_its_pack_is_disabled(sign, beyond):
    situation = with_a_cell_at(0.02 + beyond, sign * 100.0)
    command = situation.guarded(situation.command())
    assert command.site["replaced"][0] and command.packs["enabled"][0] == (beyond < 0)


@BOTH_SIDES
def test_the_load_is_not_to_blame_for_a_cell_that_another_pack_takes_past_its_limit_at_rest(beyond):
    situation, cell_v = Situation(), np.full(12, 3.6)
    cell_v[1] = 3.0 + 5e-4 * 40.0 - beyond
    situation.set_cells(cell_v, 5e-4)
    situation.drive(situation.command(), [40.0, -40.0])
    situation.model.link["load_a"] = 10.0
    assert situation.guarded(situation.command()).packs["enabled"].tolist() == [beyond < 0, True]


@BOTH_SIDES
def test_the_link_may_reach_the_highest_voltage_that_the_monitor_allows(beyond):
    situation = Situation()
    situation.layout.link["resistance_ohm"], situation.health.site["highest_v"] = 0.01, 160.0
    situation.drive(plan := situation.command(), [50.0, 70.0], 160.0 + beyond)
    assert refuses(situation, plan) == (beyond > 0)


@BOTH_SIDES
@pytest.mark.parametrize(
    ("measured_v", "expected_v", "from_v", "sign"),
    [
        (90.0, math.nan, 90.0, 1),
        (170.0, math.nan, 170.0, -1),
        (-5.0, math.nan, 0.0, 1),
        (20.0, 60.0, 60.0, 1),  # the last command is still on its way
        (175.0, 150.0, 150.0, -1),
        (60.0, 20.0, 60.0, 1),
        (150.0, 175.0, 150.0, -1),
    ],
)
def test_the_link_may_step_by_a_module_and_a_surge_of_twice_the_rating(
    measured_v, expected_v, from_v, sign, beyond
):
    situation = Situation()
    situation.model.link["voltage_v"], situation.health.site["expected_v"] = measured_v, expected_v
    step_v = 12 * 3.6 + 2 * 300.0 * SURGE_OHM + beyond
    situation.drive(plan := situation.command(), [0.0, 0.0], from_v + sign * step_v)
    assert refuses(situation, plan) == (beyond > 0)


@BOTH_SIDES
@BOTH_WAYS
@pytest.mark.parametrize("target_a", [0.0, 40.0, -40.0])
def test_a_pack_may_join_with_an_inrush_of_half_its_rating_beyond_its_target(target_a, sign, beyond):
    situation = Situation()
    situation.layout.link["resistance_ohm"], situation.health.packs["joining"][1] = 0.01, True
    situation.layout.packs["max_discharge_a"][1] = 120.0
    plan = situation.command()
    plan.packs["target_a"][1] = target_a
    situation.drive(plan, [100.0, 0.0])
    situation.model.packs["offset_v"][1] += sign * (60.0 * SURGE_OHM + abs(target_a) * PACK_OHM + beyond)
    assert situation.guarded(plan).packs["enabled"].tolist() == [True, beyond < 0]


def first_to_join(packs, gap_v, rating_a):
    """Packs of 43 V modules join a link that none holds, from a voltage this far above it."""
    situation = Situation(packs)
    situation.health.packs["joining"], situation.model.packs["smallest_v"] = True, 43.2
    situation.layout.packs["max_charge_a" if packs == 1 else "max_discharge_a"] = rating_a
    situation.drive(plan := situation.command(), [0.0] * packs, 150.0 + gap_v)
    return situation, plan


@BOTH_SIDES
def test_the_first_pack_may_join_from_a_little_over_half_a_module_away(beyond):
    situation, plan = first_to_join(1, 0.6 * 43.2 + beyond, 300.0)
    (pack,) = situation.guarded(plan).packs
    assert pack["enabled"] == (beyond < 0) and pack["refusal"] == NO_REFUSAL


@BOTH_SIDES
@pytest.mark.parametrize("packs", [1, 2])
def test_the_first_packs_may_charge_the_capacitor_at_their_rating(packs, beyond):
    surge_ohm = PACK_OHM + math.sqrt(5e-6 / (0.1 / packs))
    situation, plan = first_to_join(packs, 200.0 * surge_ohm + beyond, 200.0)
    situation.layout.link["capacitance_f"], situation.layout.packs["resistance_ohm"] = 0.1, 0.004
    refusal = Fault.INRUSH_TOO_HIGH if beyond > 0 else NO_REFUSAL
    command = situation.guarded(plan)
    assert (command.packs["enabled"] == (beyond < 0)).all() and (command.packs["refusal"] == refusal).all()


@BOTH_SIDES
@BOTH_WAYS
def test_a_cell_stays_inside_its_limits_just_after_the_switch_too(sign, beyond):
    situation = with_a_cell_at(-0.003 + beyond, sign * 100.0)
    situation.model.outlook["emf_v"][[1, 2]] += sign * np.array([1.0, -1.0])  # it recovers within the period
    assert refuses(situation, situation.command()) == (beyond > 0)


@BOTH_SIDES
def test_a_silent_pack_that_discharges_into_the_others_at_rest_is_a_load_on_their_rating_for_charge(beyond):
    situation = Situation(packs=3)
    most_a = 300.0 * 640.0 / (0.98 * 600.0) + beyond
    situation.drive(plan := situation.command(), [-most_a, most_a - 640.0, 0.0])
    situation.health.packs["on_line"][2] = False
    situation.model.packs["current_a"][2], situation.model.link["load_a"] = 640.0, 0.0
    assert refuses(situation, plan) == (beyond > 0)


@pytest.mark.parametrize(("off", "joins"), [("instant_v", True), ("emf_v", False)])
def test_a_joining_pack_is_matched_by_its_voltage_at_the_end_of_the_period(off, joins):
    situation = Situation()
    situation.health.packs["joining"][1] = True
    situation.drive(plan := situation.command(), [0.0, 0.0])
    situation.model.outlook[off][6:9] += 4.0
    assert situation.guarded(plan).packs["enabled"].tolist() == [True, joins]


def test_of_two_like_packs_only_the_first_leaves_if_that_is_enough():
    situation = Situation(packs=3)
    situation.layout.packs["max_charge_a"][:2] = 100.0
    most_v = 12 * 3.6 + 2 * 100.0 * SURGE_OHM
    situation.model.link["voltage_v"] = 150.0 - most_v - 0.3  # one pack less lowers the link by twice that
    situation.drive(plan := situation.command(), [50.0, 50.0, -100.0])
    assert situation.guarded(plan).packs["enabled"].tolist() == [False, True, True]


def test_a_silent_pack_whose_current_cannot_be_predicted_is_disabled():
    situation = Situation()
    situation.drive(plan := situation.command(), [0.0, 0.0])
    situation.health.packs["on_line"][1], situation.model.outlook["emf_v"][6] = False, math.nan
    assert situation.guarded(plan).packs["enabled"].tolist() == [True, False]
