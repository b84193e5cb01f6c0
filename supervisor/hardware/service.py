"""A supervisor against the clock: read, step and send once a period, over any `PackLink`."""

import contextlib
import dataclasses
import gc
import math
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from ...models.site.layout import Layout
from ...models.site.site import Site
from ..messages import Decision, Event, PackLink, Setpoint
from ..saved import Learned, learned_by, load, restore, save
from ..supervisor import Supervisor
from .ledger import Ledger
from .recording.recorder import Recorder, check_size
from .snapshot import SNAPSHOT_S, PackView, Snapshot
from .warm import warm_up
from .worker import Worker

_FIRST_SAVE_S, _SAVE_S = 1.0, 30.0  # the time between saves doubles from the first to the second
_NAP_S = 0.05  # the longest sleep, and the longest period while the packs are being disabled
_STOP_S, _STOP_PERIODS = 2.0, 4  # how long the packs have to acknowledge Disable
_TELL_S = 0.2  # for the listeners to tell the load to stop, before its current is looked at
_RUN_OUT_C = 0.02  # a load has stopped when no pack carries more than this
_SWITCH_S = 2e-4  # how long another thread may keep the interpreter from the loop
_BACKLOG = 40  # snapshots that may wait for a listener
_MOST_NOTES = 100
_DEFAULT = Setpoint()


class Service:
    """Making one compiles the kernels and restores `state`, so do that before opening the link.

    `setpoints` is asked each period, with the seconds since the start; it must not block. `notes` collects
    what the operator should know. Those two, `run` and `stop` are public.

    With `record_max_mb`, `record` is a folder of parts that take no more than that together.

    Each of `listeners` is given a `Snapshot` four times a second. Each runs on a thread of its own, as does
    all writing to disk, so that none can hold up a period or another. When the service stops, the snapshots
    say so first, and control goes on for up to `run_out_s` while the load's current dies away.
    """

    def __init__(
        self,
        site: Site,
        *,
        shadow: bool = False,
        record: str | Path | None = None,
        state: str | Path | None = None,
        record_max_mb: float | None = None,
    ) -> None:
        check_size(site, record, record_max_mb)
        self.setpoints: Callable[[float], Setpoint] = lambda _: _DEFAULT
        self.listeners: list[Callable[[Snapshot], None]] = []
        self.notes: list[str] = []
        self.steps = self.overruns = 0
        self.stopping, self.run_out_s = False, 0.0
        record, state = (Path(path) if path else None for path in (record, state))
        self._site, self._shadow, self._record, self._state = site, shadow, record, state
        self._supervisor, self._ledger = Supervisor(site, shadow=shadow), Ledger(Layout(site))
        self._record_max_mb = record_max_mb
        self._recorder: Recorder | None = None
        self._asked: tuple[Setpoint, Decision] | None = None
        self._events: deque[Event] = deque(maxlen=1000)
        self._faults = 0
        self._busy_s = self._longest_s = 0.0
        self._audience: list[Worker[Snapshot]] = []
        self._saver: Worker[Learned] | None = None
        self._is_ending = False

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
        with self._attended():
            try:
                periods = self._periods(link)
                elapsed_s = self._control(periods, duration_s)
                status = (
                    self._ledger.status(self._asked[1], self._supervisor.faults()) if self._asked else None
                )
                self._run_out(periods)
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

    def _periods(self, link: PackLink) -> Iterator[float]:
        """Run each period at its time. Between them and while it waits, it gives the next one's time.

        A period overruns if its command has not left by its end. One that is half gone is skipped.
        """
        period_s, start_s = self._site.control.period_s, time.monotonic()
        period, snapshot_s, save_s = 0, 0.0, _FIRST_SAVE_S
        while True:
            yield (time_s := period * period_s)
            if (wait_s := start_s + time_s - time.monotonic()) > 0:
                time.sleep(min(wait_s, _NAP_S))
                continue
            self._turn(link, self.setpoints(time_s))
            reached = (time.monotonic() - start_s) / period_s
            following = max(period + 1, int(reached + 0.5))
            self.overruns += following - period if reached > period + 1 else 0
            period = following
            if time_s >= snapshot_s:
                self._snap()
                snapshot_s = time_s + SNAPSHOT_S - 1e-9
            if time_s >= save_s:
                self._save()
                save_s = time_s + min(time_s, _SAVE_S)

    def _control(self, periods: Iterator[float], duration_s: float) -> float:
        """Returns the time that it took."""
        start_s, last_s = time.monotonic(), duration_s - 1e-6 * self._site.control.period_s
        while not self.stopping and next(periods) < last_s:
            pass
        return time.monotonic() - start_s

    def _run_out(self, periods: Iterator[float]) -> None:
        """Packs that open under load leave the link to the inverter, so that is told to stop first."""
        self._is_ending, began_s = True, time.monotonic()
        self._snap()
        while (passed_s := time.monotonic() - began_s) < self.run_out_s:
            if passed_s > _TELL_S and self._ledger.largest_current_c() <= _RUN_OUT_C:
                return
            next(periods)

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
        disabled = dataclasses.replace(self._asked[0] if self._asked else _DEFAULT, enabled=False)
        while True:
            self._turn(link, disabled)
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
        if not (self._asked and self._audience):
            return
        ledger, faults, (setpoint, decision) = self._ledger, self._supervisor.faults(), self._asked
        columns = (ledger.pack_statuses(), ledger.readings, ledger.voltages, self._supervisor.state())
        snapshot = Snapshot(
            time_s=ledger.time_s,
            status=ledger.status(decision, faults),
            link_voltage_v=ledger.link_voltage_v,
            packs=tuple(map(PackView, *columns)),
            setpoint=setpoint,
            decision=decision,
            faults=faults,
            events=tuple(self._events),
            steps=self.steps,
            overruns=self.overruns,
            missed_reports=ledger.missed_reports,
            stopping=self._is_ending,
            taken_s=time.monotonic(),
        )
        self._events.clear()
        for listener in self._audience:
            listener.put(snapshot)

    def _save(self) -> None:
        if self._saver and self.steps:
            self._saver.put(learned_by(self._supervisor._loop.estimator))

    @contextlib.contextmanager
    def _attended(self) -> Iterator[None]:
        """Start the other threads, and keep the collector and them from long pauses of this one."""
        self._is_ending = False
        with contextlib.ExitStack() as stack:
            if self._record:
                self._recorder = Recorder(
                    self._record,
                    self._supervisor,
                    self._restored,
                    self._note,
                    shadow=self._shadow,
                    most_mb=self._record_max_mb,
                )
            self._audience = [
                Worker(listener, _BACKLOG, self._listener_failed) for listener in self.listeners
            ]
            self._saver = self._state and Worker(
                partial(save, self._state), 1, lambda error: self._note(str(error))
            )
            for each in filter(None, (*self._audience, self._saver, self._recorder)):
                stack.callback(each.close)
            gc.collect()
            gc.freeze()
            stack.callback(gc.unfreeze)
            stack.callback(sys.setswitchinterval, sys.getswitchinterval())
            sys.setswitchinterval(_SWITCH_S)
            yield
            self._snap()
            self._save()

    def _listener_failed(self, error: Exception) -> None:
        self._note(f"a listener failed: {type(error).__name__}: {error}")

    def _note(self, note: str) -> None:
        if note not in self.notes and len(self.notes) < _MOST_NOTES:
            self.notes.append(note)
