"""Run a scenario: join a system (a battery with its controller) and its load into a closed loop.

One period of the loop is recorded as a `Program`, which then runs many periods at a time in compiled code.
"""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from ..models.compiled.stage import Program, in_python
from ..models.errors import InputError
from ..models.site.assumed import assumed_limits
from ..models.site.layout import Layout
from .architectures import string_system
from .controllers import ControllerChoice, controller_name, resolve
from .definition.scenario import ControllerName, Scenario, as_built
from .loads import Load, build_load
from .loads.peak_shaving import GridDraw
from .loads.upkeep import Trader
from .loads.whole_cycle import WholeCycle, uneven_power
from .plant.terminals import Halt
from .result import SUMMARY_FORMAT, Result
from .results.run_data import Context, limits_of
from .simulation.demand import Demand
from .simulation.parallel import ParallelSystem
from .simulation.system import System

if TYPE_CHECKING:
    from .lifetime.life import Life

Progress = Callable[[float, float], None]

# The control periods that the commands choose from, or suggest, to make a long run quicker.
LONG_PERIODS_S = (0.1, 1.0, 10.0)

# Parallel packs state the limits of their present configs, and switch to meet a rising load. So a load with
# `at_limit = "stop"` stops only after the limit has not risen for this many periods.
_STOP_DELAY_PERIODS = 4
# With any other end reason, the load stopped because the battery could not carry it.
_NOT_STOPPED = ("load finished", "interrupted", "charged", "charge stopped", "cycle timed out")
_BATCH, _BATCH_S = 1000, 0.02  # the most periods, and the longest time, between two progress reports


