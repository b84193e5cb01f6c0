"""The DBC, the CRC, the bus load, and decoders that are thrown arbitrary frames."""

import contextlib
import math
import re
import socket

import cantools
import numpy as np
import pytest
from cantools.database.can import c_source
from crccheck.crc import Crc8SaeJ1850
from hypothesis import given, settings
from hypothesis import strategies as st

from multipack.scenarios.definition.scenario import Scenario
from multipack.scenarios.emulator.hub import Hub, parse_frame
from multipack.supervisor import InputError, Supervisor
from multipack.supervisor.hardware import dbc
from multipack.supervisor.hardware.codec import EXTENDED, Codec, all_from_raw, crc, from_raw, to_raw
from multipack.supervisor.hardware.wiring import Kind, Wiring
from tests.support import ROOT
from tests.support.racks import GROUPS, UNLIKE, Bench, scenario

SEEDED = settings(max_examples=60, derandomize=True, deadline=None, database=None)


@SEEDED
@given(st.integers(0, 0x7FF), st.binary(min_size=1, max_size=64))
def test_the_crc_is_sae_j1850(frame_id, data):
    assert crc(frame_id, data) == Crc8SaeJ1850.calc(frame_id.to_bytes(2, "little") + data[1:])


def test_the_guides_frame_and_the_shipped_dbc_are_the_products():
    docs, wiring = ROOT / "docs", Wiring(Scenario.open("two-packs"))
    shipped = cantools.database.load_file(docs / "multipack.dbc")
    made = cantools.database.load_string(dbc.dbc_text(wiring, 0))
    assert shipped.is_similar(made)

    (form,) = Codec(wiring, 0).forms(wiring.nodes[1])[Kind.COMMAND]
    frame_id, data = form.encode([1, 0, 1, 1], Counter=5, Enable=1)
    assert (frame_id, data[1:]) == (0x110, bytes([0x85, 0b01_01_00_01, 0, 0, 0, 0, 0]))
    assert data.hex(" ").upper() in (docs / "reference" / "protocols.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("buses", [{}, {"data_bitrate_hz": 2_000_000}])
def test_the_printed_dbc_decodes_the_traffic_which_stays_within_the_stated_load(buses):
    failed = [{"time_s": 0.0, "kind": "module_failed", "pack": name, "module": 0} for name in "abc"]
    site = scenario(packs=UNLIKE, can=buses, events=failed)
    bench, supervisor, frames = Bench(site), Supervisor(site), []
    wiring = bench.rack.wiring
    database = cantools.database.load_string(dbc.dbc_text(wiring, 0))
    bench.buses[0].tamper = lambda frame: frames.append(frame) or [frame]
    loads, names = [], set()
    for _ in range(20):
        frames.clear()
        ((measurement, decision),) = bench.run(supervisor, 1)
        told = {
            database.get_message_by_frame_id(i).name: database.decode_message(i, data) for i, data in frames
        }
        assert told["Pack1_Status"]["Current"] == pytest.approx(measurement.packs[1].current_a)
        assert told["Pack2_Status"]["LinkVoltage"] == pytest.approx(measurement.link_voltage_v)
        assert told["Pack0_Command0"]["State21"].value == decision.configs[0][21]
        assert 0 <= decision.charge_limit_a - told["Sync"]["ChargeLimit"] < 0.0101
        names |= told.keys()
        loads.append(sum(wiring.frame_s(len(data)) for _, data in frames) / 0.01)
    assert names == {message.name for message in database.messages}
    assert (
        {message.is_fd for message in database.messages}
        == {message.is_fd for message in bench.buses[0].sent}
        == {bool(buses)}
    )
    assert 0.95 * wiring.load(0) < max(loads) <= wiring.load(0) + 1e-12


def test_bus_load_of_two_packs():
    # Sample and Sync; Command, Status, States, Faults and Details twice; eight of Voltages.
    bits = 64 + 47 + (34 + 64 - 1) // 4
    assert Wiring(scenario()).load(0) == pytest.approx((2 + 10 + 8) * bits / 1e6 / 0.01)


def test_a_site_that_does_not_fit_is_refused_and_each_mend_works():
    packs = [{"name": f"p{n}", "groups": GROUPS} for n in range(12)]
    with pytest.raises(
        InputError, match=r"bus 0 would be 9\d% full.*period_s to 0.013.*buses.*data_bitrate_hz"
    ):
        Wiring(scenario(packs=packs))
    for mend in (
        {"control": {"period_s": 0.013}},
        {"can": {"buses": 2}},
        {"can": {"data_bitrate_hz": 2_000_000}},
    ):
        assert Wiring(scenario(packs=packs, **mend)).load(0) <= 0.8


@pytest.mark.parametrize(
    ("changes", "place"),
    [
        ({"can": {"buses": 3}}, "can.buses"),
        ({"packs": [{"name": f"p{n}", "groups": GROUPS} for n in range(17)]}, "can.buses"),
        ({"can": {"timeout_s": 0.01}}, "can.timeout_s"),
        ({"link": {"voltage_v": 720.0, "max_voltage_v": 2500.0}}, "link.max_voltage_v"),
        ({"cells": {"nmc": {"max_charge_a": 9000.0}}}, "max_charge_a"),
    ],
)
def test_what_the_frames_cannot_carry_is_refused(changes, place):
    with pytest.raises(InputError, match=place):
        Wiring(scenario(**changes))


def test_the_largest_bus_has_no_identifier_twice():
    packs = [{"name": f"p{n}", "groups": [{"modules": 256, "cells": 1}]} for n in range(16)]
    wiring = Wiring(scenario(packs=packs, control={"period_s": 1.0}))
    ids = [dbc.message(*frame).frame_id for frame in dbc.frames_of(wiring.on_bus(0))]
    assert len(set(ids)) == len(ids) and max(ids) < 0x800


@SEEDED
@given(st.sampled_from([dbc.CURRENT, dbc.LINK_VOLTAGE, dbc.VOLTAGE, dbc.TEMPERATURE, dbc.BELOW]), st.floats())
def test_a_reading_comes_back_within_half_a_step_or_saturates(field, value):
    back = from_raw(field, to_raw(field, value))
    highest = field.offset + (2**field.bits - 3) * field.scale
    expected = min(max(value, field.offset), highest) if math.isfinite(value) else math.nan
    assert back == pytest.approx(expected, abs=0.501 * field.scale, nan_ok=True)


def test_an_absent_sensor_is_no_fault_but_a_faulty_one_is():
    raws = [to_raw(dbc.TEMPERATURE, value) for value in (20.0, None, math.nan, 30.0)]
    assert all_from_raw(dbc.TEMPERATURE, raws) == pytest.approx([20, 25, math.nan, 30], nan_ok=True)
    assert all_from_raw(dbc.TEMPERATURE, raws[1:2]) is None


def test_arbitrary_frames_raise_nothing_at_either_end():
    site = scenario(packs=UNLIKE)
    bench, supervisor = Bench(site), Supervisor(site)
    (bus,), plant = bench.buses, bench.plant
    ids = st.sampled_from(sorted(Codec(bench.rack.wiring, 0).by_id)) | st.integers(0, 0x7FF)
    payloads = st.binary(min_size=8, max_size=8) | st.binary(max_size=64)

    @settings(SEEDED, max_examples=200)
    @given(st.lists(st.tuples(ids, payloads, st.booleans()), max_size=12))
    def throw(thrown):
        def after_each_sample(frame):
            if frame[0] == Kind.SAMPLE:
                bus.inbox += [sealed(*item, frame[1][1]) for item in thrown]
            elif frame[0] == Kind.SYNC:
                return [*(sealed(*item, frame[1][1]) for item in thrown), frame]
            return [frame]

        bus.tamper = after_each_sample
        ((measurement, _),) = bench.run(supervisor, 1)
        for reading, part in zip(measurement.packs, plant.layout.slices, strict=True):
            assert reading is None or len(reading.config) == len(plant.states[part])
        assert np.all((plant.layout.modules["lowest"] <= plant.states) & (plant.states <= 1))

    def sealed(frame_id, data, valid, counter):
        """Half of them get the right counter and CRC, so that they reach what lies behind those checks."""
        if valid and len(data) > 1:
            data = bytes([0, counter | data[1] & 0x80]) + data[2:]
            data = bytes([crc(frame_id, data)]) + data[1:]
        return frame_id, data

    throw()


@SEEDED
@given(st.lists(st.binary(max_size=4) | st.integers(-3, 300).map(lambda n: b"%x" % n), max_size=6))
def test_the_hub_takes_only_whole_frames(words):
    frame = parse_frame(words)
    assert frame is None or (0 <= frame[0] < 0x800 and len(frame[1]) == int(words[1], 16))
    assert parse_frame([b"1A0", b"2", b"f", b"ff"]) == (0x1A0, b"\x0f\xff")
    assert parse_frame([b"00004200", b"1", b"2"]) == (0x4200 | EXTENDED, b"\x02")
    assert parse_frame([b"20000000", b"0"]) is None


def test_the_hub_survives_any_text_and_then_takes_a_frame():
    words = [
        b"<",
        b">",
        b" ",
        b"< send",
        b"< open",
        b"< rawmode >",
        b"can0",
        b"inverter",
        b"080",
        b"-1",
        b"8",
    ]
    text = st.lists(st.sampled_from(words) | st.binary(max_size=9) | st.just(b"<" + b"f" * 600), max_size=25)
    with contextlib.closing(Hub(0, 1)) as hub:
        port = int(hub.address.rpartition(":")[2].partition("/")[0])

        @settings(SEEDED, max_examples=100)
        @given(text)
        def throw(pieces):
            with socket.create_connection(("127.0.0.1", port)) as client:
                client.sendall(b" ".join(pieces) + b">< open can0 >< send 123 1 7 >")
                for _ in range(100):
                    if (0, (0x123, b"\x07")) in hub.receive(0.1):
                        return
                pytest.fail("the frame did not arrive")

        throw()


def test_each_packs_generated_code_has_the_broadcasts():
    database = cantools.database.load_string(dbc.dbc_text(Wiring(scenario()), 0))
    header = c_source.generate(database, "site", "h", "c", "f", node_name="Pack1")[0]
    unpacked = set(re.findall(r"int site_(\w+)_unpack", header))
    assert unpacked == {"sample", "sync", "pack1_command0"}


@pytest.mark.parametrize("buses", [{}, {"data_bitrate_hz": 2_000_000}])
def test_the_codec_packs_every_frame_as_cantools_does(buses):
    wiring, random = Wiring(scenario(packs=UNLIKE, can=buses)), np.random.default_rng(0)
    database = cantools.database.load_string(dbc.dbc_text(wiring, 0))
    for frame_id, form in Codec(wiring, 0).by_id.items():
        message, fixed = database.get_message_by_frame_id(frame_id), dbc.FRAMES[form.kind][1]
        for _ in range(5):
            data = random.bytes(message.length)
            data = bytes([crc(frame_id, data)]) + data[1:] if fixed[0].name == "Crc" else data
            told = message.decode(data, decode_choices=False, scaling=False)
            values, items = form.decode(data)
            assert values | dict(zip(list(told)[len(values) :], items, strict=True)) == told
            assert (
                form.encode(items, **values)[1][1:] == message.encode(told, scaling=False, strict=False)[1:]
            )
