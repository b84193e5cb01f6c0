"""The closed loop: a system and its load, one period at a time."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..models.assumed import assumed_limits
from ..models.errors import InputError, suggestion
from ..models.kernel import Floats
from ..models.layout import Layout
from ..supervisor.mpc.weights import stage_lengths_s
from .loads import Load, build_load
from .loads.upkeep import Trader
from .loads.whole_cycle import WholeCycle, uneven_power
from .parallel import ParallelSystem
from .result import SUMMARY_FORMAT, Result
from .scenario import ControllerName, Scenario
from .strings import string_system
from .system import System

if TYPE_CHECKING:
    from .lifetime.life import Life

Progress = Callable[[float, float], None]

_CHUNK = 2000  # periods of load that are worked out at once
# Parallel packs state what their present configs carry, and switch to meet a load that rises. So a load that
# is to stop at its limit does so only once that limit has not risen for this many periods.
_PATIENCE = 4
_PROGRESS_PERIODS = 100
_LONGEST_PREVIEW = 2000  # periods


def run(
    scenario: Scenario | str | Path,
    controller: ControllerName = "mpc",
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run a scenario, a scenario file or an example to its end. Ctrl-C ends it early, and keeps the results.

    `overrides` are as for `Scenario.open`. `progress` is told the seconds done, and the seconds in all.
    """
    if not isinstance(scenario, Scenario):
        scenario = Scenario.open(scenario, overrides)
    elif overrides:
        raise InputError("overrides apply to a file or an example; give them to Scenario.open")
    return prepare(scenario, controller).run(progress)


def prepare(scenario: Scenario, controller: ControllerName) -> "ClosedLoop | Life":
    """The switched simulation, or the duty-averaged one for a scenario with `[lifetime]`."""
    if scenario.lifetime is None:
        return ClosedLoop(scenario, controller)
    from .lifetime.life import Life

    return Life(scenario, controller)


@contextlib.contextmanager
def _deferred_interrupts(seen: list[int]) -> Iterator[None]:
    """Note Ctrl-C in `seen`, so that the period in hand is recorded whole. A second one is raised at once."""

    def note(number: int, frame: object) -> None:
        if seen:
            raise KeyboardInterrupt
        seen.append(number)

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _load_of(scenario: Scenario) -> Load:
    if scenario.load.whole_cycle:
        return uneven_power(scenario.load.whole_cycle, Layout(scenario), scenario.plant.seed)
    try:
        return build_load(scenario.load, scenario.folder)
    except InputError as error:
        raise InputError(f"{scenario.source}: {error}") from None


