"""Faults that hide behind one another, or behind a pack's offset, and links that cannot be met."""

import dataclasses
import math

import numpy as np
import pytest

from multipack.supervisor import Setpoint
from tests.support.faulty import Run, event, misread
from tests.support.rig import COARSE, Rig


def link_off_by(error_v):
    return lambda m: dataclasses.replace(m, link_voltage_v=m.link_voltage_v + error_v)


def test_a_module_that_reads_too_cold_twice_is_out_before_the_debounce_ends():
    load = ((0.3, -400),)
    module = int(np.argmax(Run(load=load).states[19, 0]))
    run = Run([event("module_temperature", module=module, value=-25.0)], load)
    assert run.configs[19, 0, module] and not run.configs[21:, 0, module].any()
    assert run.when("undertemperature") == 24


def test_one_wild_reading_of_all_thermometers_does_not_drop_the_link():
    run = Run([misread("module_temperature_c", "fixed", value=90.0, duration_s=0.01)], ((0.3, 100),), "a")
    assert not run.events and run.error_v[5:].max() < 3


def test_a_lost_report_does_not_clear_a_link_sensor_that_was_found_wrong():
    lost = event("pack_silent", 0.1, duration_s=0.01)
    run = Run([misread("link_voltage_v", "offset", 0.0, value=-70.0), lost], ((0.3, 500),))
    assert run.error_v[5:].max() < 4


@pytest.mark.parametrize("packs", [1, 2])
def test_a_link_sensor_that_creeps_low_cannot_drive_the_link_over_its_limit(packs):
    rig = Rig(packs=packs, voltage_v=300.0)
    errors_v = [rig.step(50 * packs, spoil=link_off_by(-0.2 * min(n, 150))) for n in range(200)]
    assert 15 < max(errors_v) < 21 and not rig.broken


@pytest.mark.parametrize("load_a", [0, 100])
def test_with_no_link_reading_a_lone_pack_leaves_room_for_a_switch_that_stays_in(load_a):
    steps = [{"kind": "setpoint", "time_s": t, "voltage_v": v} for t, v in ((0.1, 600.0), (0.3, 750.0))]
    events, keys = [misread("link_voltage_v", "fixed", 0.05, value=math.nan), *steps], {"packs": "a"}
    sound = Run(events, ((0.6, load_a),), **keys)
    assert (abs(sound.link_v[-1] - 750) < 4) == (load_a > 0)  # under load, its readings show each switch
    module = int(np.argmax(sound.states[8, 0] > sound.states[28, 0]))
    run = Run([*events, event("switch_stuck", 0.08, module=module)], ((0.6, load_a),), **keys)
    assert run.states[:, 0, module].all() and not run.configs[28, 0, module] and run.link_v.max() < 770


def test_a_pack_rejoins_gently_though_the_link_sensor_drifted_while_it_was_out():
    rig = Rig(delay=0, period_s=0.05)
    rig.run([50] * 10)
    for n in range(40):
        error_v = -min(n, 12)
        silence = (lambda m: dataclasses.replace(m, packs=[None, m.packs[1]])) if n < 10 else (lambda m: m)
        was_out = not rig.enabled[0]
        rig.step(100, spoil=lambda m: silence(link_off_by(error_v)(m)))  # noqa: B023
        if was_out and rig.enabled[0]:
            break
    assert was_out and abs(rig.currents_a[0]) < 20  # 12 V would drive 60 A


def test_a_pack_that_was_far_from_its_model_stays_out_until_the_site_is_disabled():
    module = int(np.argmax(Run(load=((0.01, 0),)).states[0, 0]))
    stuck = event("switch_stuck", 0.0, module=module, duration_s=0.5)
    reset = [{"kind": "setpoint", "time_s": t, "enabled": on} for t, on in ((3.0, False), (3.2, True))]
    wrong = misread("config", "fixed", 0.0, module=module, value=0.0, duration_s=0.15)
    events = [stuck, wrong, event("pack_silent", 0.15, duration_s=0.5), *reset]
    run = Run(events, ((2.9, 100), (2.0, 0)), period_s=0.05)
    assert not run.connected[run.when("pack_unmatched") : run.at(3.2), 0].any()
    assert run.connected[-1].all() and np.abs(run.currents_a[run.at(3.2) :]).max() < 50


def test_a_pack_whose_module_readings_were_wrong_returns_once_they_are_right():
    wrong = misread("module_voltage_v", "offset", 0.0, value=-3.0, duration_s=0.3)
    run = Run([wrong, event("pack_tripped", 0.1, duration_s=0.1)], ((13, 100),), period_s=0.1)
    assert not run.connected[3 : run.when("pack_unmatched", False), 0].any()
    assert run.connected[-1].all() and np.abs(run.currents_a[3:]).max() < 170


