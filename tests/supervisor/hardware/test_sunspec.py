"""The SunSpec server, read and written by pysunspec2 as it comes."""

import contextlib
import dataclasses
import json
import socket
from pathlib import Path

import numpy as np
import pytest
import sunspec2.device
from hypothesis import given, settings
from hypothesis import strategies as st
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from sunspec2.modbus.modbus import ModbusClientException

from multipack.scenarios.commands._outlets import host_and_port
from multipack.supervisor import InputError, Setpoint, Supervisor
from multipack.supervisor.hardware.sunspec import points
from multipack.supervisor.hardware.sunspec.device import Device, Refusal
from multipack.supervisor.hardware.sunspec.server import serving
from multipack.supervisor.request import check_setpoint
from tests.support import ROOT
from tests.support.racks import UNLIKE, Bench, scenario, snapshot_after

SITE = scenario(packs=UNLIKE)
BASE = Setpoint(voltage_v=720.0, currents_a=[1, 2, 3])
# From docs/reference/protocols.md.
CTRL_HB, ALM_RST, SET_OP = 40089, 40090, 40120
V_SET, SHARE_MODE, SHARES = 9, 10, 11


def control_model(device):
    return 40000 + len(device) - 2 - 3 - SHARES


@contextlib.contextmanager
def client_of(device):
    with serving(device, *host_and_port("--sunspec", "0", 1502)) as port:
        client = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr="127.0.0.1", ipport=port, timeout=60)
        client.scan()
        yield client
        client.close()


def snapshot_of(site, periods):
    bench = Bench(site)
    return bench.plant, dataclasses.replace(snapshot_after(bench, Supervisor(site), periods), time_s=7.5)


@pytest.mark.parametrize(
    ("model", "groups"),
    [
        (1, [points.COMMON]),
        (802, [points.BATTERY]),
        (803, [points.BANK, points.BANK_STRING]),
        (804, [points.STRING, points.STRING_MODULE]),
    ],
)
def test_the_points_are_those_of_the_published_models(model, groups):
    group = json.loads((Path(sunspec2.__file__).parent / f"models/json/model_{model}.json").read_bytes())[
        "group"
    ]
    published = [group["points"][2:], *(inner["points"] for inner in group.get("groups", []))]
    for own, standard in zip(groups, published, strict=True):
        for point, other in zip(own, standard, strict=True):
            assert (
                other["name"]
                .removeprefix("Str" if own is points.BANK_STRING else "")
                .rstrip("1234567")
                .endswith(point.name.rstrip("12"))
            )
            assert points.size((point,)) == other["size"]
            assert (point.type == "int16") == (other["type"] in ("int16", "sunssf")) or not point.scale_factor
            assert point.scale_factor in ("", other.get("sf"))


def test_pysunspec2_finds_the_models_and_reads_the_plant():
    device = Device(SITE, "yard")
    plant, snapshot = snapshot_of(SITE, 60)
    with client_of(device) as client:
        assert [len(client.models[model]) for model in (1, 802, 803, 804, 64900)] == [1, 1, 1, 3, 1]
        battery, bank, string = client.models[802][0], client.models[803][0], client.models[804][1]
        assert (client.models[1][0].SN.value, battery.State.value, battery.V.value) == ("yard", 2, None)
        assert [
            battery.model_addr + point.offset for point in (battery.CtrlHb, battery.AlmRst, battery.SetOp)
        ] == [CTRL_HB, ALM_RST, SET_OP]
        device.show(snapshot)
        for model in (battery, bank, string):
            model.read()

    for model in (battery, bank, string):
        for group in (model, *(inner for repeats in model.groups.values() for inner in repeats)):
            wanted = [
                p for p in group.points.values() if p.pdef.get("mandatory") == "M" and p.pdef["type"] != "pad"
            ]
            assert [point.pdef["name"] for point in wanted if point.value is None] == []
    assert (battery.State.value, battery.ChaSt.value, battery.Evt1.value, battery.Hb.value) == (3, 3, 0, 7)
    assert battery.V.cvalue == pytest.approx(plant.link["voltage_v"][0], abs=2)
    assert battery.W.cvalue == pytest.approx(80 * 720, rel=0.02)
    assert battery.SoC.cvalue == pytest.approx(70, abs=3)
    assert 0 <= snapshot.decision.discharge_limit_a - battery.ADisChaMax.cvalue < 0.101
    assert [s.StrA.cvalue for s in bank.string] == pytest.approx(
        [p.reading.current_a for p in snapshot.packs], abs=0.051
    )
    cell_v = plant.modules["voltage_v"] / plant.layout.modules["cells"]
    assert battery.CellVMax.cvalue == pytest.approx(cell_v.max(), abs=0.02)
    modules = string.lithium_ion_string_module
    assert (string.Idx.value, [module.ModNCell.value for module in modules]) == (2, [8] * 27 + [3] * 4)
    assert [module.ModSoC.cvalue for module in modules] == pytest.approx(
        100 * snapshot.packs[1].estimates.soc, abs=0.006
    )
    assert np.argmax([module.ModCellVMax.cvalue for module in modules]) + 1 == string.CellVMaxMod.value


