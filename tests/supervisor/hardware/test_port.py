"""Adapters that are full, unplugged, broken or damaged. Time is a stand-in, except beside real drivers."""

import contextlib
import errno
import os
import select
import socket
import sys
import threading
import time

import can
import pytest

from multipack.scenarios.emulator.hub import Hub
from multipack.supervisor import InputError, Supervisor
from multipack.supervisor.hardware import port
from multipack.supervisor.hardware.adapters import Adapter, adapter
from multipack.supervisor.hardware.port import NOISE, Port, send_in_step
from multipack.supervisor.hardware.wiring import Kind
from tests.support.fake_adapters import QueuesThenRaises, RaisesAfterWriting, SocketCan
from tests.support.racks import GROUPS, Bench, scenario

PATIENCE_S = 0.007


def two_buses(packs=2):
    packs = [{"name": f"p{n}", "groups": GROUPS} for n in range(packs)]
    site = scenario(packs=packs, can={"buses": 2, "data_bitrate_hz": 8_000_000, "max_load": 1})
    bench, supervisor = Bench(site, kind=SocketCan, patience_s=PATIENCE_S), Supervisor(site)
    bench.run(supervisor, 30)
    return bench, supervisor


@pytest.mark.parametrize("pulled", [0, 1])
def test_pulling_one_bus_costs_the_other_no_report_and_it_comes_back(clock, pulled):
    bench, supervisor = two_buses()
    healthy, spans_s = bench.buses[1 - pulled], []
    bench.buses[pulled].is_plugged = False
    for _ in range(100):
        began_s = clock.now_s
        ((measurement, _),) = bench.run(supervisor, 1)
        spans_s.append(healthy.times_s[-1] - began_s)
        assert measurement.packs[pulled] is None and measurement.packs[1 - pulled].enabled
        assert healthy.sent[-1].arbitration_id == Kind.SYNC
    # Only the step waits for the missing reports, in two periods, and only once for the queue to move.
    late = [period for period, span_s in enumerate(spans_s) if span_s > 1e-4]
    assert len(late) <= 3 and max(spans_s) < 0.01
    assert bench.link.figures()["unacknowledged_commands"] == 0

    bench.buses[pulled].is_plugged = True
    bench.run(supervisor, 300)
    assert bench.plant.enabled.all() and bench.rack.summary()["limit_violations"] == 0


def test_a_burst_beyond_the_queue_arrives_whole_and_the_syncs_leave_together(clock):
    bench, _ = two_buses(packs=25)
    figures = bench.link.figures()
    assert figures["send_retries"] > 0 == figures["bus_errors"] == figures["unacknowledged_commands"]
    assert [len(bus.sent) for bus in bench.buses] == [30 * (13 + 2), 30 * (12 + 2)]
    assert abs(bench.buses[0].times_s[-1] - bench.buses[1].times_s[-1]) < 2e-4


@pytest.mark.parametrize(
    "kind", [{"is_error_frame": True}, {"arbitration_id": Kind.STATUS, "data": bytes(8)}]
)
def test_a_flood_on_one_bus_leaves_the_period_whole(clock, kind):
    bench, supervisor = two_buses()

    def flood(timeout=None):
        clock.sleep(1e-5)
        return can.Message(is_extended_id=False, **kind)

    bench.buses[0].recv = flood
    for _ in range(40):
        began_s = clock.now_s
        ((measurement, _),) = bench.run(supervisor, 1)
        assert measurement.packs[1] is not None and clock.now_s - began_s < 0.01


@pytest.mark.parametrize("kind", [QueuesThenRaises, RaisesAfterWriting])
def test_a_frame_whose_sending_raised_is_not_sent_again(clock, kind):
    bench = Bench(scenario(), kind=kind)
    bench.run(Supervisor(scenario()), 50)
    sent = [message.arbitration_id for message in bench.buses[0].sent]
    assert sent == [Kind.SAMPLE, Kind.COMMAND, Kind.COMMAND + 16, Kind.SYNC] * 50


def test_a_silent_bus_is_sent_nothing_and_its_adapter_is_opened_again(clock, monkeypatch):
    reopened = []
    monkeypatch.setattr(Port, "reopen", lambda own: reopened.append(own))
    bench, supervisor = two_buses()
    bench.buses[0].tamper = lambda frame: []
    bench.run(supervisor, 40)
    sent = len(bench.buses[0].sent)
    bench.run(supervisor, 5)
    assert len(bench.buses[0].sent) == sent and not reopened
    clock.sleep(3.0)
    bench.run(supervisor, 1)
    assert len(reopened) == 1


