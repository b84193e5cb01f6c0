"""Checks that a SocketCAN interface is set up as the site needs.

Only `ip link`, run as root, can change the set-up, so the error message gives the user the commands to run.
"""

import json
import os
import shutil
import subprocess
from typing import Any

_RATE_TOLERANCE = 0.01  # a controller's clock may not divide into the bit rate exactly
_RESTART_MS = 100  # the suggested delay before a controller restarts after a bus-off state
_QUEUE_FRAMES = 128  # the suggested transmit queue, which has room for one period's commands to 16 packs


def check_interface(options: dict[str, Any], listen_only: bool) -> str | None:
    """Return what is wrong with the interface and the commands that fix it, or None if nothing is wrong.

    A virtual interface only needs to be up.
    """
    name, link = str(options["channel"]), _describe(str(options["channel"]))
    if link is None:
        return None
    kind = link.get("linkinfo", {})
    is_real, is_up = kind.get("info_kind") == "can", "UP" in link.get("flags", ())
    if not is_real:
        return None if is_up else f"{name} is down; run: sudo ip link set {name} up"

    settings = kind.get("info_data", {})
    modes = settings.get("ctrlmode", ())
    rates_hz = {"bittiming": options["bitrate"], "data_bittiming": options.get("data_bitrate")}
    faults = [] if is_up else ["is down"]
    for key, label in (("bittiming", "bit rate"), ("data_bittiming", "data bit rate")):
        actual_hz, needed_hz = (
            settings.get(key, {}).get("bitrate") or settings.get(f"{key}_bitrate"),
            rates_hz[key],
        )
        if needed_hz and actual_hz and abs(actual_hz / needed_hz - 1) > _RATE_TOLERANCE:
            faults.append(f"has a {label} of {actual_hz}, not {needed_hz}")
    if options.get("fd") and "FD" not in modes:
        faults.append("is not in CAN FD mode")
    if "LISTEN-ONLY" in modes and not listen_only:
        faults.append("only listens, so it cannot send commands")
    elif listen_only and "LISTEN-ONLY" not in modes:
        faults.append("would acknowledge frames (add ?listen_only=false to the address to accept that)")
    restart_ms = options.get("restart_ms", _RESTART_MS)
    if restart_ms and not listen_only and settings.get("restart_ms") == 0:
        faults.append("would stay off after a bus error (add ?restart_ms=0 if its driver cannot restart)")
    if not faults:
        return None
    setup = f"bitrate {options['bitrate']}"
    setup += f" dbitrate {options['data_bitrate']} fd on" if options.get("fd") else ""
    setup += f" restart-ms {restart_ms}" if restart_ms and not listen_only else ""
    setup += " listen-only on" if listen_only else " listen-only off" * ("LISTEN-ONLY" in modes)
    return (
        f"{name} {', and '.join(faults)}; run: sudo ip link set {name} down && "
        f"sudo ip link set {name} up txqueuelen {_QUEUE_FRAMES} type can {setup}"
    )


def _describe(name: str) -> dict[str, Any] | None:
    """Return what `ip` reports of an interface, or None if it does not exist or no `ip` can print JSON."""
    program = shutil.which("ip", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"]))
    if program is None:
        return None
    try:
        command = [program, "-details", "-json", "link", "show", "dev", name]
        return json.loads(subprocess.run(command, capture_output=True, timeout=10.0, check=True).stdout)[0]
    except (OSError, subprocess.SubprocessError, ValueError, LookupError):
        return None
