"""Turns an address such as `socketcan:can0` into a python-can bus.

python-can's drivers differ in which options they use, and they silently ignore the others. So each setting is
either converted to the form that the driver takes, or refused with a message that gives the remedy.
"""

import socket
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from urllib.parse import parse_qsl

import can
from can.util import cast_from_string

from ...models.errors import InputError, suggestion
from .serial_bus import without_waiting
from .socketcan import check_interface
from .wiring import Wiring

# The options that put each driver in listen-only mode, in which it does not acknowledge frames. A driver from
# another package is given `listen_only=True`.
_LISTEN_ONLY: dict[str, dict[str, Any]] = {
    "cantact": {"monitor": True},
    "kvaser": {"driver_mode": False},
    "pcan": {"state": can.BusState.PASSIVE},
    "seeedstudio": {"operation_mode": "silent"},
    "systec": {"state": can.BusState.PASSIVE},
    # These have no CAN controller to set up, except for SocketCAN, whose controller is set up with `ip link`.
    **{name: {} for name in ("socketcan", "socketcand", "udp_multicast", "virtual")},
}
# These drivers have neither CAN FD nor a listen-only mode.
_CLASSIC_AND_ACTIVE = ("canalystii", "gs_usb", "iscan", "neousys", "nican", "robotell", "serial", "usb2can")
_WITHOUT_LISTEN_ONLY = (*_CLASSIC_AND_ACTIVE, "etas", "ixxat", "neovi")
_WITHOUT_FD = (*_CLASSIC_AND_ACTIVE, "cantact", "seeedstudio", "systec")
_SLCAN_DATA_BITRATES_HZ = (2_000_000, 5_000_000)
# The controller's clock for classic CAN and for CAN FD, and the sample point in percent. They are used to
# work out a bit timing for drivers that need one.
_CLOCK_HZ, _FD_CLOCK_HZ, _SAMPLE_POINT = 8_000_000, 80_000_000, 80.0
_SEGMENTS = ("brp", "tseg1", "tseg2", "sjw")
_TIMINGS = (
    (can.BitTimingFd, ("f_clock", *(f"{phase}_{key}" for phase in ("nom", "data") for key in _SEGMENTS))),
    (can.BitTiming, ("f_clock", *_SEGMENTS)),
)


@dataclass(frozen=True)
class Adapter:
    """A CAN adapter whose address has been checked, and which `open` opens.

    `send_timeout_s` is the timeout with which the driver queues a frame and returns at once.
    """

    open: Callable[[], can.BusABC]
    send_timeout_s: float | None = 0.0


def pack_adapters(addresses: str, wiring: Wiring, *, shadow: bool = False) -> list[Adapter]:
    """Return an adapter for each of the packs' buses, from addresses that are separated by commas."""
    parts, settings = [part.strip() for part in addresses.split(",")], wiring.site.can
    if len(parts) != wiring.buses or len(set(map(place_of, parts))) != len(parts):
        raise InputError(
            f"--can {addresses}: the site has can.buses = {wiring.buses}; "
            "give a different address for each bus, separated by commas"
        )
    return [adapter("--can", part, settings.bitrate_hz, settings.data_bitrate_hz, shadow) for part in parts]


def place_of(address: str) -> str:
    """Return an address without its options."""
    return address.partition("?")[0].strip()


def adapter(
    flag: str, address: str, bitrate_hz: int, data_bitrate_hz: int | None = None, shadow: bool = False
) -> Adapter:
    """Check an address of the form `INTERFACE:CHANNEL[?OPTION=VALUE&...]`, and return its adapter.

    `flag` is the command-line flag that gave the address, and error messages name it.
    """
    source = f"{flag} {address}"
    try:
        options = _place_options(place_of(address)) | {"bitrate": bitrate_hz}
        if data_bitrate_hz:
            options |= {"fd": True, "data_bitrate": data_bitrate_hz}
        query = parse_qsl(address.partition("?")[2], keep_blank_values=True)
        if not all(value for _, value in query):
            raise ValueError("expected OPTION=VALUE after the ?, with & between options")
        options |= {key: cast_from_string(value) for key, value in query}
        listen_only = bool(options.pop("listen_only", shadow))
        _convert_state(options)
        if not shadow and (listen_only or options.get("state") is can.BusState.PASSIVE):
            raise ValueError(
                "an adapter that only listens cannot send commands; add --shadow, or remove the "
                "listen_only or state option"
            )
        _set_timing(options)
        options |= _listen_only_options(str(options["interface"])) if listen_only else {}
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None
    waits_with_zero = options["interface"] == "canalystii"
    return Adapter(partial(_open, source, options, listen_only), None if waits_with_zero else 0.0)


