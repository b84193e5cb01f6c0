"""The rows of the fault table that concern the battery, each in closed loop against the plant's truth."""

import re

import numpy as np
import pytest

from multipack.supervisor.monitor.faults import TABLE, Fault
from tests.support import ROOT
from tests.support.faulty import Run, event

SWINGS = ((0.3, 200), (0.2, 500), (0.2, -300), (0.2, 100))


def inserted(run, time_s=0.19):
    """A large module of pack a that is in."""
    return int(np.flatnonzero(run.states[run.at(time_s), 0])[0])


@pytest.fixture(scope="module")
def healthy():
    run = Run(load=SWINGS)
    assert not run.events and not run.broken.any()
    return run


def test_the_manual_has_the_table_as_it_is():
    rows = re.findall(
        r"^\| `(\w+)` \| (.*) \| (.*) \| (.*) \| (.*) \|$",
        (ROOT / "docs/reference/faults.md").read_text(),
        re.M,
    )
    assert [(kind, *rest) for kind, _, *rest in rows] == [
        (fault.name.lower(), f"{row.debounce_s:g}", row.reaction,
         f"{row.recovery_s:g}".replace("inf", "never"))
        for fault, row in TABLE.items()
    ]  # fmt: skip
    for (kind, condition, *_), row in zip(rows, TABLE.values(), strict=True):
        numbers = re.findall(r"(\d[\d.]*) (%|percentage)?", condition)
        given = [float(number) / (100 if percent else 1) for number, percent in numbers]
        assert row.threshold in (0, 1) or pytest.approx(row.threshold) in given, kind
    assert list(TABLE) == list(Fault)


def test_every_row_is_awaited_by_a_test():
    source = "".join(path.read_text() for path in ROOT.glob("tests/supervisor/monitor/test_faults*.py"))
    assert set(re.findall(r'\.when\("(\w+)"', source)) == {fault.name.lower() for fault in Fault}


@pytest.mark.parametrize("packs", ["a", "ab"])
def test_a_failed_module_is_out_within_a_period_with_the_link_within_6_v(packs):
    keys = {"packs": packs, "load": ((0.3, 150 * len(packs)),)}
    module = inserted(Run(**keys))
    run = Run([event("module_failed", module=module)], **keys)
    assert run.when("module_failed") == 20 and run.kinds == {"module_failed"}
    assert run.configs[19, 0, module] and not run.configs[20:, 0, module].any()
    assert not run.states[21:, 0, module].any()
    assert run.error_v[10:].max() < 6


def test_a_module_returns_when_its_flag_has_been_clear_for_the_recovery_time():
    run = Run([event("module_failed", 1.0, module=0, duration_s=1.0)], ((8, 100),), period_s=0.5)
    assert run.when("module_failed", False) == run.at(2.0 + 5.0) - 1


def test_a_reversal_in_100_ms_lifts_the_link_by_at_most_15_v():
    ramp = [(0.01, current_a) for current_a in np.linspace(450, -450, 10)]
    run = Run(load=((0.1, 250), (0.2, 500), *ramp, (0.2, -500)), plant={"soc": 0.5})
    assert run.currents_a[29].min() > 230 and run.currents_a[-1].max() < -230
    assert run.link_v[29:].max() - 720 <= 15
    assert not run.events and not run.broken.any()


@pytest.mark.parametrize(
    ("value", "current_a", "other_a"), [(4.3, -200, 200), (2.7, 200, -200)], ids=["over", "under"]
)
def test_a_cell_beyond_its_voltage_is_driven_no_further(value, current_a, other_a):
    module = inserted(Run(load=((0.2, current_a),)))
    run = Run([event("cell_voltage", module=module, value=value)], ((0.3, current_a), (0.1, other_a)))
    assert (run.when("cell_overvoltage") if value > 4 else run.when("cell_undervoltage")) == 21
    assert not run.states[22:30, 0, module].any()
    assert run.error_v[10:30].max() < 6


@pytest.mark.parametrize("value", [65.0, -25.0])
def test_a_module_beyond_its_temperature_is_bypassed(healthy, value):
    module = inserted(healthy)
    run = Run([event("module_temperature", module=module, value=value)], ((0.4, 200),))
    assert (run.when("overtemperature") if value > 0 else run.when("undertemperature")) == 24
    assert not run.states[25:, 0, module].any()
    assert run.error_v[26:].max() < 6 and len(run.kinds) == 1


