"""Tell systemd that the supervisor is ready, alive or stopping, as sd_notify(3) describes."""

import contextlib
import os
import socket

from .snapshot import Snapshot, between_snapshots_s


class Notifier:
    """Sends systemd a message for each snapshot. Add `show` to the service's listeners.

    Only a running loop makes snapshots, so systemd's watchdog notices a loop that has stalled.
    """

    def __init__(self, address: str) -> None:
        self._address = "\0" + address[1:] if address.startswith("@") else address

    @classmethod
    def from_environment(cls) -> "Notifier | None":
        """Return a notifier if systemd has started this process and expects messages, or else None."""
        address = os.environ.get("NOTIFY_SOCKET", "")
        return cls(address) if address[:1] in ("/", "@") and hasattr(socket, "AF_UNIX") else None

    def show(self, snapshot: Snapshot) -> None:
        phase = "STOPPING=1" if snapshot.stopping else "READY=1"
        text = f"{phase}\nWATCHDOG=1\nSTATUS={snapshot.status}, {len(snapshot.faults)} active faults\n"
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as own, contextlib.suppress(BlockingIOError):
            own.setblocking(False)
            own.sendto(text.encode(), self._address)


def watchdog_warning(period_s: float) -> str | None:
    """Return a warning if the unit's watchdog is so short that it would kill a healthy supervisor."""
    between_s = between_snapshots_s(period_s)
    microseconds, least_s = os.environ.get("WATCHDOG_USEC", ""), 2 * between_s
    if not microseconds.isdecimal() or not 0 < int(microseconds) < 1e6 * least_s:
        return None
    return (
        f"systemd's watchdog waits {int(microseconds) / 1e6:g} s, but the supervisor notifies it only every "
        f"{between_s:g} s; "
        f"raise WatchdogSec to at least {least_s:g}"
    )
