"""Adapters on a serial port. python-can's drivers for them wait in ways that their timeouts do not cover."""

import contextlib
import select
import time
from typing import Any

import can
from serial import SerialBase

# With 0, pyserial would try for ever. An adapter that takes nothing for this long has stopped.
_WRITE_TIMEOUT_S = 0.002
_POLL_S = 0.001  # where a port cannot be waited on
_MOST_EMPTY_LINES = 256


class SerialBus(can.BusABC):
    """The driver is asked for a frame only once there is input, and does not wait for a frame to leave."""

    def __init__(self, driver: can.BusABC, port: SerialBase) -> None:
        super().__init__(driver.channel_info)
        self._driver = driver
        self._port: Any = port
        self._port.write_timeout, self._port.flush = _WRITE_TIMEOUT_S, lambda: None

    def send(self, msg: can.Message, timeout: float | None = None) -> None:
        self._driver.send(msg, _WRITE_TIMEOUT_S)

    def recv(self, timeout: float | None = None) -> can.Message | None:
        """A damaged line raises `ValueError` or `LookupError`, and is gone. Some adapters answer each frame
        that they are sent with a line of their own, for which the driver gives None."""
        deadline_s = time.monotonic() + (timeout or 0.0)
        for _ in range(_MOST_EMPTY_LINES):
            if not self._has_input(deadline_s):
                break
            try:
                if (message := self._driver.recv(0.0)) is not None:
                    return message
            except can.CanOperationError as error:
                if isinstance(error.__cause__, UnicodeDecodeError) and (
                    flush := getattr(self._driver, "flush", None)
                ):
                    flush()  # slcan would keep that line, and fail on it for ever
                    raise error.__cause__ from None
                raise
        return None

    def shutdown(self) -> None:
        super().shutdown()
        with contextlib.suppress(Exception):  # output that cannot leave would hold up the closing
            if self._port.out_waiting:
                time.sleep(_WRITE_TIMEOUT_S)
                self._port.reset_output_buffer()
        try:
            self._driver.shutdown()
        finally:
            self._port.close()

    def _has_input(self, deadline_s: float) -> bool:
        while not self._port.in_waiting:
            if (left_s := deadline_s - time.monotonic()) <= 0:
                return False
            try:
                return bool(select.select([self._port], [], [], left_s)[0])
            except (OSError, ValueError, TypeError):
                time.sleep(min(left_s, _POLL_S))
        return True


def without_waiting(driver: can.BusABC) -> can.BusABC:
    """The driver itself, unless it has a serial port."""
    ports = [part for part in getattr(driver, "__dict__", {}).values() if isinstance(part, SerialBase)]
    return SerialBus(driver, ports[0]) if ports else driver
