"""What every `PackLink` must do. To hold a new link to it, add a way to make one to `LINKS`."""

import dataclasses
from functools import partial

import numpy as np
import pytest

from multipack.models.site.layout import Layout
from multipack.scenarios.plant.injection import FaultyLink
from multipack.scenarios.plant.plant import Plant
from multipack.scenarios.plant.simulated import SimulatedLink
from multipack.supervisor import Setpoint, Supervisor
from tests.support.fake_adapters import (
    DamagedLines,
    ErrorFrames,
    QueuesThenRaises,
    RaisesAfterWriting,
    SocketCan,
)
from tests.support.racks import UNLIKE, Bench, scenario

QUIET = {
    f"{sensor}_{kind}_{unit}": 0.0
    for sensor, unit in (("link_voltage", "v"), ("current", "a"), ("module_voltage", "v"))
    for kind in ("noise", "offset")
} | {"temperature_noise_c": 0.0}


class InProcess:
    def __init__(self, scenario):
        self.plant = Plant(Layout(scenario), scenario.plant, scenario.link.voltage_v)
        link = FaultyLink(SimulatedLink(self.plant, scenario.plant), scenario.events, None)
        self.read, self.send = link.read, link.send

    def advance(self):
        self.plant.advance(80.0 * self.plant.enabled.any())

    run = Bench.run


LINKS = {
    "in process": (InProcess, {}),
    "CAN": (Bench, {}),
    "CAN FD": (Bench, {"data_bitrate_hz": 2_000_000}),
    "two buses": (Bench, {"buses": 2}),
    **{
        kind.__name__: (partial(Bench, kind=kind), {})
        for kind in (SocketCan, QueuesThenRaises, RaisesAfterWriting, DamagedLines, ErrorFrames)
    },
}


@pytest.fixture(params=LINKS)
def start(request, clock):
    def start(**changes):
        kind, buses = LINKS[request.param]
        site = scenario(packs=UNLIKE, can=buses, plant={"sensors": QUIET, "ambient_c": 31.0}, **changes)
        return kind(site), Supervisor(site)

    return start


def test_readings_are_the_plants_of_one_instant(start):
    link, supervisor = start()
    plant, times_s, with_voltages, with_temperatures = link.plant, [], set(), set()
    for period in range(40):
        measurement = link.read()
        times_s.append(measurement.time_s)
        assert measurement.link_voltage_v == pytest.approx(plant.link["voltage_v"][0], abs=0.0011)
        for index, (reading, part) in enumerate(zip(measurement.packs, plant.layout.slices, strict=True)):
            assert reading.current_a == pytest.approx(plant.branches["current_a"][index], abs=0.0011)
            assert list(reading.config) == plant.states[part].tolist()
            assert reading.enabled
            if reading.module_voltage_v is not None:
                with_voltages.add(index)
                assert reading.module_voltage_v == pytest.approx(plant.modules["voltage_v"][part], abs=0.002)
            if reading.module_temperature_c is not None:
                with_temperatures.add(index)
                assert list(reading.module_temperature_c) == pytest.approx(
                    [31.0] * len(reading.config), abs=0.2
                )
        link.send(supervisor.step(measurement, Setpoint(voltage_v=720.0 - period)))
        link.advance()
    assert with_voltages == with_temperatures == {0, 1, 2}
    assert np.diff(times_s) == pytest.approx(0.01)


def test_all_packs_apply_a_command_in_the_same_period(start):
    link, supervisor = start()
    last = link.run(supervisor, 5)[-1][1]
    configs = tuple(np.roll(config, 1) for config in last.configs)
    configs[1][-1] = -1
    applied = []
    for _ in range(4):
        packs = link.read().packs
        applied.append(
            {list(pack.config) == config.tolist() for pack, config in zip(packs, configs, strict=True)}
        )
        link.send(dataclasses.replace(last, configs=configs))
        link.advance()
    assert applied == [{False}, {False}, {True}, {True}]


def test_disable_is_reported_and_can_be_undone(start):
    link, supervisor = start()
    link.run(supervisor, 20)
    measurement, _ = link.run(supervisor, 4, Setpoint(enabled=False))[-1]
    assert [(pack.enabled, pack.current_a) for pack in measurement.packs] == [(False, 0.0)] * 3
    measurement, _ = link.run(supervisor, 150)[-1]
    assert all(pack.enabled for pack in measurement.packs)


def test_a_silent_pack_is_none_and_a_failed_module_is_flagged_at_once(start):
    link, supervisor = start(
        events=[
            {"time_s": 0.045, "kind": "pack_silent", "pack": "c"},
            {"time_s": 0.045, "kind": "module_failed", "pack": "b", "module": 29},
        ]
    )
    before, after = (measurement for measurement, _ in link.run(supervisor, 6)[-2:])
    assert before.packs[2] is not None and not np.any(before.packs[1].module_fault)
    assert after.packs[2] is None
    assert np.flatnonzero(after.packs[1].module_fault).tolist() == [29]


def test_the_loop_tracks_without_a_fault(start):
    link, supervisor = start()
    turns = link.run(supervisor, 120, Setpoint(shares=[0.9, 0.5, -0.4]))
    assert not [event for _, decision in turns for event in decision.events]
    settled = [measurement for measurement, _ in turns[60:]]
    assert np.mean([m.link_voltage_v for m in settled]) == pytest.approx(720, abs=4)
    assert np.mean([[pack.current_a for pack in m.packs] for m in settled], axis=0) == pytest.approx(
        [72, 40, -32], abs=12
    )
