"""Pylontech's frames: against captures, a second reading of the protocol, and the whole emulated chain."""

import dataclasses
import random
import time

import can
import pytest

from multipack.models.site.layout import Layout
from multipack.scenarios import Scenario
from multipack.scenarios.emulator.inverter import Inverter
from multipack.supervisor import InputError, Setpoint, Supervisor
from multipack.supervisor.hardware import Service
from multipack.supervisor.hardware.adapters import adapter
from multipack.supervisor.hardware.codec import EXTENDED
from multipack.supervisor.hardware.inverter.battery import Alarm, Battery, Extremes, battery_of
from multipack.supervisor.hardware.inverter.bus import speaking
from multipack.supervisor.hardware.inverter.high_voltage import HighVoltage
from multipack.supervisor.hardware.inverter.low_voltage import LowVoltage
from multipack.supervisor.hardware.inverter.speaker import Speaker
from tests.support.racks import Bench, Stepped, scenario, snapshots

LV, HV = {"protocol": "pylontech-lv"}, {"protocol": "pylontech-hv"}
VARIANTS = [LV, HV, HV | {"byte_order": "big", "current_offset": False, "address": 1}]
POLL, ASK_EQUIPMENT = (0x4200 | EXTENDED, bytes(8)), (0x4200 | EXTENDED, b"\x02" + bytes(7))
CAPTURED = Battery(
    charge_voltage_v=53.2, discharge_voltage_v=46.0, charge_limit_a=370.0, discharge_limit_a=370.0,
    voltage_v=53.1, current_a=0.7, temperature_c=14.0, soc=0.26, soh=1.0, packs=10,
    warnings=Alarm.NONE, protections=Alarm.NONE,
    cell_v=Extremes(3.295, 3.290, 3, 6), module_v=Extremes(51.116, 10.1, 3, 2),
    module_c=Extremes(15.0, 12.2, 17, 3),
)  # fmt: skip


def home(inverter, period_s=0.1, power_w=4000.0, events=(), **plant):
    return Scenario.from_dict(
        {
            "cells": {"lfp": {"capacity_ah": 100.0}},
            "packs": [
                {"name": name, "cell": "lfp", "groups": [{"modules": 20, "cells": 1}]} for name in "ab"
            ],
            "link": {"voltage_v": 51.0, "max_voltage_v": 58.0},
            "setpoint": {"band_v": [44.0, 56.0]},
            "control": {"period_s": period_s},
            "can": {"inverter": inverter},
            "load": {"steps": [{"duration_s": 9000, "power_w": power_w}], "lag_s": 0.5},
            "plant": {"sensors": {"preset": "field"}, **plant},
            "events": list(events),
        }
    )


def dialect(settings):
    site = home(settings)
    return (LowVoltage if settings == LV else HighVoltage)(site.can.inverter, Layout(site), "site")


def in_hex(frames):
    return {frame_id & ~EXTENDED: data.hex(" ").upper() for frame_id, data in frames}


def test_the_low_voltage_frames_are_the_captured_ones_byte_for_byte():
    """The captures are from hoylabs/OpenDTU-OnBattery, pull request 1213, and dfch/BydCanProtocol."""
    assert in_hex(dialect(LV).each_second(CAPTURED)) == {
        0x351: "14 02 74 0E 74 0E CC 01",
        0x355: "1A 00 64 00",
        0x356: "BE 14 F9 FF 8C 00",
        0x359: "00 00 00 00 0A 50 4E",
        0x35A: "AA AA AA AA AA AA AA AA",
        0x35C: "C0 00",
        0x35E: b"PYLON   ".hex(" ").upper(),
    }


def test_alarms_take_their_own_bits():
    battery = dataclasses.replace(
        CAPTURED, warnings=Alarm.HIGH_TEMPERATURE | Alarm.INTERNAL, protections=Alarm.CHARGE_CURRENT
    )
    frames = in_hex(dialect(LV).each_second(battery))
    assert (frames[0x359][:11], frames[0x35A]) == ("00 01 08 08", "A9 AA A9 AA 69 AA 6A AA")
    assert in_hex(dialect(HV).answer(POLL, battery))[0x4250] == "03 00 00 00 A0 00 00 01"


