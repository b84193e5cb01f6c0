"""Buses to emulated packs that behave as python-can's drivers do, by its sources."""

import errno
import itertools
from collections import deque

import can

from tests.support.racks import RackBus


class Clock:
    """Stands in for `time`, so that waiting is counted and takes none."""

    def __init__(self):
        self.now_s = 1.0

    def monotonic(self):
        return self.now_s

    def sleep(self, span_s):
        self.now_s += max(span_s, 1e-9)


class SocketCan(RackBus):
    """A queue of 10, and ENOBUFS beyond it. The wire takes a frame while a caller waits or listens, unless
    it is unplugged. `times_s` has the time at which each frame was queued, if there is a `clock`."""

    length, clock = 10, None

    def __init__(self, rack, bus):
        super().__init__(rack, bus)
        self.queue, self.is_plugged, self.times_s = deque(), True, []

    def deliver(self, frames):
        super().deliver(frames * self.is_plugged)

    def send(self, msg, timeout=None):
        if len(self.queue) == self.length:
            self.transmit(1)
            cause = OSError(errno.ENOBUFS, "No buffer space available")
            raise can.CanOperationError(f"Failed to transmit: {cause.strerror}", cause.errno) from cause
        self.queue.append(msg)
        self.times_s.append(self.clock and self.clock.now_s)

    def recv(self, timeout=None):
        self.transmit(self.length)
        if self.clock and not self.inbox:
            self.clock.sleep(timeout)
        return super().recv()

    def transmit(self, count):
        for _ in range(min(count, len(self.queue)) * self.is_plugged):
            super().send(self.queue.popleft())

    def settle(self):
        self.transmit(self.length)


class QueuesThenRaises(RackBus):
    """Kvaser, neoVI and CANalyst-II queue the frame, and then wait in vain for it to have left."""

    def send(self, msg, timeout=None):
        super().send(msg)
        assert not timeout, "this driver would wait"
        raise can.CanTimeoutError("Transmit timeout")


class RaisesAfterWriting(RackBus):
    """slcan, when pyserial finds that its time is up after the line has been written."""

    def send(self, msg, timeout=None):
        super().send(msg)
        if len(self.sent) % 3:
            raise can.CanOperationError("Could not write to serial device") from OSError("Write timeout")


class DamagedLines(RackBus):
    """slcan, with a line that it cannot parse between the whole ones."""

    def __init__(self, rack, bus):
        super().__init__(rack, bus)
        self.turns = itertools.cycle(
            [None, None, IndexError("string index out of range"), ValueError("not hex")]
        )

    def recv(self, timeout=None):
        if self.inbox and (error := next(self.turns)):
            raise error
        return super().recv()


class ErrorFrames(RackBus):
    """Error frames, remote frames and other nodes' 29-bit frames, with identifiers like the packs'."""

    def __init__(self, rack, bus):
        super().__init__(rack, bus)
        kinds = ({"is_error_frame": True}, {"is_remote_frame": True}, {"is_extended_id": True})
        others = [
            can.Message(arbitration_id=0x300, data=bytes(8), **{"is_extended_id": False} | k) for k in kinds
        ]
        self.turns = itertools.cycle([None, *others])

    def recv(self, timeout=None):
        return (self.inbox and next(self.turns)) or super().recv()