def run(
    scenario: Scenario | str | Path,
    controller: ControllerChoice = "mpc",
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Simulate a scenario to its end. Ctrl-C ends the run early, and the result so far is returned.

    Args:
        scenario: A `Scenario`, the path of a scenario file, or the name of a built-in example.
        controller: The name of a built-in controller ("mpc", "threshold", "fixed", or "soc-only" in a life
            study), or your own as a class or as "FILE.py:Mine". `Mine(site)` must return an object whose
            `step(measurement, setpoint)` returns a `Decision`, or a list with one config for each pack.
        overrides: Values that replace the file's, as for `Scenario.open`. They cannot be given together with
            a `Scenario` object.
        progress: A function that is called now and then with the simulated seconds done and the total.

    Returns:
        The run's summary, events and time series. No file is written until you call its `save`.

    Raises:
        InputError: The scenario, its load or the controller is not valid.
    """
    if not isinstance(scenario, Scenario):
        scenario = Scenario.open(scenario, overrides)
    elif overrides:
        raise InputError(
            "overrides apply only to a file or an example, and not to a Scenario; give them to Scenario.open"
        )
    return prepare(scenario, controller).run(progress)


def prepare(scenario: Scenario, controller: ControllerChoice) -> "ClosedLoop | Life":
    """Set up a run: a life study if the scenario has `[lifetime]`, and otherwise the switched simulation."""
    if scenario.lifetime is None:
        return ClosedLoop(scenario, controller)
    from .lifetime.life import Life

    return Life(scenario, controller)


@contextlib.contextmanager
def _deferred_interrupts(seen: list[int]) -> Iterator[None]:
    """Note the first Ctrl-C in `seen`, so that no period is half recorded. A second Ctrl-C is raised at
    once."""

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


def load_of(scenario: Scenario) -> Load:
    if scenario.load.whole_cycle:
        return uneven_power(scenario.load.whole_cycle, Layout(scenario), scenario.plant.seed)
    try:
        return build_load(scenario.load, scenario.folder)
    except InputError as error:
        raise InputError(f"{scenario.source}: {error}") from None


class ClosedLoop:
    """The switched simulation, which runs a system under its load one control period after another."""

    def __init__(self, scenario: Scenario, controller: ControllerChoice = "mpc") -> None:
        controller = resolve(controller, scenario)
        self.scenario = scenario
        self.load = load_of(scenario)
        self._controller = controller_name(controller)
        self._is_fixed = controller == "fixed"
        self._period_s = scenario.control.period_s
        self._duration_s = min(self.load.duration_s, scenario.load.duration_s or math.inf)
        self._count = max(math.ceil(self._duration_s / self._period_s - 1e-6), 1)
        self.system: System
        if scenario.architecture == "parallel":
            self.system = ParallelSystem(scenario, controller, self._count)
        else:
            self.system = string_system(scenario, cast(ControllerName, controller), self._count)
        self._cycle = None
        if scenario.load.whole_cycle and isinstance(self.system, ParallelSystem):
            plant = self.system.plant
            self._cycle = WholeCycle(
                plant.layout, self.load.duration_s, lambda: float(plant.stored_wh().sum()), plant.window_wh()
            )
            self._duration_s = min(self._duration_s, self._cycle.expected_s)  # for the progress bar
        self._trader = Trader(self.load, Layout(scenario), self.system.estimated_soc)
        self.end_reason = "interrupted"
        self._demand = Demand(
            scenario, self.load, self._count, _STOP_DELAY_PERIODS * isinstance(self.system, ParallelSystem)
        )
        self._demand.progress["sign"] = self._cycle.sign if self._cycle else 1.0
        self._began = self._ended = 0.0

    @cached_property
    def program(self) -> Program:
        return Program(self._period)

    def run(self, progress: Progress | None = None) -> Result:
        with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
            interrupts: list[int] = []
            for batch, time_s in enumerate(self.periods(_BATCH)):
                if batch == 0:  # before this there is nothing to keep, so Ctrl-C may interrupt the compiling
                    stack.enter_context(_deferred_interrupts(interrupts))
                if interrupts:
                    break
                if progress:
                    progress(time_s, max(self._duration_s, time_s))
        return self.result()

    def periods(self, batch: int = 1) -> Iterator[float]:
        """Run to the end. Yield the time after the first period, and then after every `batch` periods at
        most."""
        demand, most = self._demand, 1
        while demand.periods < self._count:
            try:
                self.program.run(min(most, demand.prepare(), self._count - demand.periods))
            except Halt as halt:
                self.end_reason = str(halt) or self.system.stop_reason(demand.progress["demand_a"].item())
                return
            finally:
                self._ended = time.perf_counter()
                # timing starts after the first period, which compiles
                self._began = self._began or self._ended
            # A batch of slow periods is made shorter, so that progress and Ctrl-C stay prompt.
            mean_s = (self._ended - self._began) / max(demand.periods - 1, 1)
            most = min(batch, 2 * most, max(int(_BATCH_S / max(mean_s, 1e-9)), 1))
            yield demand.periods * self._period_s
        self.end_reason = "load finished"

    def _period(self) -> None:
        system, demand = self.system, self._demand
        system.decide(demand.preview if demand.periods_ahead else None)
        if self._cycle:
            self._follow_cycle(self._cycle)
        if self.load.upkeep:
            self._trade()
        demand.draw(system.terminals)
        system.advance()
        demand.count_period()

    @in_python
    def _follow_cycle(self, cycle: WholeCycle) -> None:
        now = self.system.terminals.now[0]
        cycle.step(float(now["discharge_a"]), float(now["charge_a"]))
        if cycle.finished:
            raise Halt(cycle.end_reason)
        self._demand.progress["sign"] = cycle.sign

    @in_python
    def _trade(self) -> None:
        self._demand.progress["traded_w"] = self._trader.power_w(self._demand.periods * self._period_s)

    def result(self) -> Result:
        figures, charts = self.system.finish()
        cycle, seconds = self._cycle, self._ended - self._began
        done, curtailed_wh = self._demand.periods, self._demand.progress["curtailed_wh"][0].tolist()
        grid = self._grid_draw()
        summary = {
            "format": SUMMARY_FORMAT,
            "scenario": Path(self.scenario.source).name,
            "controller": self._controller,
            "end_reason": self.end_reason,
            "duration_s": round(done * self._period_s, 9),
            "period_s": self._period_s,
            "served_wh": self._demand.progress["served_wh"].item(),
            **self._unserved(curtailed_wh[0]),
            "curtailed_wh": float(sum(curtailed_wh)),
            **({"peak_shaving": grid.figures()} if grid else {}),
            **self.load.figures(done * self._period_s, *curtailed_wh),
            **(cycle.figures() if cycle else {}),
            **figures,
            "real_time_factor": (done - 1) * self._period_s / seconds if seconds else None,
            "notes": [
                *self.load.notes,
                *(cycle.notes() if cycle else ()),
                *figures.get("notes", ()),
                *assumed_limits(self.scenario),
            ],
        }
        limits = limits_of(as_built(self.scenario))
        if self._is_fixed:  # the fixed pack's cells are rescaled, so their voltages would mislead
            del limits["cell_v"]
        cautions = self.system.cautions() if isinstance(self.system, ParallelSystem) else ()
        context = Context(self._demand.series, self.load.is_power, grid, limits, self.load.notes, cautions)
        return Result(summary, self.system, charts, context)

    def _unserved(self, curtailed_wh: float) -> dict[str, float | None]:
        """Return the summary's entries for the energy that was not served.

        That is the discharge that was curtailed or was above the inverter's rating, plus what a stopped load
        would still have asked for. It is None for a whole cycle, which always asks for more than there is.
        """
        until_s, rest_wh = self._demand.periods * self._period_s, 0.0
        if self.end_reason not in _NOT_STOPPED:
            until_s = self._duration_s
            rest_wh = self._demand.rest_wh(self._count, self.system.terminals.now["link_v"].item())
        if self._cycle or rest_wh is None:
            return {"unserved_wh": None}
        above_wh = self.load.above_rating_wh(until_s)
        figures: dict[str, float | None] = {"unserved_wh": curtailed_wh + above_wh + rest_wh}
        return figures | ({"above_rating_wh": above_wh} if self.scenario.load.inverter else {})

    def _grid_draw(self) -> GridDraw | None:
        rows = self._demand.series.arrays()[0]
        if not (self.load.shaver and len(rows)):
            return None
        return self.load.shaver.grid_draw(rows[:, 0], rows[:, -2], rows[:, -1])