def test_a_silent_pack_is_an_alarm_and_has_no_readings():
    site = scenario(events=[{"time_s": 0.1, "kind": "pack_silent", "pack": "b"}])
    device = Device(site, "yard")
    device.show(snapshot_of(site, 50)[1])
    with client_of(device) as client:
        battery, bank = client.models[802][0], client.models[803][0]
    assert (battery.Evt1.value & 1, battery.StateVnd.value, bank.NStrCon.value) == (1, 4, 1)
    assert (bank.string[1].StrSt.value, bank.string[1].StrA.value, bank.string[1].StrCellVMax.value) == (
        1,
        None,
        None,
    )


def test_it_is_on_loopback_and_read_only_unless_told_otherwise():
    assert host_and_port("--sunspec", "1502", 1502) == ("127.0.0.1", 1502)
    device = Device(SITE, "yard")
    with client_of(device) as client:
        client.models[802][0].SetOp.value = 2
        with pytest.raises(ModbusClientException, match=r"exception:? 1"):
            client.models[802][0].write()
    assert device.setpoint(BASE) == BASE


def test_an_ems_sets_the_voltage_the_shares_and_the_enable(monkeypatch):
    docs = str(ROOT / "docs")
    monkeypatch.setattr(sunspec2.device, "model_defs_path", [*sunspec2.device.model_defs_path, docs])
    device = Device(SITE, "yard", writable=True)
    with client_of(device) as client:
        (control,) = client.models["multipack_control"]
        at = control.model_addr
        assert at == control_model(device)
        control.VSet.cvalue, control.ShareMode.value = 700.5, 2
        for pack, share in zip(control.pack, (7000, 4000, -1000), strict=True):
            pack.Share.value = share
        control.write()
        assert device.setpoint(BASE) == Setpoint(voltage_v=700.5, shares=[0.7, 0.4, -0.1])
        for place, words in ((V_SET, [7700]), (V_SET, [100]), (SHARES, [6000]), (V_SET, [7100, 3])):
            with pytest.raises(ModbusClientException, match=r"exception:? 3"):
                client.write(at + place, np.array(words, ">i2").tobytes())
        assert client.read(at + V_SET, 2) == np.array([7005, 2], ">i2").tobytes()
        client.write(at + SHARE_MODE, b"\0\1")
        client.models[802][0].SetOp.value = 2
        client.models[802][0].write()
    assert device.setpoint(BASE) == Setpoint(voltage_v=700.5, enabled=False)


def test_a_heartbeat_that_stops_disables_until_the_alarm_is_reset():
    now_s = 0.0
    device = Device(SITE, "yard", writable=True, timeout_s=10.0, clock=lambda: now_s)
    story = [
        (100, None, True),
        (101, 1, True),
        (110, 2, True),
        (119, 2, True),
        (121, 2, False),
        (122, 3, False),
    ]
    for now_s, beat, enabled in story:
        assert beat is None or device.write(CTRL_HB, [beat]) is None
        assert device.setpoint(BASE).enabled == enabled, now_s
    assert device.write(ALM_RST, [1]) is None
    assert device.setpoint(BASE).enabled and device.read(ALM_RST, 1) == [0]


def test_arbitrary_writes_are_refused_whole_or_give_a_valid_setpoint():
    device = Device(SITE, "yard", writable=True)
    near = [CTRL_HB - 1, CTRL_HB, ALM_RST, SET_OP, *(control_model(device) + n for n in range(8, 15))]
    words = st.sampled_from([0, 1, 2, 3, 5000, 7200, 7700, 10_000, 0x8000, 0xFFFF]) | st.integers(0, 0xFFFF)
    answers = set()

    @settings(max_examples=400, derandomize=True, deadline=None, database=None)
    @given(st.sampled_from(near) | st.integers(0, 0xFFFF), st.lists(words, min_size=1, max_size=5))
    def throw(address, values):
        before = device.setpoint(BASE), [device.read(at, 1) for at in near]
        answers.add(answer := device.write(address, values))
        setpoint = device.setpoint(BASE)
        check_setpoint(SITE, setpoint)
        assert 360 <= setpoint.voltage_v < 770
        assert answer is None or (setpoint, [device.read(at, 1) for at in near]) == before

    throw()
    assert answers == {None, Refusal.ILLEGAL_ADDRESS, Refusal.ILLEGAL_VALUE}


def test_arbitrary_requests_leave_the_server_answering():
    device = Device(SITE, "yard")
    with client_of(device) as client:

        @settings(max_examples=60, derandomize=True, deadline=None, database=None)
        @given(st.sampled_from([1, 3, 5, 6, 15, 16, 22, 23]), st.binary(max_size=12))
        def throw(function, rest):
            request = bytes([1, function]) + SET_OP.to_bytes(2) + rest
            with socket.create_connection(("127.0.0.1", client.ipport), timeout=60) as own:
                own.sendall(bytes([0, 1, 0, 0, 0, len(request)]) + request)
            assert client.read(40000, 2) == b"SunS"

        throw()
        with pytest.raises(InputError, match="cannot listen"), serving(device, "127.0.0.1", client.ipport):
            pass
    assert device.setpoint(BASE) == BASE
