"""`CanLink`, the `PackLink` to pack controllers on CAN.

In each period, these frames pass on each bus:

1. The supervisor broadcasts Sample, at which every pack takes its readings.
2. Each pack reports Status and States, and when they are due, Faults, Voltages and Details.
3. The supervisor sends each pack a Command, which the pack stores.
4. The supervisor broadcasts Sync, at which every pack applies its command.
"""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

from ...models.errors import InputError, MultipackError
from ..messages import Decision, Measurement
from .adapters import Adapter
from .codec import Codec, Frame, to_raw
from .dbc import CHARGE_LIMIT, DISCHARGE_LIMIT, NOBODY
from .port import Port, send_in_step
from .reports import Reports
from .wiring import COUNTS, Kind, Trip, Wiring

_PATIENCE = 0.7  # `read` waits for reports for this fraction of a period
_LONGEST_PATIENCE_S = 0.25  # the upper limit on that wait
_ABSENT_PERIODS = 20  # a pack that has sent nothing for more periods than this is not waited for
# A bus is not waited for once it has been silent this many periods longer than another.
_ABSENT_BUS_PERIODS = 2
_LATE_PERIODS = 20  # a counter that is up to this far behind is only late; any other counts as a bad frame
_REOPEN_S = 2.0  # a silent bus's adapter is reopened this long after its packs should have reported unasked
# A babbling node or a backlog must not delay the loop. So reading a bus stops once two things are true. The
# deadline has passed by _OVERTIME, as a fraction of the wait for reports. And the bus has given more than
# _MOST_FOREIGN_FRAMES frames of other protocols, or more frames than _MOST_PERIODS periods would have.
_OVERTIME, _MOST_FOREIGN_FRAMES, _MOST_PERIODS = 0.05, 16, 3
_MOST_FRAMES = 5000  # reading a bus always stops after this many frames