def first_switch(run, direction):
    """A module of pack a that the healthy controller switches once the load has changed."""
    return int(np.argwhere(np.diff(run.states[25:, 0], axis=0) == direction)[0, 1])


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("kind", ["switch_stuck", "switch_refused"])
def test_a_stuck_switch_is_found_and_planned_around(healthy, kind, direction):
    module = first_switch(healthy, direction)
    run = Run([event(kind, 0.25, module=module)], SWINGS)
    found = run.when("switch_stuck") if kind == "switch_stuck" else run.when("switch_refused")
    assert found - (25 + np.argmax(run.configs[25:, 0, module] != run.states[25:, 0, module])) <= 9
    assert run.places(kind) == {("a", module)}
    assert run.kinds <= {
        kind,
        "module_reading_invalid",
    }  # its voltage shows a current that it should not carry
    assert run.error_v[-10:].max() < 3 and run.enabled.all()


@pytest.mark.parametrize("packs", ["a", "ab"])
def test_a_switch_that_flips_by_itself_is_named_by_its_own_voltage(packs):
    keys = {"packs": packs, "load": ((0.5, 200 * len(packs)),)}
    module = inserted(Run(**keys))
    run = Run([event("switch_stuck", module=module, value=0.0)], **keys)
    assert run.places("switch_stuck") == {("a", module)}
    assert run.error_v[30:].max() < 3 and run.enabled.all()


@pytest.mark.parametrize("module", [0, 1, 2])
def test_a_wrong_guess_among_equal_modules_is_put_right(module):
    """From a low voltage many equal modules go in at once, and with no current nothing tells them apart."""
    keys = {"pack": {"groups": [{"modules": 40, "cells": 5}]}, "packs": "a", "load": ((0.7, 0),)}
    keys |= {"link": {"voltage_v": 400.0, "max_voltage_v": 770.0}}
    rise = {"kind": "setpoint", "time_s": 0.2, "voltage_v": 480.0}
    module = int(np.argwhere(np.diff(Run([rise], **keys).states[20:, 0], axis=0) == 1)[module, 1])
    run = Run([rise, event("switch_stuck", 0.15, module=module)], **keys)
    assert run.places("switch_stuck") == {("a", module)}
    assert abs(run.link_v[-1] - 480) < 10


@pytest.mark.parametrize("kind", ["switch_stuck", "switch_refused"])
def test_a_failed_module_that_is_stuck_in_takes_its_pack_out(healthy, kind):
    module = inserted(healthy)
    run = Run([event(kind, module=module), event("module_failed", module=module)], ((0.6, 200),))
    assert run.when("module_trapped") <= 30
    assert not run.connected[32:, 0].any() and run.error_v[40:].max() < 3


def test_overcurrent_disables_and_a_load_at_the_rating_does_not():
    assert not Run(load=((1, 300), (4, 398)), packs="a", period_s=0.1, plant={"soc": 0.95}).events
    run = Run(load=((0.1, 300), (0.12, 450), (0.1, 0)), packs="a", plant={"soc": 0.95})
    assert run.when("overcurrent") == 20 and not run.connected[21:].any()


def test_a_short_circuit_disables_within_two_readings():
    run = Run(load=((0.1, 300), (0.03, 900), (0.1, 0)), packs="a")
    assert run.when("short_circuit") == 12 and not run.connected[13:].any()


def test_a_load_that_ignores_the_limits_of_empty_packs_is_cut_off():
    run = Run(
        load=((30, 200),), period_s=0.5, plant={"soc": 0.205, "soc_spread": 0.0}, control={"min_soc": 0.2}
    )
    assert run.when("overload") > 0 and not run.decisions[-1].discharge_limit_a
    assert not run.harmed.any()


def test_link_overvoltage_forbids_charging():
    run = Run(load=((0.1, 300), (0.05, -280), (0.6, 0)), packs="a", plant={"soc": 0.5})
    tripped = run.when("link_overvoltage")
    assert run.link_v[tripped - 1] > 770 and run.decisions[tripped].charge_limit_a == 0
    assert run.link_v[tripped + 1 :].max() < 770
    assert run.decisions[run.when("link_overvoltage", False)].charge_limit_a > 250


