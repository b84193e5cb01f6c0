"""What each driver is asked for, and what is refused because a driver would ignore it."""

import inspect
import os
import sys

import can
import pytest
from can.interface import _get_class_for_interface

from multipack.supervisor import InputError
from multipack.supervisor.hardware import adapters, socketcan
from multipack.supervisor.hardware.adapters import adapter, pack_adapters
from multipack.supervisor.hardware.wiring import Wiring
from tests.support.racks import scenario

FD = {"data_bitrate_hz": 2_000_000}
TIMING = "f_clock=8000000&brp=1&tseg1=13&tseg2=2&sjw=1"


@pytest.fixture
def options_of(monkeypatch):
    monkeypatch.setattr(can, "Bus", dict)
    return lambda address, bitrate_hz=500_000, **more: adapter("--can", address, bitrate_hz, **more).open()


def test_an_address_passes_its_options_and_the_sites_bit_rates_to_python_can(options_of):
    assert options_of("kvaser:1?single_handle=true&sjw=2", **FD) == {
        "interface": "kvaser", "channel": 1, "bitrate": 500_000, "fd": True, "data_bitrate": 2_000_000,
        "single_handle": True, "sjw": 2, "ignore_config": True,
    }  # fmt: skip


def test_state_and_timing_become_python_cans_own_types(options_of):
    options = options_of(f"pcan:PCAN_USBBUS1?state=active&{TIMING}")
    assert (options["state"], options["timing"].bitrate) == (can.BusState.ACTIVE, 500_000)


def test_drivers_that_ignore_a_bit_rate_get_a_timing(options_of):
    for interface in ("pcan", "slcan"):
        timing = options_of(f"{interface}:x", **FD)["timing"]
        assert (timing.nom_bitrate, timing.data_bitrate) == (500_000, 2_000_000)
    assert options_of("pcan:x", 400_000)["timing"].bitrate == 400_000
    assert options_of("nixnet:x", **FD)["fd_bitrate"] == 2_000_000


def test_no_driver_is_given_a_timeout_that_makes_it_wait():
    timeouts = {
        name: adapter("--can", f"{name}:0", 500_000).send_timeout_s
        for name in ("kvaser", "neovi", "canalystii")
    }
    assert timeouts == {"kvaser": 0, "neovi": 0, "canalystii": None}


@pytest.mark.parametrize("interface", sorted(set(can.VALID_INTERFACES) - {"socketcan", "socketcand"}))
def test_a_shadow_asks_each_driver_to_listen_in_its_own_words_or_is_refused(options_of, interface):
    plain = options_of(f"{interface}:0")
    assert options_of(f"{interface}:0?listen_only=false", shadow=True) == plain
    if interface in adapters._WITHOUT_LISTEN_ONLY:
        with pytest.raises(InputError, match=r"no listen-only mode.*listen_only=false"):
            options_of(f"{interface}:0", shadow=True)
    elif interface not in ("virtual", "udp_multicast"):
        (key,) = options_of(f"{interface}:0", shadow=True).keys() - plain.keys()
        assert key in inspect.getsource(_get_class_for_interface(interface).__init__)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.parametrize(("more", "words"), [({"shadow": True}, ["S6", "L"]), (FD, ["S6", "Y2", "O"])])
def test_the_real_slcan_driver_sets_the_mode_and_the_bit_rates(more, words):
    far, near = os.openpty()
    with adapter("--can", f"slcan:{os.ttyname(near)}?sleep_after_open=0", 500_000, **more).open():
        text = b""
        while text.split().count(words[-1].encode()) < 2:  # it opens twice
            text += os.read(far, 99)
    assert [word for word in dict.fromkeys(text.decode().split()) if word != "C"] == words
    os.close(far)
    os.close(near)


@pytest.mark.parametrize(
    ("address", "more", "told"),
    [
        ("can0", {}, "INTERFACE:CHANNEL"),
        ("socketcn:can0", {}, "did you mean 'socketcan'"),
        ("socketcand:127.0.0.1/can0", {}, "HOST:PORT/CHANNEL"),
        ("virtual:a,virtual:b", {}, "can.buses = 1"),
        ("virtual:a,virtual:a?x=1", {"buses": 2}, "a different address"),
        ("slcan:x?listen_only=true", {}, "add --shadow"),
        ("pcan:x?state=PASSIVE", {}, "add --shadow"),
        ("slcan:x?listen_only", {}, "OPTION=VALUE"),
        ("slcan:x?bitrate=fast", {}, "whole number"),
        ("pcan:x?state=quiet", {}, "ACTIVE or PASSIVE"),
        ("pcan:x?timing=1", {}, "f_clock, brp"),
        (f"pcan:x?{TIMING}", {}, "gives 500000 bit/s, and the bus has 1000000"),
        ("gs_usb:0", FD, "has no CAN FD"),
        ("slcan:x", {"data_bitrate_hz": 4_000_000}, "2000000 or 5000000"),
    ],
)
def test_an_address_that_would_not_work_is_refused(address, more, told):
    with pytest.raises(InputError, match=told):
        pack_adapters(address, Wiring(scenario(can=more)))


def described(flags=("UP",), kind="can", **changes):
    """As `ip -details -json link show` has it."""
    settings = {"state": "ERROR-ACTIVE", "restart_ms": 100, "bittiming": {"bitrate": 499_999}} | changes
    return {"ifname": "can0", "flags": list(flags), "linkinfo": {"info_kind": kind, "info_data": settings}}


@pytest.mark.parametrize(
    ("link", "query", "more", "told"),
    [
        (described(), "", {}, None),
        (described(restart_ms=0), "?restart_ms=0", {}, None),
        (described(kind="vcan", restart_ms=0), "", {"shadow": True}, None),
        (described(ctrlmode=["LISTEN-ONLY"], restart_ms=0), "", {"shadow": True}, None),
        (described(), "?listen_only=false", {"shadow": True}, None),
        (described(ctrlmode=["FD"], data_bittiming={"bitrate": 2_000_000}), "", FD, None),
        (described(flags=()), "", {}, "is down.*type can bitrate 500000 restart-ms 100$"),
        (described(bittiming={"bitrate": 250_000}), "", {}, "250000, not 500000"),
        (described(bittiming={}, bittiming_bitrate=125_000), "", {}, "125000, not 500000"),
        (described(restart_ms=0), "", {}, "would stay off.*restart-ms 100$"),
        (described(), "", {"shadow": True}, "would acknowledge.*listen-only on$"),
        (described(ctrlmode=["LISTEN-ONLY"]), "", {}, "only listens.*listen-only off$"),
        (described(), "", FD, "not in CAN FD mode.*dbitrate 2000000 fd on"),
    ],
)
def test_a_socketcan_interface_is_checked_and_the_remedy_is_a_command(
    options_of, monkeypatch, link, query, more, told
):
    monkeypatch.setattr(socketcan, "_describe", lambda name: link)
    if told is None:
        assert options_of(f"socketcan:can0{query}", **more)["channel"] == "can0"
    else:
        with pytest.raises(InputError, match=told):
            options_of(f"socketcan:can0{query}", **more)


def test_a_long_timeout_is_warned_of_with_the_key_that_causes_it():
    assert Wiring(scenario(control={"period_s": 0.3})).timeout_warning() is None
    slow = Wiring(scenario(control={"period_s": 10.0})).timeout_warning()
    assert "timeout is 30 s" in slow and slow.endswith("control.period_s to 0.3 or less")
    assert Wiring(scenario(can={"timeout_s": 5.0})).timeout_warning().endswith("lower can.timeout_s")
