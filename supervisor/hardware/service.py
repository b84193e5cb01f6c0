"""`Service`, which runs a supervisor in real time: it reads, steps and sends once a period."""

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

_FIRST_SAVE_S, _SAVE_S = 1.0, 30.0  # the time between saves of the state doubles from the first to the second
_NAP_S = 0.05  # the longest sleep, and the longest period while the packs are being disabled
_STOP_S, _STOP_PERIODS = 2.0, 4  # the packs have the longer of these two to acknowledge Disable
_TELL_S = 0.2  # at a stop, the time for the listeners to tell the load, before its current is checked
_RUN_OUT_C = 0.02  # the load has stopped when no pack carries more than this C-rate
_SWITCH_S = 2e-4  # Python's switch interval: how long another thread may keep the interpreter from the loop
_BACKLOG = 40  # the number of snapshots that may wait for a slow listener
_MOST_NOTES = 100  # further notes are dropped
_DEFAULT = Setpoint()


class Service:
    """Runs a supervisor in real time over any `PackLink`, with recording, saved state and a clean stop.

    Making a service compiles or loads the kernels, which is slow, so make it before you open the link. Then
    set `setpoints` if you need to, and call `run`. The public members are `setpoints`, `notes`, `run` and
    `stop`.

    Args:
        site: The packs, the link and the control settings, which include the period.
        shadow: True to read and decide, but never to send a command.
        record: The file to which every measurement and decision is written, for `multipack replay`.
        state: The state file. It is restored now if it exists, and is saved regularly while the service runs.
        record_max_mb: A limit on the recording's size, in megabytes. `record` is then a folder of parts, and
            old parts are removed to keep within the limit.

    Attributes:
        setpoints: A function that is called in each period with the seconds since the start of `run`, and
            returns that period's `Setpoint`. It must not block. The default returns `Setpoint()`.
        notes: Sentences that the operator should read, such as that the disk is nearly full.

    Raises:
        InputError: `record_max_mb` is too small or is given without `record`, or the state file cannot be
            read or written.

    The command line also uses `listeners` and `run_out_s`, which may change. Each listener is given a
    `Snapshot` four times a second, or once a period if that is less often. Every listener and all writing to
    disk run on separate threads, so that none of them can delay a period or each other. When the service
    stops, a snapshot announces the stop first, and control continues for up to `run_out_s` seconds while the
    load's current dies away.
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
        self._listener_workers: list[Worker[Snapshot]] = []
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
            save(state, learned_by(self._supervisor._loop.estimator))  # so that a wrong path fails at once

    def stop(self) -> None:
        """Ask `run` to disable the packs and return.

        It is safe to call from a signal handler or any thread.
        """
        self.stopping = True

    def run(self, link: PackLink, duration_s: float = math.inf) -> dict[str, Any]:
        """Control the packs until the time is up or `stop` is called, and then disable them.

        If an exception ends the loop, the service tries to disable the packs and then raises the exception
        again.

        Args:
            link: The connection to the packs. The caller opens it and closes it.
            duration_s: How long to run, in seconds. By default, the service runs until `stop` is called.

        Returns:
            A summary that can be written as JSON, with these keys:

            - `format`: the version of the summary, which is 1.
            - `end_reason`: "stopped" or "time is up".
            - `status`: the site's status before the stop, or None if no period ran.
            - `disable_acknowledged`: whether every pack reported Disable; None if no command was sent.
            - `packs`: "on", "off" or "silent" for each pack's name, after the stop.
            - `shadow`: as given to the constructor.
            - `duration_s`, `steps`: the time under control, and the number of periods that ran.
            - `overruns`: the number of periods whose command was late or was skipped.
            - `cycle_mean_s`, `cycle_max_s`: the mean and the longest time to read, step and send.
            - `missed_reports`: the number of pack reports that did not arrive.
            - `scored_steps`: the number of periods from which the tracking errors are calculated.
            - `voltage_rms_error_v`, `voltage_max_error_v`, `current_rms_error_a`: those errors, or None.
            - `faults`: the number of times that a fault became active.
            - `notes`: the list `notes`.
        """
        with self._helper_threads():
            try:
                periods = self._periods(link)
                elapsed_s = self._control(periods, duration_s)
                status = (
                    self._ledger.status(self._asked[1], self._supervisor.faults()) if self._asked else None
                )
                self._run_out(periods)
            except BaseException:
                # If this fails too, the packs' own timeout disables them.
                with contextlib.suppress(Exception):
                    self._emergency_disable(link)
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
        """Run each period at its due time. Yields the next period's time, repeatedly while waiting.

        A period overruns if its command has not left by the end of the period. A period that is already half
        over when its turn comes is skipped.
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
        """Run periods until `duration_s` has passed or a stop is requested.

        Returns the time that this took.
        """
        start_s, last_s = time.monotonic(), duration_s - 1e-6 * self._site.control.period_s
        while not self.stopping and next(periods) < last_s:
            pass
        return time.monotonic() - start_s

    def _run_out(self, periods: Iterator[float]) -> None:
        """Announce the stop, and keep controlling until the load has stopped or `run_out_s` has passed.

        If the packs disconnected under load, only the inverter would be left to control the link's voltage.
        """
        self._is_ending, began_s = True, time.monotonic()
        self._snap()
        while (passed_s := time.monotonic() - began_s) < self.run_out_s:
            if passed_s > _TELL_S and self._ledger.largest_current_c() <= _RUN_OUT_C:
                return
            next(periods)

    def _turn(self, link: PackLink, setpoint: Setpoint) -> None:
        """Run one period: read, step, send and record."""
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
        """Command Disable until every pack confirms it or the time is up.

        Returns whether all confirmed it.
        """
        period_s = self._site.control.period_s
        end_s = time.monotonic() + max(_STOP_S, _STOP_PERIODS * period_s)
        disabled = dataclasses.replace(self._asked[0] if self._asked else _DEFAULT, enabled=False)
        while True:
            self._turn(link, disabled)
            acknowledged = set(self._ledger.pack_statuses()) == {"off"}
            if acknowledged or time.monotonic() > end_s:
                return acknowledged
            time.sleep(min(period_s, _NAP_S))

    def _emergency_disable(self, link: PackLink) -> None:
        """Send Disable after an exception, without calling the supervisor, whose state may be corrupt."""
        if self._asked and not self._shadow:
            last = self._asked[1]
            link.read()
            link.send(
                dataclasses.replace(
                    last, enabled=last.enabled & False, discharge_limit_a=0.0, charge_limit_a=0.0
                )
            )

    def _snap(self) -> None:
        """Give every listener a snapshot of the site."""
        if not (self._asked and self._listener_workers):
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
        for listener in self._listener_workers:
            listener.put(snapshot)

    def _save(self) -> None:
        if self._saver and self.steps:
            self._saver.put(learned_by(self._supervisor._loop.estimator))

    @contextlib.contextmanager
    def _helper_threads(self) -> Iterator[None]:
        """Start the other threads, and keep them and the garbage collector from pausing the loop for long."""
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
            self._listener_workers = [
                Worker(listener, _BACKLOG, self._listener_failed) for listener in self.listeners
            ]
            self._saver = self._state and Worker(
                partial(save, self._state), 1, lambda error: self._note(str(error))
            )
            for each in filter(None, (*self._listener_workers, self._saver, self._recorder)):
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