def test_a_silent_pack_is_disabled_while_the_other_holds_the_link_and_rejoins_gently():
    run = Run([event("pack_silent", duration_s=0.4)], ((2.5, 200),))
    out, back = run.when("pack_silent"), run.when("pack_silent", False)
    assert (out + 1 - 20) * 0.01 <= 0.5 and not run.connected[out + 1 : back + 1, 0].any()
    assert run.currents_a[out + 3 : back, 1] == pytest.approx(200, abs=1)
    assert run.error_v[10:].max() < 6 and not run.broken.any()
    assert np.abs(run.currents_a[back:, 0]).max() < 150 and abs(run.currents_a[back + 1, 0]) < 20
    assert run.currents_a[-10:].mean(0) == pytest.approx([100, 100], abs=40)
    assert run.kinds == {"pack_silent"}


def test_a_pack_that_hears_no_commands_disables_itself_and_rejoins_later():
    run = Run([event("commands_lost", duration_s=0.5)], ((0.25, 200), (1.6, 300)))
    assert not run.connected[46:140, 0].any() and run.when("pack_tripped") <= 47
    assert run.error_v[50:].max() < 6 and run.connected[-1].all() and not run.broken.any()


def test_a_pack_that_carries_out_no_commands_is_reported(healthy):
    stuck = [event("switch_refused", 0.25, module=module) for module in range(22)]
    run = Run(stuck, ((0.3, 200), (0.6, -200)))
    assert run.when("pack_unresponsive") <= 70 and not run.broken.any()


def test_a_lone_pack_that_tripped_rejoins_at_the_voltage_that_the_link_has_fallen_to():
    run = Run([event("pack_tripped", duration_s=0.01)], ((0.2, 50), (0.01, 100), (1.6, 0)), packs="a")
    back = np.flatnonzero(~run.connected[:, 0])[-1] + 1
    assert run.link_v[back - 1] < 250 and abs(run.link_v[back] - run.link_v[back - 1]) < 8
    assert np.abs(np.diff(run.link_v[back:])).max() < 40 and run.error_v[-1] < 3


def test_a_pack_with_too_few_modules_left_leaves_the_link_to_the_other():
    for failed in (5, 6):
        run = Run([event("module_failed", module=module) for module in range(failed)], ((0.5, 150),))
        assert run.when("pack_out_of_reach") <= 21 and not run.connected[23:, 0].any()
        assert run.error_v[30:].max() < 3


def test_a_pack_that_can_still_make_the_window_stays_on_and_the_load_is_derated():
    failed = [event("module_failed", module=module) for module in range(4)]
    run = Run(failed, ((0.6, 700),), at_limit="curtail")
    assert run.kinds == {"module_failed"} and run.connected.all() and run.decisions[-1].status == "limited"
    assert not run.broken[25:].any() and 300 < run.decisions[-1].discharge_limit_a < 600


def test_the_link_leaves_its_window_only_under_a_load_that_ignores_its_limit_and_that_is_an_event():
    keys = {
        "packs": "a",
        "link": {"voltage_v": 860.0, "min_voltage_v": 835.0, "max_voltage_v": 930.0},
        "plant": {"soc": 0.3, "soc_spread": 0.0},
    }
    load = ((0.1, 20), (0.5, 380), (1.3, 20))
    heeding, ignoring = Run(load=load, at_limit="curtail", **keys), Run(load=load, **keys)
    assert not heeding.events and not heeding.broken.any()
    assert ignoring.when("link_outside_window") - np.argmax(ignoring.outside) <= 11
    assert ignoring.when("link_outside_window", False) > 60 and not ignoring.harmed.any()


def test_bad_frames_are_reported():
    run = Run([event("bad_frames", duration_s=0.05)], ((0.3, 200),))
    assert run.when("bad_frame") == 20 and run.error_v[10:].max() < 3


def test_frame_loss_alone_is_no_fault():
    run = Run([event("frame_loss", 0.0, None, value=0.1)], SWINGS * 2)
    assert not run.events and run.enabled[5:].all()


def test_a_failed_solve_leaves_the_states_as_they_were():
    run = Run([event("solve_failed", pack=None, duration_s=0.1)], ((0.4, 200),))
    assert run.when("solve_failed") == 21
    assert {decision.status for decision in run.decisions[20:30]} == {"fallback"}
    assert (run.configs[20:30] == run.configs[19]).all() and run.error_v[10:].max() < 3


def test_the_guard_disables_a_pack_for_which_it_finds_no_safe_config(healthy):
    failed = [
        event("module_failed", module=int(module)) for module in np.flatnonzero(healthy.states[19, 0])[:2]
    ]
    run = Run([event("solve_failed", pack=None), *failed], ((0.3, 200),))
    assert run.when("guard_trip") == 20 and run.enabled[20].sum() == 1
    assert not run.harmed.any()