def _place_options(place: str) -> dict[str, Any]:
    interface, _, channel = place.partition(":")
    if not channel:
        raise ValueError("expected INTERFACE:CHANNEL, such as socketcan:can0")
    if interface not in can.VALID_INTERFACES:
        raise ValueError(
            f"unknown interface {interface!r}; {suggestion(interface, sorted(can.VALID_INTERFACES))}"
        )
    if interface != "socketcand":
        return {"interface": interface, "channel": int(channel) if channel.isdecimal() else channel}
    server, _, name = channel.partition("/")
    host, _, port = server.rpartition(":")
    if not (host and name and port.isdecimal() and int(port) < 65536):
        raise ValueError("expected socketcand:HOST:PORT/CHANNEL")
    tuned = hasattr(socket, "TCP_QUICKACK")
    return {"interface": interface, "channel": name, "host": host, "port": int(port), "tcp_tune": tuned}


def _convert_state(options: dict[str, Any]) -> None:
    if "state" in options:
        if (name := str(options["state"]).upper()) not in ("ACTIVE", "PASSIVE"):
            raise ValueError(f"state must be ACTIVE or PASSIVE, got {options['state']!r}")
        options["state"] = can.BusState[name]


def _set_timing(options: dict[str, Any]) -> None:
    """Set the `timing` option, if the user has given its parts or the driver needs it for these bit rates."""
    interface, bitrate_hz = options["interface"], options["bitrate"]
    data_hz = options.get("data_bitrate") if options.get("fd") else None
    if not isinstance(bitrate_hz, int) or not isinstance(data_hz, int | None):
        raise ValueError("a bit rate must be a whole number of bits a second, such as 500000")
    if data_hz and interface in _WITHOUT_FD:
        raise ValueError(f"{interface} has no CAN FD; remove can.data_bitrate_hz, or use another adapter")
    if data_hz and interface == "slcan" and data_hz not in _SLCAN_DATA_BITRATES_HZ:
        raise ValueError(
            f"slcan has no data bit rate of {data_hz}; set can.data_bitrate_hz to 2000000 or 5000000"
        )
    if "timing" in options:
        parts = ", ".join(_TIMINGS[not data_hz][1])
        raise ValueError(f"timing cannot be given as one option; give its parts as options: {parts}")
    if timing := _spelled_timing(options):
        rates_hz = (
            (timing.nom_bitrate, timing.data_bitrate)
            if isinstance(timing, can.BitTimingFd)
            else (timing.bitrate, None)
        )
        if rates_hz != (bitrate_hz, data_hz):
            given, needed = (
                " and ".join(map(str, filter(None, hz))) for hz in (rates_hz, (bitrate_hz, data_hz))
            )
            raise ValueError(
                f"this timing gives {given} bit/s, and the bus has {needed}; "
                "correct the timing or the bit rate in the site's [can] table"
            )
        options["timing"] = timing
    elif data_hz and interface in ("pcan", "slcan") and "f_clock_mhz" not in options:
        options["timing"] = can.BitTimingFd.from_sample_point(
            _FD_CLOCK_HZ, bitrate_hz, _SAMPLE_POINT, data_hz, _SAMPLE_POINT
        )
    elif data_hz and interface == "nixnet":
        options.setdefault("fd_bitrate", data_hz)
    elif not data_hz and interface == "pcan":
        from can.interfaces.pcan.basic import PCAN_BITRATES

        if bitrate_hz not in PCAN_BITRATES:  # the driver would silently use 500 kbit/s instead
            options["timing"] = can.BitTiming.from_sample_point(_CLOCK_HZ, bitrate_hz, _SAMPLE_POINT)


def _spelled_timing(options: dict[str, Any]) -> can.BitTiming | can.BitTimingFd | None:
    for kind, keys in _TIMINGS:
        if all(key in options for key in keys):
            parts: dict[str, Any] = {key: int(options[key]) for key in keys}
            return kind(**parts)
    return None


def _listen_only_options(interface: str) -> dict[str, Any]:
    if interface in _WITHOUT_LISTEN_ONLY:
        raise ValueError(
            f"{interface} has no listen-only mode, so it would acknowledge frames and flag errors; "
            "add ?listen_only=false to the address to accept that"
        )
    return _LISTEN_ONLY.get(interface, {"listen_only": True})


def _open(source: str, options: dict[str, Any], listen_only: bool) -> can.BusABC:
    if options["interface"] == "socketcan" and (fault := check_interface(options, listen_only)):
        raise InputError(f"{source}: {fault}")
    try:
        if options["interface"] == "socketcand":
            return _open_socketcand(options)
        return without_waiting(can.Bus(ignore_config=True, **options))
    except Exception as error:  # vendors' drivers raise exceptions of any type
        remedy = "check the address"
        if isinstance(error, ConnectionRefusedError):
            remedy += ", and that the emulator or the socketcand server is running"
        raise InputError(f"{source}: cannot be opened ({error}); {remedy}") from None


def _open_socketcand(options: dict[str, Any]) -> can.BusABC:
    """Open a socketcand bus, after checking that the server answers.

    Without the check, python-can would spin for ten seconds on a closed port, and would wait for ever for a
    server that hangs.
    """
    with socket.create_connection((options["host"], options["port"]), timeout=2.0) as probe:
        probe.recv(1)  # the first byte of the server's greeting
    bus = can.Bus(ignore_config=True, **options)
    for part in vars(bus).values():
        if isinstance(part, socket.socket):
            part.setblocking(False)
    return bus
