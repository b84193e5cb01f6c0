"""Parallel packs and their controller, as a `System`."""

import dataclasses
import math
from typing import Any

import numpy as np

from ...models.compiled.kernel import Floats
from ...models.compiled.stage import in_python
from ...models.errors import InputError
from ...models.site.layout import Layout
from ...supervisor.baselines.fixed import FixedPacks
from ...supervisor.limits.obstacles import obstacles
from ...supervisor.loop import ControlLoop, Loop
from ...supervisor.messages import Decision, Event, Setpoint, asked_v, edges_v, window_v
from ...supervisor.supervisor import Supervisor
from ..controllers import OwnController
from ..controllers.hosted import HostedLoop
from ..definition.scenario import Scenario, as_built
from ..definition.schedule import Schedule
from ..plant.charger import Charger
from ..plant.injection import FaultEvent, FaultyLink
from ..plant.plant import Plant
from ..plant.simulated import SimulatedLink
from ..plant.terminals import Halt, halt
from ..results.run_data import MOST_EVENTS, Chart
from ..results.series import CELL_COLUMNS, WINDOW_COLUMNS, Series, Snapshots, module_places, pack_columns
from .extras import extras
from .rewire import rewired
from .scores import SITE_COLUMNS, SNAPSHOT, Scores, record_decision, score_period, take_snapshot
from .stopwatch import Stopwatch
from .system import END_OF_WINDOW, Preview, end_reason