def test_the_high_voltage_frames_are_as_worked_out_by_the_protocols_table():
    own = dialect(HV)
    battery = dataclasses.replace(CAPTURED, voltage_v=384.0, current_a=12.5, charge_limit_a=0.0)
    assert own.each_second(battery) == own.limits(battery) == own.answer((0x4200, bytes(8)), battery) == []
    frames = own.answer(POLL, battery)
    assert all(frame_id & EXTENDED for frame_id, _ in frames)
    assert in_hex(frames) == {
        0x4210: "00 0F B3 74 74 04 1A 64",  # 3840, 30000 - 125, 1140
        0x4220: "14 02 CC 01 30 75 BC 66",  # 532, 460, 30000, 30000 - 3700
        0x4230: "DF 0C DA 0C 03 00 06 00",
        0x4240: "7E 04 62 04 11 00 03 00",
        0x4250: "02 00 00 00 00 00 00 00",
        0x4260: "AC C7 74 27 03 00 02 00",
        0x4270: "7E 04 62 04 11 00 03 00",
        0x4280: "AA 00 00 00 00 00 00 00",
        0x4290: "00 00 00 00 00 00 00 00",
    }
    assert list(in_hex(own.answer(ASK_EQUIPMENT, battery))) == [0x7310, 0x7320, 0x7330, 0x7340]
    other = in_hex(dialect(VARIANTS[2]).answer(POLL, battery))
    assert (other[0x4211][:11], other[0x4221]) == ("0F 00 FF 83", "02 14 01 CC 00 00 0E 74")


@pytest.mark.parametrize("settings", VARIANTS)
def test_the_inverter_reads_limits_that_are_rounded_to_the_safe_side(settings):
    own, inverter, chance = dialect(settings), Inverter(home(settings).can.inverter), random.Random(1)
    keys = ("charge_limit_a", "discharge_limit_a", "charge_voltage_v", "discharge_voltage_v")
    for _ in range(200):
        battery = dataclasses.replace(CAPTURED, **{key: chance.uniform(0.1, 300) for key in keys})
        for frame in own.each_second(battery) + own.answer(POLL, battery):
            inverter.receive(frame)
        for key, side in zip(keys, (1, 1, 1, -1), strict=True):
            assert 0 <= side * (getattr(battery, key) - inverter.summary()[key]) < 0.1
        inverter.receive(
            (chance.choice([0x351, 0x35C, 0x4220 | EXTENDED]), chance.randbytes(chance.randrange(8)))
        )


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        ({"can": {"inverter": LV}}, r"at most 327.67 V, and link.max_voltage_v is 770.*pylontech-hv"),
        (
            {"can": {"inverter": HV}, "cells": {"nmc": {"capacity_ah": 900.0, "max_discharge_a": 1600.0}}},
            "at most 3000 A, and the packs' max_discharge_a add up to 3200; give each pack .* at most 1500",
        ),
        ({"can": {"inverter": LV | {"byte_order": "big"}}}, "byte_order applies to pylontech-hv only"),
        ({"can": {"inverter": HV | {"name": "ÜBERLANGER NAME"}}}, "can.inverter.name"),
        ({}, r"there is no \[can.inverter\]"),
    ],
)
def test_a_site_that_does_not_fit_the_frames_is_refused(changes, told):
    with pytest.raises(InputError, match=told):
        Speaker(scenario(**changes))


class Chain:
    """The packs, a supervisor, the inverter's frames and the emulated inverter, in lock step."""

    def __init__(self, site):
        self.bench, self.speaker, self.period_s = Bench(site), Speaker(site), site.control.period_s
        self.inverter, self.asked = self.bench.rack.inverter, site.setpoint.setpoint()
        self.snapshots = snapshots(self.bench, Supervisor(site), lambda: self.asked)

    def run(self, duration_s, **changes):
        for _ in range(round(duration_s / self.period_s)):
            self.last = next(self.snapshots)
            self.speaker.show(dataclasses.replace(self.last, taken_s=self.now_s, **changes))
            self.speak()
        return self.bench.plant.link["inverter_a"].item()

    def speak(self, later_s=0.0):
        for heard in (*self.bench.from_inverter, None):
            for frame in self.speaker.speak(self.now_s + later_s, heard):
                self.inverter.receive(frame)

    @property
    def now_s(self):
        return self.bench.ticks * self.period_s


