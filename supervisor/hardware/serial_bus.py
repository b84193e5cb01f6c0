"""Wraps CAN adapters on a serial port, whose python-can drivers can block for longer than their timeouts."""

import contextlib
import select
import time
from typing import Any

import can
from serial import SerialBase

# An adapter that accepts nothing for this long has stopped. With a timeout of 0, pyserial would try for ever.
_WRITE_TIMEOUT_S = 0.002
_POLL_S = 0.001  # the interval at which a port is polled if `select` cannot wait on it
_MOST_EMPTY_LINES = 256  # `recv` gives up after this many lines that are not frames


class SerialBus(can.BusABC):
    """A bus that asks its driver for a frame only when there is input, and never waits for output."""

    def __init__(self, driver: can.BusABC, port: SerialBase) -> None:
        super().__init__(driver.channel_info)
        self._driver = driver
        self._port: Any = port
        self._port.write_timeout, self._port.flush = _WRITE_TIMEOUT_S, lambda: None

    def send(self, msg: can.Message, timeout: float | None = None) -> None:
        self._driver.send(msg, _WRITE_TIMEOUT_S)

    def recv(self, timeout: float | None = None) -> can.Message | None:
        """Return the next frame, or None. A damaged line is dropped, with `ValueError` or `LookupError`.

        Some adapters acknowledge each frame that they are sent with a line. The driver returns None for such
        a line, and it is skipped.
        """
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
        with contextlib.suppress(Exception):  # output that cannot leave would delay the closing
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
    """Wrap a driver in a `SerialBus` if it has a serial port. Any other driver is returned as it is."""
    ports = [part for part in getattr(driver, "__dict__", {}).values() if isinstance(part, SerialBase)]
    return SerialBus(driver, ports[0]) if ports else driver
