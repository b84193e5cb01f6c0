"""A fault that goes on must not harm the battery anew at each try, nor take healthy packs with it."""

import numpy as np
import pytest

from benchmarks.campaign import is_too_long
from benchmarks.sequences import IGNORED_LIMITS, run_sequence
from tests.support.faulty import Run, event, on_site

RACK_CYCLE = ((1500, 0.5), (1500, -0.5))


def raised(run, kind):
    return [n for n, change in run.events if change.kind == kind and change.active]


def refusing_rack(*events):
    refusal = event("switch_refused", 0.0, module=0, value=0)
    return on_site("vehicle-modules", [refusal, *events], RACK_CYCLE, period_s=5.0, soc=0.7)


def test_a_switch_that_refuses_twice_is_not_tried_again():
    run = refusing_rack()
    assert len(raised(run, "switch_refused")) == 2 and run.places("switch_refused") == {("a", 0)}
    assert not run.configs[raised(run, "switch_refused")[1] :, 0, 0].any() and run.connected[-1].all()


def test_disabling_the_site_has_a_refused_switch_tried_again():
    off = [{"kind": "setpoint", "time_s": t, "enabled": on} for t, on in ((1500.0, False), (1550.0, True))]
    run = refusing_rack(*off)
    assert [n > run.at(1500) for n in raised(run, "switch_refused")] == [False, False, True, True]


def test_the_load_is_promised_nothing_from_a_pack_that_does_not_connect():
    run = on_site("home", [event("commands_lost", 20.0)], ((80, 0.2),), soc=0.5)
    limits_a = np.array([decision.discharge_limit_a for decision in run.decisions])
    after = run.when("pack_tripped")
    assert run.enabled[after:, 0].any() and not run.connected[after:, 0].any()
    assert limits_a[after:].max() < 0.7 * limits_a[15]  # two packs of three
    assert "ok" not in {decision.status for decision in run.decisions[after:]}


def test_a_stale_pack_that_has_been_disabled_does_not_discredit_the_link_sensor():
    for seed in (132, 552, 1692):
        outcome = run_sequence(seed, "one pack stale")
        assert not outcome.healthy_pack_off and "link_reading_invalid" not in outcome.events, outcome


def test_a_frozen_link_sensor_is_not_taken_for_current_sensors_that_read_too_much():
    assert not run_sequence(104111, "one sensor frozen").healthy_pack_off


@pytest.mark.parametrize("seed", [4, 10, 17, 19])
def test_the_current_that_a_misscaled_sensor_reads_is_not_put_on_the_other_packs(seed):
    assert not run_sequence(seed, "current sensor's scale").healthy_pack_off


@pytest.mark.parametrize("seed", [148, 693])
def test_packs_do_not_keep_returning_to_a_load_that_the_guard_refuses(seed):
    outcome = run_sequence(seed, IGNORED_LIMITS)
    assert "guard_trip" in outcome.events and not is_too_long(outcome), outcome
    assert outcome.periods_beyond <= 3 * outcome.periods_unbroken, outcome  # the first time, and two returns


def test_a_stuck_switch_is_found_at_a_long_period_where_resistance_could_explain_its_current():
    outcome = run_sequence(119, "switch stuck")
    assert "switch_stuck" in outcome.events and not is_too_long(outcome), outcome


@pytest.mark.parametrize("sensors", ["lab", "field"])
@pytest.mark.parametrize(("period_s", "capacitance_f"), [(0.001, 0.001), (0.01, 0.001), (0.01, 0.01)])
def test_a_choke_that_rings_with_the_link_is_no_fault_of_a_sensor(period_s, capacitance_f, sensors):
    load = [(max(60 * period_s, 0.3), current_a) for current_a in (50, 200, -150, 0, 300)]
    keys = {"pack": {"inductance_h": 1e-3}, "link": {"capacitance_f": capacitance_f}}
    run = Run((), load, period_s=period_s, plant={"sensors": {"preset": sensors}}, **keys)
    assert run.connected.all() and run.kinds <= {"link_overvoltage"}  # such steps do ring that high
