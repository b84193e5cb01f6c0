"""The `[[events]]` that inject faults, and the simulated pack controllers' own protection."""

import math

import numpy as np
import pytest

from multipack.models.errors import InputError
from multipack.scenarios.runner import ClosedLoop
from tests.support.faulty import event, misread, scenario


def exchange(events, periods):
    """What the controller is told in each period, and whether each pack is then connected."""
    system = ClosedLoop(scenario(events)).system
    decision = system.controller.step(system.link.read())
    rows = []
    for _ in range(periods):
        measurement = system.link.read()
        system.link.send(decision)
        system.plant.advance(0.0)
        rows.append((measurement, system.plant.enabled.copy()))
    return zip(*rows, strict=True)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (event("module_faild", module=0), "unknown kind 'module_faild'.*module_failed"),
        (event("module_failed"), "needs the key module"),
        (event("module_failed", module=22), "module must be below 22"),
        (event("pack_silent", pack="c"), "unknown pack 'c'"),
        (event("pack_silent", value=1.0), "value does not apply"),
        (event("frame_loss", value=10.0), "from 0 to 1"),
        (event("frame_loss", value=math.nan), "from 0 to 1"),
        (event("switch_stuck", module=0, value=-1.0), r"states \(0, 1\)"),
        (misread("current", "frozen"), "unknown sensor 'current'.*current_a"),
        (misread("current_a", "frozen", pack=None), "needs the key pack"),
        (misread("link_voltage_v", "frozen", pack="a"), "pack does not apply"),
        (misread("link_voltage_v", "offset"), "needs the key value"),
    ],
)
def test_a_wrong_event_is_named(keys, words):
    with pytest.raises(InputError, match=rf"events\[0\].*{words}"):
        scenario([keys])


def test_a_fault_lasts_from_its_time_for_its_duration():
    measurements, _ = exchange([misread("link_voltage_v", "fixed", 0.07, value=1.0, duration_s=0.03)], 12)
    assert [n for n, measurement in enumerate(measurements) if measurement.link_voltage_v == 1] == [7, 8, 9]


def test_only_the_named_module_is_frozen():
    measurements, _ = exchange([misread("module_voltage_v", "frozen", 0.0, module=3)], 5)
    spread_v = np.ptp([measurement.packs[0].module_voltage_v for measurement in measurements], axis=0)
    assert np.flatnonzero(spread_v == 0).tolist() == [3]


def test_frames_are_lost_at_the_given_rate_and_the_same_each_time():
    events = [event("frame_loss", 0.0, None, value=0.1)]
    lost = [[[pack is None for pack in m.packs] for m in next(exchange(events, 1000))] for _ in range(2)]
    assert lost[0] == lost[1] and np.mean(lost[0], axis=0) == pytest.approx([0.1, 0.1], abs=0.03)


def test_a_pack_that_hears_nothing_disables_itself_and_stays_so_under_old_commands():
    _, connected = exchange([event("commands_lost", 0.1, duration_s=0.4)], 70)
    first, second = np.transpose(connected)
    assert first[:34].all() and not first[36:].any() and second.all()
