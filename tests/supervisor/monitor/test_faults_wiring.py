"""Wiring mistakes, stale reports and single wrong samples, on the reference sites with field sensors."""

import numpy as np
import pytest

from multipack.scenarios import Scenario
from tests.support.faulty import Run, event, misread, on_site

SITES = ["home", "vehicle-modules", "design-3"]
SWINGS = ((4, 0.1), (4, 0.6), (4, -0.3), (4, 0.4)) * 8


def ends_with_only_pack_a_out(run):
    return not run.connected[-1, 0] and run.connected[:, 1:].all() and run.decisions[-1].status != "ok"


@pytest.mark.parametrize(
    ("scale", "kind"),
    [(-1.0, "current_sensor_reversed"), (0.1, "current_sensor_scale"), (10.0, "current_sensor_scale")],
)
@pytest.mark.parametrize("site", SITES)
def test_a_current_sensor_with_the_wrong_sign_or_scale_is_named_and_its_pack_kept_out(site, scale, kind):
    run = on_site(site, [misread("current_a", "scaled", 0.0, value=scale)], SWINGS[:16], soc=0.5)
    assert ends_with_only_pack_a_out(run) and run.places(kind) == {("a", None)} and not run.harmed.any()


def test_switching_alone_shows_a_reversed_sensor_on_a_held_link():
    run = Run([misread("current_a", "scaled", 0.0, value=-1.0)], ((15, 60.0),), period_s=0.1)
    assert run.when("current_sensor_reversed") < 150 and not run.harmed.any()
    assert run.places("current_sensor_reversed") == {("a", None)} and ends_with_only_pack_a_out(run)


def test_a_sensor_that_reads_ten_times_too_much_is_named_under_a_steady_load():
    run = on_site("rack", [misread("current_a", "scaled", 0.0, value=10.0)], ((40, 0.3),), soc=0.5)
    assert run.when("current_sensor_scale") < 20 and ends_with_only_pack_a_out(run)


@pytest.mark.parametrize("period_s", [1.0, 10.0])
def test_wrong_samples_of_current_do_not_add_up_to_a_wrong_scale(period_s):
    spikes = [
        misread("current_a", "offset", n * period_s, value=70.0, duration_s=period_s)
        for n in range(10, 90, 8)
    ]
    run = on_site("home", spikes, ((100 * period_s, 0.0),), period_s=period_s, soc=0.5)
    assert run.connected.all() and not run.events


@pytest.mark.parametrize("site", ["home", "design-3"])  # whose packs start on different configs
def test_two_packs_that_report_for_each_other_are_named(site):
    run = on_site(site, [event("readings_swapped", 0.0, other="b")], SWINGS, soc=0.5)
    assert run.when("packs_swapped") < 40 and not run.connected[-1, :2].any()
    assert run.places("packs_swapped") == {("a", None), ("b", None)}


@pytest.mark.parametrize("site", SITES)
def test_module_readings_in_the_wrong_order_are_named(site):
    run = on_site(site, [event("readings_reversed", 0.0)], ((20, 0.8), (20, -0.8)) * 15, soc=0.5)
    assert run.when("module_readings_misordered") >= 0 and ends_with_only_pack_a_out(run)


@pytest.mark.parametrize(("period_s", "age_s"), [(0.1, 0.25), (1.0, 1.0), (1.0, 2.0)])
@pytest.mark.parametrize("site", ["design-3", "home"])
def test_module_readings_from_before_a_step_or_a_switch_are_no_wiring_mistake(site, period_s, age_s):
    keys = {"period_s": period_s, "soc": 0.5, "sensors.module_age_s": age_s}
    run = on_site(site, [], ((3.1, 0.1), (4.1, 0.6), (5.1, -0.3)) * round(20 * period_s + 2), **keys)
    assert not run.events and run.connected.all()


@pytest.mark.parametrize("pack", ["a", None], ids=["one pack", "the whole site"])
@pytest.mark.parametrize("site", SITES)
def test_a_report_that_stands_still_at_rest_is_stale(site, pack):
    run = on_site(site, [event("readings_stale", 60.0, pack)], ((150, 0.0), (20, 0.3)), soc=0.5)
    assert 60 < run.when("pack_stale") < 120 and not run.harmed.any()
    assert ends_with_only_pack_a_out(run) if pack else not run.connected[-1].any()


def test_packs_whose_reports_stop_together_leave_together():
    """Otherwise the last of them would carry the whole load, unseen."""
    events = [event("readings_stale", 300.0, None)]
    run = on_site("home", events, ((310, 0.0), (300, 0.3)), period_s=10.0, soc=0.5)
    assert set(run.connected.sum(1)) == {0, 3} and not run.connected[run.at(420) :].any()


@pytest.mark.parametrize(
    ("sensor", "value"),
    [
        ("module_temperature_c", -40.0),
        ("module_temperature_c", 120.0),
        ("module_voltage_v", 0.0),
        ("current_a", 400.0),
        ("link_voltage_v", 0.0),
        ("config", 0.0),
        ("time_s", 1e6),
    ],
)
@pytest.mark.parametrize("site", SITES)
def test_one_wrong_sample_of_any_signal_costs_no_load(site, sensor, value):
    run = on_site(site, [misread(sensor, "fixed", 20.0, value=value, duration_s=1.0)], ((40, 0.3),), soc=0.5)
    assert run.connected.all() and not run.broken.any()
    assert run.load_a()[15:].min() > 0.99 * run.load_a()[15]


@pytest.mark.parametrize("offset_c", [-0.5, -1.0])
@pytest.mark.parametrize("site", SITES)
def test_one_wrong_sample_of_current_costs_no_load_where_the_cells_are_nearly_full(site, offset_c):
    offset_a = offset_c * Scenario.open(f"site-{site}").cells["sheet"].capacity_ah
    spike = misread("current_a", "offset", 20.0, value=offset_a, duration_s=1.0)
    run, sound = (on_site(site, events, ((30, -0.5),), soc=0.95) for events in ([spike], []))
    assert run.connected.all() and not run.events
    assert -run.load_a()[20:].sum() > -0.98 * sound.load_a()[20:].sum() and not run.harmed.any()


@pytest.mark.parametrize("site", SITES)
def test_the_status_is_never_ok_while_a_fault_is_active(site):
    faults = [event("commands_lost", 10.0, duration_s=15.0), event("bad_frames", 50.0, "b", duration_s=3.0)]
    run, active = on_site(site, faults, SWINGS, soc=0.5), set()
    for decision in run.decisions:
        for change in decision.events:
            (active.add if change.active else active.remove)((change.kind, change.pack, change.module))
        assert not (active and decision.status == "ok")
    assert {"ok", "degraded"} <= {decision.status for decision in run.decisions}


@pytest.mark.parametrize(("kind", "state"), [("half", 0), ("half", -1), ("third", 1), ("third", -1)])
def test_a_stuck_sub_cell_switch_shows_in_its_capacitor(kind, state):
    groups = [{"modules": 215, "cells": 1}]
    keys = {"packs": "a", "period_s": 0.05, "pack": {"groups": groups, "sub_cell": kind}}
    ramp = [(0.4, current_a) for current_a in np.linspace(20, 150, 100)]
    run = Run([event("sub_cell_stuck", 5.0, value=state)], ramp, **keys)
    assert run.when("sub_cell_stuck") > run.at(5.0)
    assert ("module_trapped" in run.kinds) == (state != 0)  # one that is stuck in would burst its capacitor