class ParallelSystem:
    """The plant, its sensors and its controller. `System` documents the methods that the runner calls."""

    def __init__(self, scenario: Scenario, controller: str | OwnController, periods: int) -> None:
        self.scenario = scenario = rewired(as_built(scenario)) if controller == "fixed" else scenario
        self._layout = layout = Layout(scenario)
        self._schedule = Schedule(scenario, scenario.setpoint, scenario.events)
        first = self._schedule.at(-1.0)
        start_v = math.inf if controller == "fixed" else asked_v(first, scenario, scenario.link.voltage_v)
        self.plant = plant = Plant(
            Layout(as_built(scenario)), scenario.plant, start_v, scenario.plant.cells, scenario.load.lag_s
        )
        self._charger = scenario.charger and Charger(scenario.charger, layout)
        self._extras = extras(plant, self._charger)
        if controller == "fixed":
            self.controller, self._obstacles = FixedPacks(scenario), []
        else:
            self._check_reach(edges_v(first, scenario)[0])
            self._obstacles = obstacles(scenario, first)
            if isinstance(controller, OwnController):
                self.controller = HostedLoop(scenario, controller)
            else:
                name = "mpc" if controller == "mpc" else "threshold"
                self.controller = Supervisor(scenario, controller=name)
        self.loop: Loop = (
            self.controller._loop if isinstance(self.controller, Supervisor) else self.controller
        )
        self.loop.listen(self._note)
        simulated = SimulatedLink(plant, scenario.plant)
        faults = [event for event in scenario.events if isinstance(event, FaultEvent)]
        self.link = FaultyLink(simulated, faults, self.loop) if faults else simulated

        columns = (
            *SITE_COLUMNS,
            *pack_columns(scenario),
            *WINDOW_COLUMNS,
            *CELL_COLUMNS,
            *(name for extra in self._extras for name in extra.columns),
            "step_time_s",
        )
        self.series = Series(columns, plant.period_s, periods, scenario.output.interval_s)
        self.snapshots = Snapshots(module_places(scenario), plant.period_s, periods)
        self.terminals = plant.terminals
        self.events: list[Event] = []
        self._faults = 0
        self._scores, self._stopwatch = Scores.of(plant, self.series.row), Stopwatch.new()
        self._totals, self._link_v = self._scores.totals[0], plant.link["voltage_v"]
        self._totals["snap_every"] = self.snapshots.every
        self._stored_wh = plant.all_stored_wh()
        self._ask(self._schedule.at(0.0))
        self.loop.ask(self._setpoint)

    @property
    def decision(self) -> Decision:
        """The controller's decision in the last period."""
        return self.loop.decision()

    def decide(self, preview: Preview | None) -> None:
        loop, link = self.loop, self.link
        if preview or not self._schedule.is_constant:
            self._follow_schedule(preview)
        if isinstance(link, SimulatedLink):
            link.sense(loop.monitor.intake.raw)
        else:
            in_python(lambda: loop.monitor.intake.take(link.read()))()
        self._stopwatch.start()
        loop.decide()
        self._stopwatch.stop()
        if isinstance(link, SimulatedLink):
            link.deliver(loop.output)
        else:
            in_python(lambda: link.send(loop.decision()))()
        record_decision(loop.output, self.plant.parts, self._scores)

    def advance(self) -> None:
        if self._charger:
            self._charge(self._charger)
        self.plant.supply(on_collapse=halt)
        score_period(self.loop.output, self.plant.parts, self._stopwatch, self._scores)
        self._snap_if_due()
        if self._extras:
            self._sample_extras()
        self.series.add()

    def estimated_soc(self) -> Floats:
        return self.loop.estimator.model.circuits["soc"].copy()

    def stop_reason(self, demand_a: float) -> str:
        control, packs = self.scenario.control, self._layout.packs
        place = (self.plant.circuits["soc"] - control.min_soc) / (control.max_soc - control.min_soc)
        if self._charger and self._charger.finished:
            return "charged" if place.min() > 1 - END_OF_WINDOW else "charge stopped"
        out_a, in_a = 0.98 * packs["max_discharge_a"].sum(), 0.98 * packs["max_charge_a"].sum()
        return end_reason(place, demand_a, out_a, in_a)

    def finish(self) -> tuple[dict[str, Any], list[Chart]]:
        self._totals["snap_every"] = 1  # so that the last periods get a snapshot too
        self._snap_if_due()
        plant = self.plant
        link = self.controller.identify_link() if isinstance(self.controller, Supervisor) else None
        return {
            "energy_out_wh": plant.link["energy_out_wh"].item(),
            "loss_wh": plant.link["loss_wh"].item() + (plant.cells.bled_wh if plant.cells else 0.0),
            "stored_start_wh": self._stored_wh,
            "stored_end_wh": plant.all_stored_wh(),
            **self._scores.tracking(plant.period_s),
            "soc_spread": float(np.ptp(plant.circuits["soc"])),
            **self._calibration(),
            "temperature_spread_c": float(np.ptp(plant.circuits["temperature_c"])),
            **plant.judge.figures(),
            "faults": self._faults,
            **self._scores.counts(),
            **{key: value for extra in self._extras for key, value in extra.figures().items()},
            "step_median_s": self._stopwatch.quantile_s(0.5),
            "step_p99_s": self._stopwatch.quantile_s(0.99),
            "step_max_s": self._stopwatch.quantile_s(1.0),
            **({"identified": dataclasses.asdict(link)} if link else {}),
            "notes": [*self._obstacles, *(link.findings() if link else ()), *plant.judge.notes()],
        }, []

    def cautions(self) -> tuple[str, ...]:
        """Return the notes that need attention."""
        return (*self._obstacles, *self.plant.judge.notes())

    def _calibration(self) -> dict[str, int]:
        if not isinstance(self.loop, ControlLoop):
            return {}
        return {"calibrating_modules": int(np.count_nonzero(self.loop.balance.calibrating))}

    @property
    def _time_s(self) -> float:
        return int(self._totals["periods"]) * self.plant.period_s

    @in_python
    def _follow_schedule(self, preview: Preview | None) -> None:
        setpoint = self._schedule.at(self._time_s)
        if setpoint is not self._setpoint:
            self._ask(setpoint)
        if preview:
            power_w, current_a = preview()
            link_v = max(asked_v(setpoint, self.scenario, self._link_v.item()), 1.0)
            setpoint = dataclasses.replace(setpoint, preview_a=power_w / link_v + current_a)
        self.loop.ask(setpoint)

    def _ask(self, setpoint: Setpoint) -> None:
        """Score and judge the coming periods against this setpoint."""
        self._setpoint = setpoint
        self._scores.ask(self.plant, setpoint)
        window = window_v(setpoint, self.scenario) if setpoint.enabled else None
        self.plant.judge.watch(window, self._link_v.item(), self._time_s)

    def _note(self, events: tuple[Event, ...]) -> None:
        self._faults += sum(event.active for event in events)
        self.events += events[: MOST_EVENTS - len(self.events)]

    @in_python
    def _charge(self, charger: Charger) -> None:
        plant, now = self.plant, self.terminals.now[0]
        lags = self.scenario.load.lag_s > 0
        drawn = (plant.link["inverter_a"].item(), 0.0) if lags else (now["current_a"], now["power_w"])
        allowed_a = now["charge_a"] * self.loop.output.enabled.any()
        now["charger_a"], now["charger_v"] = charger.offer(plant, *drawn, allowed_a)
        if charger.finished:
            raise Halt

    @in_python
    def _sample_extras(self) -> None:
        values = [value for extra in self._extras for value in extra.sample()]
        self.series.row[len(self.series.row) - 1 - len(values) : -1] = values

    def _check_reach(self, lowest_v: float) -> None:
        """Raise `InputError` if a pack, at its starting SoC, cannot reach the lowest voltage asked for."""
        reach_v = self._layout.pack_sums(self.plant.modules["voltage_v"])
        lowest = int(reach_v.argmin())
        if reach_v[lowest] < min(lowest_v, self.scenario.link.min_voltage_v or math.inf):
            raise InputError(
                f"{self.scenario.source}: link.voltage_v: pack {self._layout.names[lowest]!r} cannot reach "
                f"{lowest_v:g} V: at its starting SoC it makes {reach_v[lowest]:.4g} V; "
                "lower the voltage, or raise plant.soc"
            )

    def _snap_if_due(self) -> None:
        take_snapshot.then(self._keep_snapshot)(self.plant.parts, self.loop.estimator.model, self._scores)

    def _keep_snapshot(self) -> None:
        self.snapshots.add_rows(self._time_s, SNAPSHOT, self._scores.snapshot.copy())
        self._totals["snap_every"] = self.snapshots.every
