"""A supervisor against the clock: read, step and send once a period, over any `PackLink`."""

import contextlib
import dataclasses
import gc
import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ...models.errors import InputError
from ...models.layout import Layout
from ...models.site import Site
from ..messages import Decision, Event, PackLink, Setpoint
from ..saved import Learned, learned_by, load, restore, save
from ..supervisor import Supervisor
from .ledger import Ledger, PackView, Snapshot
from .recording import Recorder
from .warm import warm_up

_SNAPSHOT_S, _SAVE_S = 0.25, 30.0
_NAP_S = 0.05  # the longest sleep, and the longest period while stopping
_STOP_S, _STOP_PERIODS = 2.0, 4  # how long the packs have to acknowledge Disable
_SWITCH_S = 2e-4  # how long another thread may keep the interpreter from the loop
_DEFAULT, _DISABLE = Setpoint(), Setpoint(enabled=False)


class Service:
    """Making one compiles the kernels and restores `state`, so do that before opening the link.

    `setpoints` is asked each period, with the seconds since the start; it must not block. `notes` collects
    what the operator should know. Those two, `run` and `stop` are public.

    Each of `listeners` is given a `Snapshot` four times a second. They and all writing to disk run on other
    threads, so that neither a terminal nor a disk can hold up a period.
    """

    def __init__(
        self,
        site: Site,
        *,
        shadow: bool = False,
        record: str | Path | None = None,
        state: str | Path | None = None,
    ) -> None:
        self.setpoints: Callable[[float], Setpoint] = lambda _: _DEFAULT
        self.listeners: list[Callable[[Snapshot], None]] = []
        self.notes: list[str] = []
        self.steps = self.overruns = 0
        self.stopping = False
        record, state = (Path(path) if path else None for path in (record, state))
        self._site, self._shadow, self._record, self._state = site, shadow, record, state
        self._supervisor, self._ledger = Supervisor(site, shadow=shadow), Ledger(Layout(site))
        self._recorder: Recorder | None = None
        self._asked: tuple[Setpoint, Decision] | None = None
        self._events: deque[Event] = deque(maxlen=1000)
        self._faults = 0
        self._busy_s = self._longest_s = 0.0
        self._snapshots: deque[Snapshot] = deque(maxlen=40)
        self._unsaved: deque[Learned] = deque(maxlen=1)

        self._restored, damage = load(state) if state else (None, None)
        self.notes += [damage] if damage else []
        if self._restored:
            afresh = restore(self._supervisor._loop.estimator, self._restored)
            self.notes += [
                f"{state}: pack {name!r} is new or has changed, and starts afresh" for name in afresh
            ]
        self.step_s = warm_up(site, recorded=record is not None)
        if state and not self._restored:
            save(state, learned_by(self._supervisor._loop.estimator))  # a wrong path is better found now

    def stop(self) -> None:
        """Ask `run` to end. It is safe in a signal handler, and from any thread."""
        self.stopping = True

    def run(self, link: PackLink, duration_s: float = math.inf) -> dict[str, Any]:
        """Control until the time is up or `stop` is called, then disable the packs. Returns a summary."""
        with self._attended() as wake:
            try:
                elapsed_s = self._control(link, duration_s, wake)
                status = (
                    self._ledger.status(self._asked[1], self._supervisor.faults()) if self._asked else None
                )
            except BaseException:
                with contextlib.suppress(Exception):  # if this fails too, the packs' own timeout remains
                    self._abandon(link)
                raise
            disabled = None if self._shadow or not self.steps else self._disable(link)
        names = [pack.name for pack in self._site.packs]
        return {
            "format": 1,
            "end_reason": "stopped" if self.stopping else "time is up",
            "status": status,
            "disable_acknowledged": disabled,
            "packs": dict(zip(names, self._ledger.pack_statuses(), strict=True)),
            "shadow": self._shadow,
            "duration_s": round(elapsed_s, 3),
            "steps": self.steps,
            "overruns": self.overruns,
            "cycle_mean_s": self._busy_s / max(self.steps, 1),
            "cycle_max_s": self._longest_s,
            **self._ledger.figures(),
            "faults": self._faults,
            "notes": self.notes,
        }

    def _control(self, link: PackLink, duration_s: float, wake: threading.Event) -> float:
        """A period overruns if its command has not left by its end. One that is half gone is skipped."""
        period_s, start_s = self._site.control.period_s, time.monotonic()
        periods = math.ceil(duration_s / period_s - 1e-6) if math.isfinite(duration_s) else math.inf
        period, snapshot_s, save_s = 0, 0.0, _SAVE_S
        while period < periods and not self.stopping:
            time_s = period * period_s
            if (wait_s := start_s + time_s - time.monotonic()) > 0:
                time.sleep(min(wait_s, _NAP_S))
                continue
            self._turn(link, self.setpoints(time_s))
            reached = (time.monotonic() - start_s) / period_s
            following = max(period + 1, int(min(reached + 0.5, periods)))
            self.overruns += following - period if reached > period + 1 else 0
            period = following
            if self.listeners and time_s >= snapshot_s:
                self._snap()
                snapshot_s = time_s + _SNAPSHOT_S
                wake.set()
            if self._state and time_s >= save_s:
                self._unsaved.append(learned_by(self._supervisor._loop.estimator))
                save_s = time_s + _SAVE_S
                wake.set()
        return time.monotonic() - start_s

    def _turn(self, link: PackLink, setpoint: Setpoint) -> None:
        before_s = time.monotonic()
        measurement = link.read()
        decision = self._supervisor.step(measurement, setpoint)
        if not self._shadow:
            link.send(decision)
        spent_s = time.monotonic() - before_s

        if self._recorder:
            self._recorder.add(measurement, setpoint, decision)
        self._ledger.add(measurement, self._asked)
        self._asked = setpoint, decision
        self._events += decision.events
        self._faults += sum(event.active for event in decision.events)
        self._busy_s, self._longest_s = self._busy_s + spent_s, max(self._longest_s, spent_s)
        self.steps += 1

    def _disable(self, link: PackLink) -> bool:
        """Returns whether every pack has said that it is in Disable."""
        period_s = self._site.control.period_s
        end_s = time.monotonic() + max(_STOP_S, _STOP_PERIODS * period_s)
        while True:
            self._turn(link, _DISABLE)
            acknowledged = set(self._ledger.pack_statuses()) == {"off"}
            if acknowledged or time.monotonic() > end_s:
                return acknowledged
            time.sleep(min(period_s, _NAP_S))

    def _abandon(self, link: PackLink) -> None:
        """After an exception the supervisor is not to be trusted, so Disable is sent without it."""
        if self._asked and not self._shadow:
            last = self._asked[1]
            link.read()
            link.send(
                dataclasses.replace(
                    last, enabled=last.enabled & False, discharge_limit_a=0.0, charge_limit_a=0.0
                )
            )

    def _snap(self) -> None:
        if self._asked:
            ledger, faults = self._ledger, self._supervisor.faults()
            columns = (ledger.pack_statuses(), ledger.readings, ledger.voltages, self._supervisor.state())
            self._snapshots.append(
                Snapshot(
                    ledger.time_s, ledger.status(self._asked[1], faults), ledger.link_voltage_v,
                    tuple(map(PackView, *columns)), *self._asked, faults, tuple(self._events),
                    self.steps, self.overruns,
                )
            )  # fmt: skip
            self._events.clear()

    @contextlib.contextmanager
    def _attended(self) -> Iterator[threading.Event]:
        """Start the other threads, and keep the collector and them from long pauses of this one."""
        if self._record:
            self._recorder = Recorder(self._record, self._site, self._restored, shadow=self._shadow)
            if self._recorder.earlier:
                self.notes.append(
                    f"{self._record}: the earlier recording is now {self._recorder.earlier.name}"
                )
        wake, done, switch_s = threading.Event(), threading.Event(), sys.getswitchinterval()
        attendant = threading.Thread(target=self._attend, args=(wake, done), daemon=True)
        attendant.start()
        gc.collect()
        gc.freeze()
        sys.setswitchinterval(_SWITCH_S)
        try:
            yield wake
            self._snap()
            if self._state and self.steps:
                self._unsaved.append(learned_by(self._supervisor._loop.estimator))
        finally:
            sys.setswitchinterval(switch_s)
            gc.unfreeze()
            if self._recorder:
                self._recorder.close()
            done.set()
            wake.set()
            attendant.join(timeout=10.0)

    def _attend(self, wake: threading.Event, done: threading.Event) -> None:
        last = False
        while not last:
            wake.wait(1.0)
            wake.clear()
            last = done.is_set()
            if self._recorder:
                for note in filter(None, (self._recorder.forecast, self._recorder.failure)):
                    self._note(note)
            while self._state and self._unsaved:
                try:
                    save(self._state, self._unsaved.pop())
                except InputError as error:
                    self._note(str(error))
            while self._snapshots:
                snapshot = self._snapshots.popleft()
                for listener in self.listeners:
                    try:
                        listener(snapshot)
                    except Exception as error:  # a closed terminal must not end the saving
                        self._note(f"a listener failed: {type(error).__name__}: {error}")

    def _note(self, note: str) -> None:
        if note not in self.notes and len(self.notes) < 100:
            self.notes.append(note)