class ClosedLoop:
    def __init__(self, scenario: Scenario, controller: ControllerName = "mpc") -> None:
        known = scenario.controllers
        if controller not in known:
            raise InputError(
                f"{scenario.source} has no controller {controller!r}; {suggestion(controller, known)}"
            )
        self.scenario = scenario
        self.load = _load_of(scenario)
        self._controller = controller
        self._period_s = scenario.control.period_s
        self._duration_s = min(self.load.duration_s, scenario.load.duration_s or math.inf)
        self._count = max(math.ceil(self._duration_s / self._period_s - 1e-6), 1)
        build = ParallelSystem if scenario.architecture == "parallel" else string_system
        self.system: System = build(scenario, controller, self._count)
        self._cycle = None
        if scenario.load.whole_cycle and isinstance(self.system, ParallelSystem):
            plant = self.system.plant
            self._cycle = WholeCycle(
                plant.layout, self.load.duration_s, lambda: float(plant.stored_wh().sum()), plant.window_wh()
            )
            self._duration_s = min(self._duration_s, self._cycle.expected_s)  # for the progress bar
        self._trader = Trader(self.load, Layout(scenario), self.system.estimated_soc)
        self.end_reason = "interrupted"
        self._done = 0
        self._curtailed_wh = [0.0, 0.0]  # of discharge, and of charge
        self._began = self._ended = 0.0

    def run(self, progress: Progress | None = None) -> Result:
        with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
            interrupts: list[int] = []
            for period, time_s in enumerate(self.periods()):
                if period == 0:  # until here there was nothing to keep, and compiling is slow
                    stack.enter_context(_deferred_interrupts(interrupts))
                if interrupts:
                    break
                if progress and period % _PROGRESS_PERIODS == 0:
                    progress(time_s, max(self._duration_s, time_s))
        return self.result()

    def periods(self) -> Iterator[float]:
        """Run to the end, and yield the time after each period."""
        system, cycle, at_limit = self.system, self._cycle, self.scenario.load.at_limit
        lags = self.scenario.load.lag_s > 0
        patience, best_a, waited = _PATIENCE * isinstance(system, ParallelSystem), -1.0, 0
        for current_a, power_w, preview in self._demands():
            link_v, discharge_a, charge_a = system.decide(cycle.signed(preview) if cycle else preview)
            if cycle:
                cycle.step(discharge_a, charge_a)
                if cycle.finished:
                    self.end_reason = cycle.end_reason
                    return
                power_w *= cycle.sign
            power_w += self._trader.power_w(self._done * self._period_s)
            demand_a = current_a + power_w / max(link_v, 1e-3)
            if at_limit == "ignore" or -charge_a <= demand_a <= discharge_a:
                best_a, waited = -1.0, 0
            else:
                limit_a = discharge_a if demand_a > 0 else charge_a
                best_a, waited = (limit_a, 0) if limit_a > 1.01 * best_a else (best_a, waited + 1)
                if at_limit == "stop" and waited >= patience and not (demand_a < 0 and self.load.braking):
                    self.end_reason = system.why_not(demand_a)
                    return
                served = limit_a / abs(demand_a)
                short_w = (1 - served) * abs(demand_a) * link_v
                self._curtailed_wh[demand_a < 0] += short_w * self._period_s / 3600
                if not lags:  # the plant clips a lagging inverter's demand itself, at each of its steps
                    current_a, power_w = served * current_a, served * power_w
            if not system.advance(current_a, power_w):
                self.end_reason = system.why_not(demand_a)
                return
            self._done += 1
            self._ended = time.perf_counter()
            self._began = self._began or self._ended  # the first period compiles
            yield self._done * self._period_s
        self.end_reason = "load finished"

    def _demands(self) -> Iterator[tuple[float, float, tuple[Floats, Floats] | None]]:
        """Each period's mean current and power, and the preview that goes with it."""
        ahead = 0
        if self.scenario.load.preview:
            ahead = min(
                round(stage_lengths_s(self.scenario.control).sum() / self._period_s) + 4, _LONGEST_PREVIEW
            )
        last_a = last_w = 0.0
        for start in range(0, self._count, _CHUNK):
            count = min(_CHUNK, self._count - start)
            current_a, power_w = self.load.means(np.arange(start, start + count + ahead + 1) * self._period_s)
            seen_a, seen_w = np.append(last_a, current_a), np.append(last_w, power_w)
            last_a, last_w = seen_a[count], seen_w[count]
            for n, demand in enumerate(
                zip(current_a[:count].tolist(), power_w[:count].tolist(), strict=True)
            ):
                yield *demand, (seen_w[n : n + ahead + 1], seen_a[n : n + ahead + 1]) if ahead else None

    def result(self) -> Result:
        figures, charts = self.system.finish()
        cycle, seconds = self._cycle, self._ended - self._began
        summary = {
            "format": SUMMARY_FORMAT,
            "scenario": Path(self.scenario.source).name,
            "controller": self._controller,
            "end_reason": self.end_reason,
            "duration_s": round(self._done * self._period_s, 9),
            "curtailed_wh": float(sum(self._curtailed_wh)),
            **self.load.figures(self._done * self._period_s, *self._curtailed_wh),
            **(cycle.figures() if cycle else {}),
            **figures,
            "real_time_factor": (self._done - 1) * self._period_s / seconds if seconds else None,
            "notes": [
                *self.load.notes,
                *(cycle.notes() if cycle else ()),
                *figures.get("notes", ()),
                *assumed_limits(self.scenario),
            ],
        }
        return Result(summary, self.system, charts)
