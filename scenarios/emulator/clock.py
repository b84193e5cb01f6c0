"""Run a rack in real time. The plant does not wait for a supervisor that is late."""

import math
import time
from collections.abc import Callable

from ...supervisor.hardware.wiring import Kind
from .hub import Hub
from .rack import Rack

# The plant advances in whole periods. Each period is made to begin _LEAD of a period before the supervisor's
# Sample frame, so that jitter cannot give one Sample two periods and the next Sample none. Each Sample
# corrects the fraction _PULL of the phase error.
_LEAD, _PULL = 0.15, 0.02
# If the emulator itself is delayed for longer than this, the plant skips the rest of the delay.
_MOST_BEHIND_S = 0.05
_NAP_S = 0.1  # the longest wait for frames, so that a stop is noticed soon


class Emulator:
    """Passes frames between the hub and the rack, and advances the rack once a period.

    `tell` is called with a line of text whenever a pack or the inverter changes its state.
    """

    def __init__(self, rack: Rack, hub: Hub, tell: Callable[[str], None]) -> None:
        self.stopping = False
        self._rack, self._hub, self._tell = rack, hub, tell
        self._period_s = rack.wiring.period_s
        # The times at which the present period began, and at which the last Sample came.
        self._edge_s = self._sampled_s = -math.inf
        self._lines = self._states_in_words()

    def stop(self) -> None:
        self.stopping = True

    def run(self, duration_s: float = math.inf) -> None:
        self._edge_s = start_s = time.monotonic()
        while not self.stopping and time.monotonic() - start_s < duration_s:
            for bus, frame in self._hub.receive(
                min(self._edge_s + self._period_s - time.monotonic(), _NAP_S)
            ):
                if frame[0] == Kind.SAMPLE and bus < self._rack.wiring.buses:
                    self._catch_up()
                    self._keep_phase()
                self._hub.send(bus, self._rack.receive(bus, frame))
            self._catch_up()

    def _catch_up(self) -> None:
        """Advance the rack by the periods that are due, and report any change of state."""
        now_s, period_s = time.monotonic(), self._period_s
        due = math.floor((now_s - self._edge_s) / period_s)
        self._edge_s += max(due, 0) * period_s
        for _ in range(min(due, math.ceil(_MOST_BEHIND_S / period_s))):
            for bus, frames in enumerate(self._rack.tick()):
                self._hub.send(bus, frames)
        if due > 0:
            before, self._lines = self._lines, self._states_in_words()
            for old, new in zip(before, self._lines, strict=True):
                if new != old:
                    self._tell(new)

    def _states_in_words(self) -> list[str]:
        lines = [f"pack {name}: {state}" for name, state in self._rack.states().items()]
        return [*lines, f"the inverter is {self._rack.inverter.state()}"] if self._rack.inverter else lines

    def _keep_phase(self) -> None:
        """Move the start of the period toward its place before the Sample, or at once after a long
        silence."""
        now_s, period_s = time.monotonic(), self._period_s
        late_s = now_s - self._edge_s - _LEAD * period_s
        if now_s - self._sampled_s > self._rack.wiring.timeout_s:
            self._edge_s += late_s
        else:
            self._edge_s += _PULL * math.remainder(late_s, period_s)
        self._sampled_s = now_s