class CanLink:
    """Reads reports from the packs and sends them commands, over one or more CAN buses.

    With `shadow`, the link only listens, to reports that another controller asks for or that the packs send
    unasked. `patience_s` is how long `read` waits for reports. `clock` gives the measurements' time.

    Nothing is sent to a bus that has been silent for longer than the packs' timeout, so that no queue fills
    with old commands and no driver can block. After their timeout the packs report unasked, and the link then
    resumes sending.
    """

    def __init__(
        self,
        wiring: Wiring,
        adapters: Sequence[Adapter],
        *,
        shadow: bool = False,
        patience_s: float | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.wiring, self._shadow, self._clock = wiring, shadow, clock
        self._patience_s = patience_s or min(_PATIENCE * wiring.period_s, _LONGEST_PATIENCE_S)
        self._codecs = [Codec(wiring, bus) for bus in range(wiring.buses)]
        self._packs = [Reports(node) for node in wiring.nodes]
        self._on_bus = [self._packs[bus :: wiring.buses] for bus in range(wiring.buses)]
        self._commands = [self._codecs[node.bus].forms(node)[Kind.COMMAND] for node in wiring.nodes]
        self._reads = self._counter = 0
        self._heard_at = {pack: 0 for pack in self._packs}
        self._frames_a_period = [
            len(codec.by_id)
            + sum(node.blocks(Kind.VOLTAGES) + node.blocks(Kind.DETAILS) for node in wiring.on_bus(bus))
            for bus, codec in enumerate(self._codecs)
        ]  # an upper bound for each bus
        self._bus_heard_at = [0] * wiring.buses
        self._timeout_periods = math.ceil(wiring.timeout_s / wiring.period_s) + _ABSENT_BUS_PERIODS
        self._reopen_at_s = [math.inf] * wiring.buses
        self._start_s: float | None = None
        self._other_supervisor = False
        self._unacknowledged = 0
        self._ports: list[Port] = []
        try:
            self._ports.extend(Port(adapter, wiring.fd) for adapter in adapters)
        except MultipackError:
            self.close()
            raise

    def meet(self, wait_s: float, source: str = "site", stopped: Callable[[], bool] = bool) -> list[str]:
        """Listen for up to `wait_s`, until every pack has sent its identity. Returns the packs that have not.

        Raises an error if no pack is heard, if a pack's identity differs from the site file, or if another
        supervisor is in control. `source` names the site file in messages, and `stopped` can end the wait
        early.
        """
        end_s = time.monotonic() + wait_s
        while not all(pack.identified for pack in self._packs) and time.monotonic() < end_s and not stopped():
            time.sleep(0.005)
            for bus in range(self.wiring.buses):
                self._listen(bus, 0.0)
            for index, pack in enumerate(self._packs):
                if pack.identity_mismatch:
                    raise InputError(
                        f"{source}: packs[{index}]: node {pack.node.number} on bus {pack.node.bus} "
                        f"{pack.identity_mismatch}; correct the site file, or the pack's node number"
                    )
            if self._other_supervisor and not self._shadow:
                raise MultipackError("another supervisor is in control of the bus; stop it, or use --shadow")
        missing = [pack.node.name for pack in self._packs if not pack.identified]
        if len(missing) == len(self._packs) and not stopped():
            raise MultipackError(
                f"no pack was heard in {wait_s:g} s; check the adapter's address and the site's [can] table"
            )
        return missing

    def read(self) -> Measurement:
        """Collect one report from each pack.

        The link's voltage is the median of the packs' readings of it.
        """
        counters = self._read_passively() if self._shadow else self._poll()
        self._reopen_silent_buses()
        results = [pack.reading(counter) for pack, counter in zip(self._packs, counters, strict=True)]
        if not self._shadow and self._reads > 1:
            answered = zip(self._packs, results, strict=True)
            self._unacknowledged += sum(not pack.acknowledged for pack, result in answered if result)
        volts = [result[1] for result in results if result and not math.isnan(result[1])]
        link_v = statistics.median(volts) if volts else math.nan
        return Measurement(self._time_s, link_v, [result and result[0] for result in results])

    def send(self, decision: Decision) -> None:
        if self._shadow:
            return
        frames: list[list[Frame]] = [[] for _ in self._ports]
        sub_cells = [0] * len(self._packs) if decision.sub_cells is None else decision.sub_cells.tolist()
        for pack, forms, config, sub_cell, enabled in zip(
            self._packs, self._commands, decision.configs, sub_cells, decision.enabled.tolist(), strict=True
        ):
            if pack.identified:
                # A pack that has tripped is sent Disable, which acknowledges the trip and lets it rejoin.
                fixed = {"Counter": self._counter, "Enable": int(enabled and pack.trip is Trip.NONE)}
                states = config.tolist() + [sub_cell] * pack.node.has_sub_cell
                frames[pack.node.bus] += [
                    form.encode(states[form.modules.start :], **fixed) for form in forms
                ]
        sync = self._codecs[0].sync.encode(
            Counter=self._counter,
            DischargeLimit=to_raw(DISCHARGE_LIMIT, _limit_a(decision.discharge_limit_a)),
            ChargeLimit=to_raw(CHARGE_LIMIT, _limit_a(decision.charge_limit_a)),
        )
        # The commands go out on every bus first, so that the syncs leave together.
        self._send(frames, [[sync]] * len(frames))

    def remarks(self) -> dict[str, str]:
        """Return, by pack name, any problem that the readings do not show: a trip, or a wrong identity."""
        trips = {
            p.node.name: f"tripped: {p.trip.name.lower().replace('_', ' ')}" for p in self._packs if p.trip
        }
        return trips | {
            pack.node.name: pack.identity_mismatch for pack in self._packs if pack.identity_mismatch
        }

    def figures(self) -> dict[str, Any]:
        return {
            "bus_load": [round(self.wiring.load(bus), 4) for bus in range(self.wiring.buses)],
            "bad_frames": sum(pack.bad_frames for pack in self._packs),
            "unacknowledged_commands": self._unacknowledged,
            "send_retries": sum(port.retries for port in self._ports),
            "bus_errors": sum(port.errors for port in self._ports),
        }

    def close(self) -> None:
        for port in self._ports:
            port.close()

    def _poll(self) -> list[int]:
        """Send Sample on each bus, and wait for the reports. Returns the counter of each pack's report."""
        for bus in range(len(self._ports)):
            self._listen(bus, 0.0)
        for pack in self._packs:
            pack.forget()
        self._begin()
        self._counter = counter = self._reads % COUNTS
        turn, samples = (self._reads - 1) % self.wiring.turns, []
        for codec, packs in zip(self._codecs, self._on_bus, strict=True):
            asked = turn if turn < len(packs) else NOBODY
            samples.append([codec.sample.encode(Counter=counter, VoltagesFrom=asked)])
        deadline_s = time.monotonic() + self._patience_s
        self._send(samples)
        self._await(deadline_s, lambda pack: pack.is_whole(counter, with_voltages=True))
        return [counter] * len(self._packs)

    def _read_passively(self) -> list[int]:
        """In shadow mode, wait for reports without asking. Returns the counter of each pack's report.

        That is the newest counter that all packs have in common, or if there is none, each pack's newest
        counter.
        """
        self._begin()
        deadline_s = time.monotonic() + self._patience_s
        for bus in range(len(self._ports)):
            self._listen(bus, 0.0)
        self._await(deadline_s, lambda pack: bool(pack.whole_counters()))
        whole = [pack.whole_counters() for pack in self._packs]
        newest = [counters[-1] if counters else -1 for counters in whole]
        common = [n for n in max(whole, key=len) if all(n in counters for counters in whole if counters)]
        return [common[-1]] * len(whole) if common else newest

    def _begin(self) -> None:
        now_s = self._clock()
        self._start_s = now_s if self._start_s is None else self._start_s
        self._time_s = round(now_s - self._start_s, 6)
        self._reads += 1

    def _is_silent(self, bus: int) -> bool:
        return self._reads - self._bus_heard_at[bus] > self._timeout_periods

    def _send(self, *batches: Sequence[list[Frame]]) -> None:
        live = [bus for bus in range(len(self._ports)) if not self._is_silent(bus)]
        own = [[batch[bus] for bus in live] for batch in batches]
        send_in_step([self._ports[bus] for bus in live], own, self._patience_s / 2)

    def _reopen_silent_buses(self) -> None:
        for bus, port in enumerate(self._ports):
            if not (self._is_silent(bus) and port.is_open):
                self._reopen_at_s[bus] = math.inf
            elif self._reopen_at_s[bus] == math.inf:
                self._reopen_at_s[bus] = time.monotonic() + self.wiring.timeout_s + _REOPEN_S
            elif time.monotonic() > self._reopen_at_s[bus]:
                port.reopen()

    def _await(self, deadline_s: float, is_done: Callable[[Reports], bool]) -> None:
        """Listen until `is_done` is true of every pack that was heard recently, or until the deadline."""
        newest, awaited = max(self._bus_heard_at), []
        for heard_at, packs in zip(self._bus_heard_at, self._on_bus, strict=True):
            present = (pack for pack in packs if self._reads - self._heard_at[pack] <= _ABSENT_PERIODS)
            is_absent = newest - heard_at >= _ABSENT_BUS_PERIODS
            awaited.append(set() if is_absent else {pack for pack in present if not is_done(pack)})
        # Every bus is read once by half time, so that waiting in vain on one bus does not starve the others.
        for until_s in (deadline_s - self._patience_s / 2, deadline_s):
            for bus, packs in enumerate(awaited):
                if packs or until_s < deadline_s:
                    self._listen(bus, until_s, packs, is_done)

    def _listen(
        self,
        bus: int,
        deadline_s: float,
        awaited: set[Reports] | None = None,
        is_done: Callable[[Reports], bool] = bool,
    ) -> None:
        """Take in frames until the awaited packs are done or time is up, then any queued frames."""
        port, forms, packs = self._ports[bus], self._codecs[bus].by_id, self._on_bus[bus]
        overtime_s, foreign = _OVERTIME * self._patience_s, 0
        leave_s = max(deadline_s if awaited else 0.0, time.monotonic()) + overtime_s
        most = _MOST_PERIODS * self._frames_a_period[bus] if self._reads else _MOST_FRAMES
        for taken in range(_MOST_FRAMES):
            if (taken > most or foreign > _MOST_FOREIGN_FRAMES) and time.monotonic() > leave_s:
                return
            frame = port.receive(deadline_s if awaited else time.monotonic())
            if frame is None:
                return
            form = forms.get(frame[0])
            if form is None:
                foreign += 1
                continue
            if form.kind < Kind.STATUS:
                self._other_supervisor |= form.decode(frame[1]) is not None
                continue
            pack = packs[form.node.number]
            self._heard_at[pack] = self._bus_heard_at[bus] = self._reads
            counter = pack.take(form, frame[1])
            if counter is not None and self._reads > _LATE_PERIODS and not self._shadow:
                pack.bad_frames += (self._counter - counter) % COUNTS > _LATE_PERIODS
            if awaited and pack in awaited and is_done(pack):
                awaited.remove(pack)
                leave_s = leave_s if awaited else time.monotonic() + overtime_s


def _limit_a(limit_a: float) -> float:
    """Round a limit down to the signal's step. A limit that is negative or NaN becomes 0."""
    step_a = DISCHARGE_LIMIT.scale
    return math.floor(min(limit_a, 1e6) / step_a) * step_a if limit_a > 0 else 0.0
