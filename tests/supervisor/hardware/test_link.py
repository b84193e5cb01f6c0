"""The CAN link and the pack controllers, when frames are lost, damaged or refused."""

import dataclasses
import random

import can
import numpy as np
import pytest

from multipack.scenarios.runner import run
from multipack.supervisor import InputError, MultipackError, Setpoint, Supervisor
from multipack.supervisor.hardware.adapters import Adapter
from multipack.supervisor.hardware.link import CanLink
from multipack.supervisor.hardware.wiring import Kind, Trip, Wiring
from tests.support.racks import GROUPS, UNLIKE, Bench, scenario


def running(periods=30, **changes):
    site = scenario(**changes)
    bench, supervisor = Bench(site), Supervisor(site)
    return bench, supervisor, bench.run(supervisor, periods)[-1][1]


def losing(*ids):
    return lambda frame: [] if frame[0] in ids else [frame]


def hold(bench, decision, periods):
    for _ in range(periods):
        measurement = bench.read()
        bench.send(decision)
        bench.advance()
    return measurement


def test_tracking_over_can_is_close_to_tracking_in_process(tmp_path):
    times_s = np.arange(0, 8.01, 0.1)
    rows = "".join(f"{t:.1f},{150 * np.sin(t) * np.sin(0.4 * t):.3f}\n" for t in times_s)
    (tmp_path / "load.csv").write_text(f"time_s,current_a\n{rows}")
    site = scenario(load={"file": str(tmp_path / "load.csv")}, setpoint={"shares": [0.55, 0.45]})
    bench = Bench(site)
    bench.run(Supervisor(site), 800, site.setpoint.setpoint())
    over_can, in_process = bench.rack.summary(), run(site).summary
    for key in ("voltage_rms_error_v", "current_rms_error_a"):
        assert over_can[key] < 1.5 * in_process[key]
    assert over_can["energy_out_wh"] == pytest.approx(in_process["energy_out_wh"], abs=0.05)


def test_a_tenth_of_all_frames_lost_breaks_no_limit():
    bench, supervisor, _ = running()
    chance = random.Random(5)
    bench.buses[0].tamper = lambda frame: [] if chance.random() < 0.1 else [frame]
    turns = bench.run(supervisor, 400)
    assert 100 < sum(pack is None for measurement, _ in turns for pack in measurement.packs) < 300
    assert "switch_stuck" not in {event.kind for _, decision in turns for event in decision.events}
    summary = bench.rack.summary()
    assert summary["limit_violations"] == 0 and summary["voltage_rms_error_v"] < 3
    assert summary["packs"] == {"a": "enabled", "b": "enabled"}


def test_a_report_with_a_frame_missing_is_not_given():
    bench, _, last = running(packs=UNLIKE)
    bench.buses[0].tamper = losing(Kind.STATES + 16 + 1)
    assert [pack is None for pack in hold(bench, last, 1).packs] == [False, True, False]


def test_module_voltages_with_a_frame_missing_are_left_out():
    bench, supervisor, _ = running()
    bench.buses[0].tamper = lambda frame: [] if frame[0] == Kind.VOLTAGES and frame[1][1] == 3 else [frame]
    packs = [measurement.packs for measurement, _ in bench.run(supervisor, 20)]
    assert [sum(both[n].module_voltage_v is not None for both in packs) for n in (0, 1)] == [0, 2]


def test_slow_module_sensors_still_reach_the_supervisor():
    bench, supervisor, _ = running(plant={"sensors": {"module_period_s": 0.1}})
    packs = [measurement.packs for measurement, _ in bench.run(supervisor, 30)]
    assert [sum(both[n].module_voltage_v is not None for both in packs) for n in (0, 1)] == [3, 3]


def test_a_flipped_bit_or_a_stuck_counter_drops_the_report_and_is_told():
    bench, supervisor, last = running()
    bus, seen = bench.buses[0], {}
    for bit in range(64):
        flip = lambda data, bit=bit: (int.from_bytes(data) ^ 1 << bit).to_bytes(8)  # noqa: E731
        bus.tamper = lambda frame, flip=flip: [
            (frame[0], flip(frame[1])) if frame[0] == Kind.STATUS else frame
        ]
        assert hold(bench, last, 1).packs[0] is None
    bus.tamper = lambda frame: [seen.setdefault(frame[0], frame)] if frame[0] == Kind.STATUS else [frame]
    ((measurement, decision),) = bench.run(supervisor, 1)
    assert measurement.packs[0].bad_frames == 64
    assert ("bad_frame", "a") in {(event.kind, event.pack) for event in decision.events}
    assert all(hold(bench, last, 1).packs[0] is None for _ in range(30))
    assert bench.link.figures()["bad_frames"] > 64


@pytest.mark.parametrize("lost", [Kind.SYNC, Kind.COMMAND + 16, Kind.COMMAND + 16 + 1])
def test_a_command_acts_only_whole_and_on_its_sync(lost):
    bench, _, last = running(packs=UNLIKE)
    hold(bench, last, 3)
    bench.buses[0].tamper = losing(lost)
    other = dataclasses.replace(last, configs=tuple(config[::-1] for config in last.configs))
    assert (
        list(hold(bench, other, 4).packs[1].config) == last.configs[1].tolist() != other.configs[1].tolist()
    )
    assert bench.link.figures()["unacknowledged_commands"] >= 3


