"""A port: one open CAN adapter, which never blocks while sending and reopens itself after a failure."""

import contextlib
import errno
import re
import threading
import time
from collections import deque
from collections.abc import Iterable, Sequence

import can

from ...models.errors import MultipackError
from .adapters import Adapter
from .codec import EXTENDED, Frame

# `receive` returns this for an error frame, a remote frame, or a line that the driver could not read.
NOISE: Frame = (-1, b"")

_REOPEN_S = 1.0  # the time between attempts to reopen an adapter
_MOST_FAILED_READS = 3  # the adapter counts as broken after this many failed reads in a row
# The adapter also counts as broken after this many failed sends in a row that each took longer than _SLOW_S.
_MOST_SLOW_FAILURES, _SLOW_S = 3, 0.001
_RETRY_S = 1e-4  # the pause before a frame is offered again, which is about one frame's time on the bus
_STUCK_S = 0.002  # a queue that takes no frame for this long is stuck; USB adapters report every 1 ms
_FULL = (errno.ENOBUFS, errno.EAGAIN)
_FULL_IN_WORDS = re.compile("full|overflow|no buffer space", re.IGNORECASE)  # vendors' drivers give no errno
# These errors mean that the adapter or its connection has gone.
_GONE = (errno.EPIPE, errno.ECONNRESET, errno.ENODEV, errno.ENXIO, errno.ENETDOWN, errno.EBADF, errno.EIO)


class Port:
    """Sends and receives through one adapter. If the adapter fails, frames are lost and counted in `errors`.

    Once the port is open, no failure of the adapter raises an exception. A frame is offered again only if the
    driver has said that its queue is full. After any other exception the frame may have been sent, and a
    second copy would take the place of the frames behind it.
    """

    def __init__(self, adapter: Adapter, fd: bool = False) -> None:
        self.errors = self.retries = 0
        self._adapter, self._fd = adapter, fd
        self._bus: can.BusABC | None = adapter.open()
        self._outbox: deque[Frame] = deque()
        self._full_since_s: float | None = None
        self._failed_reads = self._slow_failures = 0
        self._closed = threading.Event()

    @property
    def is_open(self) -> bool:
        return self._bus is not None

    def receive(self, deadline_s: float) -> Frame | None:
        """Return the next frame, or None at the deadline.

        A queued frame is returned even after the deadline.
        """
        if (bus := self._bus) is None:
            return None
        try:
            message = bus.recv(max(deadline_s - time.monotonic(), 0.0))
        except Exception as error:  # drivers raise exceptions of any type
            self._failed_to_read(error)
            return NOISE
        self._failed_reads = 0
        if message is None:
            return None
        if message.is_error_frame or message.is_remote_frame:
            self.errors += message.is_error_frame
            return NOISE
        return message.arbitration_id | EXTENDED * message.is_extended_id, bytes(message.data)

    def reopen(self) -> None:
        """Close the adapter and open it again, on another thread. This also ends a bus-off state."""
        bus, self._bus, self._full_since_s = self._bus, None, None
        self._failed_reads = self._slow_failures = 0
        if bus is not None:
            threading.Thread(target=self._open_again, args=(bus,), daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        bus, self._bus = self._bus, None
        _shut(bus)

    def _push(self) -> None:
        """Give the driver as many frames from the outbox as it accepts without waiting."""
        while self._outbox and (bus := self._bus) is not None:
            frame_id, data = self._outbox[0]
            message = can.Message(
                arbitration_id=frame_id & ~EXTENDED,
                data=data,
                is_extended_id=frame_id >= EXTENDED,
                is_fd=self._fd,
                bitrate_switch=self._fd,
            )
            began_s = time.monotonic()
            try:
                bus.send(message, self._adapter.send_timeout_s)
                self._slow_failures = 0
            except Exception as error:
                number = _errno_of(error)
                if number in _FULL or _FULL_IN_WORDS.search(str(error)):
                    self._full_since_s = self._full_since_s or time.monotonic()
                    self.retries += 1
                    return
                self.errors += 1
                is_slow = time.monotonic() - began_s > _SLOW_S
                self._slow_failures = self._slow_failures + 1 if is_slow else 0
                if number in _GONE or self._slow_failures >= _MOST_SLOW_FAILURES:
                    self.reopen()
            self._outbox.popleft()
            self._full_since_s = None

    def _is_moving(self, patience_s: float) -> bool:
        """Whether frames are waiting, and the driver's queue has been full for less than `patience_s`."""
        since_s = self._full_since_s
        return bool(self._outbox) and since_s is not None and time.monotonic() - since_s < patience_s

    def _failed_to_read(self, error: Exception) -> None:
        self.errors += 1
        if isinstance(error, ValueError | LookupError):  # one damaged line, which the driver has dropped
            return
        self._failed_reads += 1
        if self._failed_reads >= _MOST_FAILED_READS:
            self.reopen()

    def _open_again(self, broken: can.BusABC) -> None:
        _shut(broken)
        while not self._closed.wait(_REOPEN_S):
            with contextlib.suppress(MultipackError):
                self._bus = self._adapter.open()
                break
        if self._closed.is_set():
            self.close()


def send_in_step(
    ports: Sequence[Port], batches: Iterable[Sequence[Iterable[Frame]]], patience_s: float
) -> None:
    """Send batches of frames, so that all ports finish one batch before any port begins the next.

    Each batch has a list of frames for each port. A port whose queue is stuck does not delay the other ports.
    Its frames are dropped once the queue has been full for `patience_s`. So a bus that stays full costs one
    attempt for each batch, and no waiting.
    """
    end_s = time.monotonic() + patience_s

    def push(moving_within_s: float) -> None:
        while True:
            for port in ports:
                port._push()
            if time.monotonic() >= end_s or not any(port._is_moving(moving_within_s) for port in ports):
                return
            time.sleep(_RETRY_S)

    for batch in batches:
        for port, frames in zip(ports, batch, strict=True):
            port._outbox += frames
        push(_STUCK_S)
    if any(port._is_moving(patience_s) for port in ports):
        push(patience_s)
    for port in ports:
        port.errors += bool(port._outbox)
        port._outbox.clear()


def _errno_of(error: Exception) -> int | None:
    """Return the operating system's error number, which python-can may have wrapped in its own exception."""
    for each in (error, error.__cause__):
        if isinstance(each, OSError) and each.errno:
            return each.errno
    return None


def _shut(bus: can.BusABC | None) -> None:
    if bus is not None:
        with contextlib.suppress(Exception):
            bus.shutdown()