class Scripted(can.BusABC):
    """It raises each of `errors` in turn, and then takes frames."""

    def __init__(self, *errors):
        super().__init__("scripted")
        self.errors, self.taken = list(errors), []

    def send(self, msg, timeout=None):
        if self.errors:
            raise self.errors.pop(0)
        self.taken.append(msg.arbitration_id)


@pytest.mark.parametrize(
    "full",
    [
        OSError(errno.ENOBUFS, "No buffer space available"),
        can.CanOperationError("Transmit buffer full"),
        can.CanOperationError("Failed to send: The transmit queue is full"),
        can.CanOperationError("Function canWrite failed - Transmit buffer overflow", -13),
    ],
)
def test_a_full_queue_delays_frames_but_keeps_their_order(clock, full):
    with Scripted(full, full) as bus:
        own = Port(Adapter(lambda: bus))
        send_in_step([own], [[[(n, b"") for n in range(3)]]], 0.01)
        assert (bus.taken, own.retries, own.errors) == ([0, 1, 2], 2, 0)


def test_a_broken_adapter_is_opened_again(monkeypatch):
    monkeypatch.setattr(port, "_REOPEN_S", 0.001)
    mended = Scripted()
    turns = [Scripted(BrokenPipeError(errno.EPIPE, "gone")), None, mended]

    def opened():
        if (bus := turns.pop(0)) is None:
            raise InputError("still unplugged")
        return bus

    own, end_s = Port(Adapter(opened)), time.monotonic() + 60
    while not mended.taken and time.monotonic() < end_s:
        send_in_step([own], [[[(7, b"")]]], 0.0)
        time.sleep(0.002)
    own.close()
    assert mended.taken == [7] and own.errors > 0


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.parametrize("line", [b"t30\r", b"t300\r", b"t3002a\r", b"tzzz0\r", b"t3\xff01\r", b"d300G\r"])
def test_a_damaged_line_costs_the_real_slcan_driver_that_line_alone(line):
    far, near = os.openpty()
    with contextlib.closing(
        Port(adapter("--can", f"slcan:{os.ttyname(near)}?sleep_after_open=0", 500_000))
    ) as own:
        os.write(far, line)
        assert own.receive(time.monotonic() + 60) is NOISE
        os.write(far, b"t3012abcd\r")
        assert own.receive(time.monotonic() + 60) == (0x301, b"\xab\xcd")
        assert own.is_open and own.errors == 1
    os.close(far)
    os.close(near)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.parametrize("interface", ["slcan", "serial"])
def test_a_serial_adapter_that_stops_reading_is_closed_and_blocks_nothing(interface):
    far, near = os.openpty()
    with contextlib.closing(
        Port(adapter("--can", f"{interface}:{os.ttyname(near)}?sleep_after_open=0", 500_000))
    ) as own:
        assert own.receive(0.0) is None
        for _ in range(10_000):
            send_in_step([own], [[[(1, bytes(8))] * 10 * own.is_open]], 0.001)
        assert not own.is_open and own.errors > 0
    os.close(far)
    os.close(near)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_frame_behind_an_slcan_adapters_own_answers_comes_without_waiting():
    far, near = os.openpty()
    with contextlib.closing(
        Port(adapter("--can", f"slcan:{os.ttyname(near)}?sleep_after_open=0", 500_000))
    ) as own:
        os.write(far, b"z\r\r\a" * 9 + b"t3012abcd\r")
        select.select([near], [], [], 60)
        assert own.receive(0.0) == (0x301, b"\xab\xcd")
    os.close(far)
    os.close(near)


def test_a_socketcand_server_that_stops_reading_blocks_nothing():
    with contextlib.closing(Hub(0, 1)) as hub:
        opened = threading.Event()

        def serve():
            while not opened.is_set():
                hub.receive(0.01)

        (server := threading.Thread(target=serve)).start()
        try:
            own = Port(adapter("--can", hub.address, 500_000), fd=True)
        finally:
            opened.set()
            server.join()
        next(part for part in vars(own._bus).values() if isinstance(part, socket.socket)).setsockopt(
            socket.SOL_SOCKET, socket.SO_SNDBUF, 4096
        )
        while not own.errors:
            send_in_step([own], [[[(1, b"\xff" * 64)] * 100]], 0.001)
        assert own.retries > 0
        own.close()