@pytest.mark.parametrize("stuck", [False, True], ids=["silent", "repeating itself"])
def test_packs_disable_themselves_without_a_live_supervisor(stuck):
    bench, _, _ = running()
    bus = bench.buses[0]
    last_period = bus.sent[-4:]
    states = []
    for _ in range(35):
        for message in last_period * stuck:
            bus.send(message)
        bench.advance()
        states.append(bench.plant.enabled.tolist())
    assert states[27] == [True, True] and states[-1] == [False, False]
    assert [pack.trip for pack in bench.rack.packs] == [Trip.TIMEOUT] * 2
    assert bench.plant.link["voltage_v"][0] == pytest.approx(720, abs=15)


def test_a_supervisor_that_stalled_takes_control_again():
    bench, supervisor, _ = running()
    for _ in range(40):
        bench.advance()
    bench.run(supervisor, 2)
    assert bench.link.remarks() == {"a": "tripped: timeout", "b": "tripped: timeout"}
    bench.run(supervisor, 400)
    assert bench.plant.enabled.all() and not bench.link.remarks()
    assert bench.plant.branches["current_a"].sum() == pytest.approx(80, abs=1)
    assert bench.rack.summary()["limit_violations"] == 0


def test_a_pack_protects_itself_from_bad_commands():
    bench, _, last = running()
    lopsided = last.configs[1].copy()
    lopsided[np.flatnonzero(lopsided)[:5]] = 0
    hold(bench, dataclasses.replace(last, configs=(last.configs[0], lopsided)), 30)
    assert Trip.OVERCURRENT in [pack.trip for pack in bench.rack.packs]

    bench, _, last = running()
    hold(bench, dataclasses.replace(last, enabled=np.array([True, False])), 3)
    hold(bench, dataclasses.replace(last, configs=(last.configs[0], 0 * lopsided)), 5)  # a short circuit
    assert bench.rack.states() == {"a": "enabled", "b": "disabled (mismatch)"}
    assert bench.rack.summary()["limit_violations"] == 0


@pytest.mark.parametrize(
    ("field", "value", "trip"),
    [("temperature_c", 90.0, Trip.TEMPERATURE), ("r0_scale", 80.0, Trip.CELL_VOLTAGE)],
)
def test_a_pack_protects_a_module_that_is_left_inserted(field, value, trip):
    bench, _, last = running(packs=[{"name": "a", "groups": GROUPS}])
    bench.plant.circuits[field][np.flatnonzero(last.configs[0])[0]] = value
    hold(bench, last, 90)
    assert bench.plant.enabled[0]
    hold(bench, last, 15)
    assert bench.rack.packs[0].trip is trip and not bench.plant.enabled[0]


def test_a_pack_protects_the_link():
    bench, _, last = running()
    hold(bench, dataclasses.replace(last, configs=tuple(np.ones_like(config) for config in last.configs)), 30)
    assert [pack.trip for pack in bench.rack.packs] == [Trip.LINK_VOLTAGE] * 2


@pytest.mark.parametrize(
    ("groups", "told"),
    [(GROUPS[::-1], "other sizes, or in another order"), (GROUPS[:3], "22 modules, not 19")],
)
def test_a_pack_that_is_not_the_site_files_is_refused(groups, told):
    mistaken = scenario(packs=[{"name": "a", "groups": GROUPS}, {"name": "b", "groups": groups}])
    with pytest.raises(InputError, match=rf"packs\[1\].*{told}"):
        Bench(scenario(), wiring=Wiring(mistaken))


def test_an_empty_bus_and_a_second_supervisor_are_refused():
    wiring = Wiring(scenario())
    first, second = (can.Bus("rivals", interface="virtual") for _ in range(2))
    with first, second:
        link = CanLink(wiring, [Adapter(lambda: first)])
        with pytest.raises(MultipackError, match="no pack was heard"):
            link.meet(0.01)
        second.send(running(1)[0].buses[0].sent[-1])
        with pytest.raises(MultipackError, match="another supervisor"):
            link.meet(60.0)


def test_a_shadow_sees_what_the_supervisor_sees_and_sends_nothing():
    site = scenario()
    shadow, bench, supervisor = Bench(site, shadow=True), Bench(site), Supervisor(site)
    bench.buses[0].tamper = lambda frame: shadow.buses[0].inbox.append(frame) or [frame]
    for _ in range(25):
        ((measurement, decision),) = bench.run(supervisor, 1, Setpoint(voltage_v=700.0))
        overheard = shadow.read()
        shadow.send(decision)
        for own, other in zip(overheard.packs, measurement.packs, strict=True):
            assert (own.current_a, own.config, own.module_voltage_v) == (
                other.current_a,
                other.config,
                other.module_voltage_v,
            )
    assert not shadow.buses[0].sent