def test_module_readings_that_add_up_to_the_link_overrule_a_wrong_start():
    run = Run([misread("module_voltage_v", "offset", 0.0, value=-5.0, duration_s=0.05)], ((0.3, 50),), "a")
    assert run.supervisor.state()[0].soc == pytest.approx(run.plant.circuits["soc"][:22], abs=0.1)  # not 0.2
    assert run.error_v[-10:].max() < 3


def test_a_refused_switch_is_not_taken_for_an_older_command():
    rig = Rig(packs=1, groups=COARSE, delay=0, voltage_v=700.0, soc_spread=0.0, noise=0.0)
    rig.run([0] * 3)
    first = rig.configs[0].copy()
    rig.run([0] * 3, lower := Setpoint(voltage_v=float(rig.link_v) - 46))
    (module,) = np.flatnonzero(first != rig.configs[0])
    for _ in range(2):
        rig.configs[0] = first
        rig.advance(0.0, 0.01)
        rig.step(0, lower)
    assert [text for _, text in rig.events] == [f"switch refused in pack p0, module {module}"]


def test_a_cell_that_reads_higher_than_its_estimate_is_charged_no_further():
    rig = Rig(packs=1, delay=0, soc=0.97, soc_spread=0.0, rc=())
    rig.run([-40] * 10)
    module = np.argmax(rig.configs[0])
    rig.socs[0, module] = 1.0
    rig.run([-40])
    assert not rig.configs[0, module]


def test_modules_that_are_never_read_are_given_room_for_their_spread():
    rig = Rig(module_periods=0, delay=0, soc=0.975, soc_spread=0.025, resistance=1.3)
    for _ in range(40):
        rig.step(lambda decision: -min(decision.charge_limit_a, 400))
    assert not rig.broken


def peak_a(step_v, capacitance_f, ohm=0.02, inductance_h=5e-6):
    """The first peak of a series RLC circuit, by small steps."""
    current_a = peak = voltage_v = 0.0
    while current_a >= peak:
        peak = current_a
        current_a += (step_v - voltage_v - ohm * current_a) / inductance_h * 1e-6
        voltage_v += current_a / capacitance_f * 1e-6
    return peak


def test_a_link_that_the_smallest_module_would_charge_above_the_rating_is_left_dead():
    run = Run(load=((0.2, 0),), link={"capacitance_f": 0.1}, plant={"link_voltage_v": 0.0})
    assert peak_a(15.0, 0.05) > 400
    assert run.when("inrush_too_high") < 3 and not run.enabled.any() and not run.link_v.any()


def test_such_a_link_is_taken_over_once_it_is_precharged_and_is_not_shorted_on_the_way_down():
    down = {"kind": "setpoint", "time_s": 0.5, "voltage_v": 0.0}
    run = Run([down], ((1.2, 0),), link={"capacitance_f": 0.1}, plant={"link_voltage_v": 20.0})
    assert not run.events and run.link_v.max() > 150
    assert 14 < run.link_v[-1] < 17 and run.decisions[-1].status == "limited"


@pytest.mark.parametrize("asked_v", [100.0, 720.0], ids=["to hold it", "to raise it"])
def test_coarse_packs_do_not_meet_a_large_capacitor_between_their_levels(asked_v):
    rig = Rig(packs=1, groups=COARSE, start="zero", capacitance_f=1.0, delay=0)
    rig.link_v = 110.0
    rig.run([0] * 5, Setpoint(voltage_v=asked_v))
    assert [text for _, text in rig.events] == ["inrush too high in pack p0"] and not rig.enabled.any()


@pytest.mark.parametrize("packs", ["ab", "abc"])
def test_with_no_link_reading_the_other_packs_show_a_switch_that_has_flipped(packs):
    keys = {"packs": packs, "load": ((0.5, 100 * len(packs)),)}
    blind = misread("link_voltage_v", "fixed", 0.05, value=math.nan)
    module = int(np.argmax(Run([blind], **keys).states[19, 1]))
    run = Run([blind, event("switch_stuck", pack="b", module=module, value=0.0)], **keys)
    assert run.places("switch_stuck") == {("b", module)} and run.error_v[30:].max() < 6


def test_coarse_packs_meet_a_small_capacitor_between_their_levels():
    rig = Rig(packs=1, groups=COARSE, start="zero", delay=0)
    rig.link_v = 110.0
    rig.run([0] * 5, Setpoint(voltage_v=100.0))
    assert (
        not rig.events and rig.enabled.all() and 95 < rig.link_v < 145
    )  # the one level in the window's reach


def test_a_large_capacitor_that_is_to_stay_at_no_voltage_is_no_fault():
    rig = Rig(start="dead", capacitance_f=1.0, delay=0)
    rig.run([0] * 5, Setpoint(voltage_v=0.0))
    assert not rig.events and rig.enabled.all() and rig.link_v == 0