@pytest.mark.parametrize("settings", VARIANTS)
def test_the_inverter_runs_on_the_frames_and_stops_when_the_supervisor_is_off_stopping_or_stalled(settings):
    chain = Chain(home(settings, soc=0.9))
    assert chain.inverter.state() == "waiting for the battery"
    assert chain.run(5) == pytest.approx(4000 / chain.last.link_voltage_v, rel=0.02)
    told = chain.inverter.summary()
    assert (told["discharge_voltage_v"], told["charge_voltage_v"]) == (44.0, 56.0)
    assert chain.speaker.is_heard(chain.now_s) and not chain.speaker.is_heard(chain.now_s + 6)

    chain.speak(later_s=0.4)
    assert chain.inverter.state() == "running"
    chain.speak(later_s=0.6)
    assert chain.inverter.state() == "stopped by the battery"
    assert chain.run(4) > 70
    chain.run(0.1, stopping=True)
    assert chain.inverter.state() == "stopped by the battery"
    assert chain.run(4) > 70
    chain.asked = dataclasses.replace(chain.asked, enabled=False)
    chain.run(0.1)
    told = chain.inverter.summary()
    assert (told["discharge_limit_a"], told["charge_limit_a"], told["charge_voltage_v"]) == (0, 0, 56.0)
    for _ in range(31):
        chain.bench.advance()
    assert chain.inverter.state() == "waiting for the battery"


@pytest.mark.parametrize(
    ("settings", "soc", "power_w", "end"), [(LV, 0.02, 5000.0, 0), (HV, 0.98, -5000.0, 1)]
)
def test_the_frames_bring_the_inverter_to_a_stop_at_each_end_within_all_limits(settings, soc, power_w, end):
    chain = Chain(home(settings, 0.25, power_w, soc=soc, soc_spread=0.005))
    assert abs(chain.run(5)) > 60
    assert abs(chain.run(400)) < 5
    assert chain.bench.rack.summary()["limit_violations"] == 0 and not chain.last.faults
    assert chain.inverter.summary()["soc"] == pytest.approx(end, abs=0.02)


def test_a_fault_is_a_warning_while_a_pack_is_on_and_a_protection_when_none_is():
    events = [
        {"time_s": time_s, "kind": "pack_silent", "pack": name} for time_s, name in ((1, "a"), (3, "b"))
    ]
    chain = Chain(home(LV, events=events))
    for alarms in ("00 00 00 08", "00 08 00 08"):
        chain.run(2)
        frames = in_hex(dialect(LV).each_second(battery_of(chain.last, chain.bench.plant.layout)))
        assert frames[0x359].startswith(alarms)
    assert frames[0x351].startswith("30 02 00 00 00 00") and frames[0x35C] == "00 00"


def test_a_stopping_service_waits_for_the_load_before_it_disables_the_packs():
    site = home(LV, 0.02)
    service, bench, speaker, seen = Service(site), Bench(site), Speaker(site), []
    service.setpoints, service.run_out_s = lambda _: site.setpoint.setpoint(), 600.0
    service.listeners.append(speaker.show)

    class Link(Stepped):
        def read(self):
            for frame in speaker.speak(speaker._shown[1] if speaker._shown else 0.0):
                bench.rack.inverter.receive(frame)
            if bench.plant.enabled.all():
                seen.append(bench.plant.link["inverter_a"].item())
            self.periods = 1 if seen[-1] > 10 else 99
            return super().read()

    assert service.run(Link(bench, service, 99))["disable_acknowledged"]
    assert max(seen) > 10 and seen[-1] < 4.5


def test_after_lost_frames_the_limits_are_given_at_every_turn():
    chain = Chain(home(LV))
    chain.run(0.2)
    assert chain.speaker.speak(chain.now_s) == []
    chain.speaker.is_behind = True
    assert list(in_hex(chain.speaker.speak(chain.now_s))) == [0x351, 0x35C]


def test_the_bus_goes_on_without_snapshots_and_its_last_word_is_zero():
    site = home(LV)
    speaker, snapshot = Speaker(site), next(snapshots(Bench(site), Supervisor(site), Setpoint))
    with can.Bus("inverter", interface="virtual") as bus:

        def limits_a():
            while (message := bus.recv(60)).arbitration_id != 0x351:
                pass
            return message.data[2:6]

        speaker.show(dataclasses.replace(snapshot, taken_s=time.monotonic() + 600))
        with speaking(speaker, adapter("--inverter", "virtual:inverter", 500_000)):
            assert any(limits_a())
            speaker.show(dataclasses.replace(snapshot, taken_s=time.monotonic() - 600))
            while any(limits_a()):
                pass
            speaker.show(dataclasses.replace(snapshot, taken_s=time.monotonic() + 600))
        last = [message for message in iter(lambda: bus.recv(0), None) if message.arbitration_id == 0x351][-1]
        assert not any(last.data[2:6]) and any(last.data[:2])
