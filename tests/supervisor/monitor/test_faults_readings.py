"""The rows of the fault table that concern sensors and the clock."""

import math

import numpy as np
import pytest

from tests.support.faulty import Run, misread

NONSENSE = [math.nan, math.inf, -1e30]
STEP = ((0.1, 200), (0.25, 400))
RAMP = ((0.8, 100), *((0.01, 100 + 10 * n) for n in range(30)), (0.3, 400))


@pytest.mark.parametrize("time_s", [0.0, 0.05], ids=["at once", "later"])
@pytest.mark.parametrize("value", NONSENSE)
@pytest.mark.parametrize(
    "sensor", ["link_voltage_v", "current_a", "config", "module_voltage_v", "module_temperature_c", "time_s"]
)
def test_nonsense_is_an_event_and_the_link_is_held(sensor, value, time_s):
    fault = misread(sensor, "fixed", time_s, value=value, duration_s=0.03)
    run = Run([fault], ((0.15, 200),))
    assert len(run.kinds) <= 2 and run.events
    assert not run.broken.any() and run.error_v[-3:].max() < 3 and run.error_v.max() < 30


def test_without_the_link_sensor_the_model_holds_the_link():
    for value in (math.nan, 0.0, 600.0, 800.0):
        run = Run([misread("link_voltage_v", "fixed", 0.05, value=value)], STEP)
        assert run.when("link_reading_invalid") == 5 and len(run.kinds) == 1
        assert run.error_v[15:].max() < 4


@pytest.mark.parametrize("value", [0.0, 650.0, 700.0, 790.0])
@pytest.mark.parametrize("packs", ["a", "ab"])
def test_a_wrong_first_reading_of_the_link_does_not_stick(packs, value):
    run = Run([misread("link_voltage_v", "fixed", 0.0, value=value, duration_s=0.01)], ((0.2, 100),), packs)
    assert run.error_v[10:].max() < 3 and run.enabled.all() and not run.harmed.any()
    assert run.outside.sum() <= (packs == "a" and value > 770)  # a lone pack cannot tell that it is false


@pytest.mark.parametrize("value", [-65.0, -150.0])
def test_a_link_sensor_that_reads_low_cannot_drive_a_lone_pack_over_the_limit(value):
    run = Run([misread("link_voltage_v", "offset", value=value)], ((0.5, 100),), "a")
    assert run.link_v.max() < 770


@pytest.mark.parametrize("packs", ["a", "ab"])
def test_a_frozen_link_sensor_gives_way_to_the_model(packs):
    run = Run(
        [misread("link_voltage_v", "frozen", 0.7, duration_s=0.6)],
        [(s, a * len(packs) / 2) for s, a in RAMP],
        packs,
    )
    assert run.error_v[10:].max() < 6
    assert run.kinds <= {"link_reading_frozen"}


def test_a_link_sensor_that_was_frozen_from_the_start_is_found():
    rise = {"kind": "setpoint", "time_s": 0.1, "voltage_v": 700.0}
    run = Run([misread("link_voltage_v", "frozen", 0.0), rise], ((0.5, 200),))
    assert run.when("link_reading_frozen") < 20 and abs(run.link_v[-1] - 700) < 6


@pytest.mark.parametrize("time_s", [0.0, 0.7], ids=["from the start", "later"])
def test_a_pack_whose_current_is_frozen_is_disabled(time_s):
    run = Run(
        [misread("current_a", "frozen", time_s)], (*RAMP[:-1], (2.0, 350)), setpoint={"shares": [0.7, 0.3]}
    )
    assert not run.connected[run.when("pack_current_frozen") + 1 :, 0][:50].any()
    assert run.error_v[-10:].max() < 3 and np.abs(run.currents_a).max() < 400


def test_a_pack_whose_current_is_implausible_is_out_until_it_reads_none():
    run = Run(
        [misread("current_a", "offset", 0.25, value=300.0, duration_s=0.5)], ((3.5, 200),), period_s=0.05
    )
    assert run.when("pack_implausible") == 6 and run.when("pack_implausible", False) == run.at(0.75 + 2.0) - 1
    assert run.error_v[9:].max() < 6 and run.connected[-1].all() and not run.broken.any()


def test_a_pack_whose_reports_stay_invalid_is_disabled():
    run = Run([misread("current_a", "fixed", value=math.nan)], ((0.5, 200),))
    assert run.when("pack_reading_invalid") == 20 and not run.connected[42:, 0].any()
    assert run.error_v[10:].max() < 6


@pytest.mark.parametrize(
    "fault",
    [
        misread("module_voltage_v", "fixed", module=0, value=math.nan),
        misread("module_voltage_v", "offset", module=0, value=-8.0),
        misread("module_temperature_c", "fixed", module=0, value=-273.0),
    ],
    ids=["nan", "implausible", "temperature"],
)
def test_a_module_that_stays_unreadable_is_bypassed(fault):
    run = Run([fault], ((4, 200),), period_s=0.1)
    assert run.when("module_reading_invalid") == 2 and run.when("module_unreadable") == 31
    assert not run.states[31:, 0, 0].any() and run.error_v[3:].max() < 3


def test_a_module_voltage_that_stays_far_from_the_model_is_believed_in_the_end():
    run = Run([misread("module_voltage_v", "offset", 1.0, module=0, value=-6.0)], ((9, 0),), period_s=0.5)
    soc = run.supervisor.state()[0].soc
    assert soc[0] < 0.2 and soc[1] > 0.6


def test_a_frozen_module_voltage_is_ignored_and_then_bypassed():
    load = ((0.5, 50), (7, 300))
    keys = {"period_s": 0.1, "packs": "a", "control": {"switching_weight": 100.0}}  # so that it stays in
    module = int(np.argmax(Run(load=load, **keys).states[:, 0].mean(0)))
    run = Run([misread("module_voltage_v", "frozen", module=module)], (*load, (2, 300)), **keys)
    assert run.when("module_reading_frozen") < run.when("module_unreadable")
    assert run.places("module_unreadable") == {("a", module)} and run.error_v[8:].max() < 6


@pytest.mark.parametrize(
    "how", [{"how": "frozen"}, {"how": "fixed", "value": math.nan}], ids=["frozen", "nan"]
)
def test_a_pack_that_loses_all_module_readings_runs_on(how):
    run = Run([misread("module_voltage_v", **how)], ((1, 100), (24, 500)), period_s=0.5)
    assert run.kinds and run.kinds <= {"module_reading_frozen", "module_reading_invalid"}
    assert run.enabled.all() and run.error_v[5:].max() < 4


@pytest.mark.parametrize("fault", [misread("time_s", "offset", value=-5.0), misread("time_s", "frozen")])
def test_time_that_does_not_advance_counts_as_one_period(fault):
    run = Run([fault], STEP)
    assert run.when("time_backwards") in (20, 21) and len(run.kinds) == 1 and run.error_v[15:].max() < 3


def test_time_that_jumps_moves_no_charge():
    run = Run([misread("time_s", "offset", value=3600.0)], STEP)
    assert run.when("time_jump") == 20 and len(run.kinds) == 1 and run.error_v[15:].max() < 3
    assert run.supervisor.state()[0].soc == pytest.approx(run.plant.circuits["soc"][:22], abs=0.04)
