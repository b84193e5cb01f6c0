"""Parallel packs and their controller, as a `System`. Its scores count every period, on the plant's truth."""

import dataclasses
import math
import time
from collections import Counter
from typing import Any

import numpy as np

from ..models.errors import InputError
from ..models.kernel import Floats, Records, States, kernel, record_type
from ..models.layout import Layout
from ..supervisor.baselines.fixed import FixedPacks
from ..supervisor.messages import Event, PackLink, Setpoint, asked_v, edges_v, window_v
from ..supervisor.supervisor import Supervisor
from .charger import Charger
from .extras import extras
from .injection import FaultEvent, FaultyLink
from .plant import NO_LIMITS, Plant
from .rewire import rewired
from .scenario import ControllerName, Scenario, as_built
from .schedule import Schedule
from .series import Series, Snapshots, StepTimes
from .simulated import SimulatedLink
from .system import Chart

_SITE_COLUMNS = ("time_s", "link_voltage_v", "target_voltage_v", "load_current_a", "capacitor_current_a")
_MOST_EVENTS = 10_000
_END_OF_WINDOW = 0.25  # a load that cannot be carried this near an end of the SoC window has reached it

SCORE = record_type(
    periods=np.int64,
    voltage_squares=float,
    voltage_max_error_v=float,
    current_squares=float,
    switches=np.int64,
)


class ParallelSystem:
    def __init__(self, scenario: Scenario, controller: ControllerName, periods: int) -> None:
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
            self.controller = Supervisor(scenario, controller="mpc" if controller == "mpc" else "threshold")
            self._obstacles = self.controller.obstacles(first)
        simulated = SimulatedLink(plant, scenario.plant)
        faults = [event for event in scenario.events if isinstance(event, FaultEvent)]
        self.link: PackLink = FaultyLink(simulated, faults, self.controller) if faults else simulated

        per_pack = (f"{name}_{kind}" for name in layout.names for kind in ("current_a", "target_a"))
        columns = (
            *_SITE_COLUMNS,
            *per_pack,
            *(name for extra in self._extras for name in extra.columns),
            "step_time_s",
        )
        self.series = Series(columns, plant.period_s, periods, scenario.output.interval_s)
        places = [(pack.name, number) for pack in scenario.packs for number in range(pack.modules)]
        self.snapshots = Snapshots(places, plant.period_s, periods)
        self.events: list[Event] = []
        self._score: Records = np.zeros(1, SCORE)
        self._state_sums = np.zeros(len(places))
        self._scoring = (
            plant.link, plant.branches, plant.modules, self._score, self.series.row,
            plant.states.copy(), self._state_sums, plant.period_s,
        )  # fmt: skip
        self._step_times, self._tally = StepTimes(), Counter[str]()
        self._weights, self._zeros = layout.energy_shares(), np.zeros(len(layout.packs))
        self._link_v = plant.link["voltage_v"]
        self._stored_wh = plant.all_stored_wh()
        self._periods = self._unsnapped = 0
        self._lags, self._heeds_limits = scenario.load.lag_s > 0, scenario.load.at_limit != "ignore"
        self._ask(self._schedule.at(0.0))

    def decide(self, preview_w_a: tuple[Floats, Floats] | None) -> tuple[float, float, float]:
        setpoint = self._schedule.at(self._periods * self.plant.period_s)
        if setpoint is not self._setpoint:
            self._ask(setpoint)
        if preview_w_a is not None:
            preview_a = preview_w_a[0] / max(self._asked_v(), 1.0) + preview_w_a[1]
            setpoint = dataclasses.replace(setpoint, preview_a=preview_a)
        measurement = self.link.read()
        before = time.perf_counter()
        self.decision = decision = self.controller.step(measurement, setpoint)
        self._step_s = time.perf_counter() - before if self._periods else math.nan  # the first step compiles
        self.link.send(decision)

        self._tally[decision.status] += 1
        self._tally[decision.solver] += 1
        if decision.events:
            self._tally["faults"] += sum(event.active for event in decision.events)
            self.events += decision.events[: _MOST_EVENTS - len(self.events)]
        return self._link_v.item(), decision.discharge_limit_a, decision.charge_limit_a

    def advance(self, current_a: float, power_w: float) -> bool:
        plant, charger, decision = self.plant, self._charger, self.decision
        limits_a = (decision.discharge_limit_a, decision.charge_limit_a) if self._heeds_limits else NO_LIMITS
        fed = (0.0, 0.0)
        if charger:
            drawn = (plant.link["inverter_a"].item(), 0.0) if self._lags else (current_a, power_w)
            fed = charger.offer(plant, *drawn, decision.charge_limit_a * decision.enabled.any())
            if charger.finished:
                return False
        if not plant.advance(current_a, power_w, fed, (float(limits_a[0]), float(limits_a[1]))):
            return False
        if self._shares is None:
            _score(*self._scoring, self._asked_v(), decision.target_currents_a, self._weights, self._step_s)
        else:
            _score(*self._scoring, self._asked_v(), self._zeros, self._shares, self._step_s)
        if self._extras:
            values = [value for extra in self._extras for value in extra.sample()]
            self.series.row[len(self.series.row) - 1 - len(values) : -1] = values
        self.series.add()
        if self._periods:
            self._step_times.add(self._step_s)
        self._periods += 1
        self._unsnapped += 1
        if self._unsnapped >= self.snapshots.every:
            self._snap()
        return True

    def estimated_soc(self) -> Floats:
        return np.concatenate([pack.soc for pack in self.controller.state()])

    def why_not(self, demand_a: float) -> str:
        control, packs = self.scenario.control, self._layout.packs
        place = (self.plant.circuits["soc"] - control.min_soc) / (control.max_soc - control.min_soc)
        if self._charger and self._charger.finished:
            return "charged" if place.min() > 1 - _END_OF_WINDOW else "charge stopped"
        if 0 < demand_a < 0.98 * packs["max_discharge_a"].sum() and place.min() < _END_OF_WINDOW:
            return "empty"
        if 0 < -demand_a < 0.98 * packs["max_charge_a"].sum() and place.max() > 1 - _END_OF_WINDOW:
            return "full"
        return "overload"

    def finish(self) -> tuple[dict[str, Any], list[Chart]]:
        if self._unsnapped:
            self._snap()
        plant, tally, score = self.plant, self._tally, self._score[0]
        periods = max(self._periods, 1)
        link = self.controller.identify_link() if isinstance(self.controller, Supervisor) else None
        return {
            "energy_out_wh": plant.link["energy_out_wh"].item(),
            "loss_wh": plant.link["loss_wh"].item() + (plant.cells.bled_wh if plant.cells else 0.0),
            "stored_start_wh": self._stored_wh,
            "stored_end_wh": plant.all_stored_wh(),
            "voltage_rms_error_v": math.sqrt(score["voltage_squares"] / periods),
            "voltage_max_error_v": float(score["voltage_max_error_v"]),
            "current_rms_error_a": math.sqrt(score["current_squares"] / periods),
            "switches_per_module_s": int(score["switches"]) / (len(plant.states) * periods * plant.period_s),
            "soc_spread": float(np.ptp(plant.circuits["soc"])),
            "temperature_spread_c": float(np.ptp(plant.circuits["temperature_c"])),
            **plant.judge.figures(),
            "faults": tally["faults"],
            "limited_periods": tally["limited"],
            "fallback_periods": tally["fallback"],
            "out_of_budget_periods": tally["out_of_budget"],
            **{key: value for extra in self._extras for key, value in extra.figures().items()},
            "step_median_s": self._step_times.quantile_s(0.5),
            "step_p99_s": self._step_times.quantile_s(0.99),
            "step_max_s": self._step_times.quantile_s(1.0),
            **({"identified": dataclasses.asdict(link)} if link else {}),
            "notes": [*self._obstacles, *(link.findings() if link else ()), *plant.judge.notes()],
        }, []

    def _ask(self, setpoint: Setpoint) -> None:
        """Score the coming periods against this setpoint."""
        self._setpoint = setpoint
        self._shares = None if setpoint.shares is None else np.array(setpoint.shares)
        window = window_v(setpoint, self.scenario) if setpoint.enabled else None
        self.plant.judge.watch(window, self._link_v.item(), self._periods * self.plant.period_s)

    def _asked_v(self) -> float:
        return asked_v(self._setpoint, self.scenario, self._link_v.item())

    def _check_reach(self, lowest_v: float) -> None:
        reach_v = self._layout.pack_sums(self.plant.modules["voltage_v"])
        lowest = int(reach_v.argmin())
        if reach_v[lowest] < min(lowest_v, self.scenario.link.min_voltage_v or math.inf):
            raise InputError(
                f"{self.scenario.source}: link.voltage_v: pack {self._layout.names[lowest]!r} cannot reach "
                f"{lowest_v:g} V: at its starting SoC it makes {reach_v[lowest]:.4g} V; "
                "lower the voltage, or raise plant.soc"
            )

    def _snap(self) -> None:
        circuits, packs = self.plant.circuits, self.controller.state()
        values = {"state": self._state_sums / self._unsnapped}
        values |= {name: circuits[name] for name in ("soc", "soh", "temperature_c")}
        values["r0_ohm"] = circuits["r0_ohm"] * self._layout.modules["cells"]
        for name in ("soc", "soh", "r0_ohm"):
            values[f"estimated_{name}"] = np.concatenate([getattr(pack, name) for pack in packs])
        self.snapshots.add(self._periods * self.plant.period_s, values)
        self._state_sums[:] = self._unsnapped = 0


@kernel
def _score(
    links: Records,
    branches: Records,
    modules: Records,
    scores: Records,
    row: Floats,
    last_states: States,
    state_sums: Floats,
    period_s: float,
    asked_v: float,
    base_a: Floats,
    shares: Floats,
    step_s: float,
) -> None:
    """Score the period that has just ended. Each pack's target is `base_a`, and `shares` of the rest."""
    link, score = links[0], scores[0]
    score.periods += 1
    rest_a, capacitor_a = link.load_a, -link.load_a
    for index in range(len(branches)):
        rest_a -= base_a[index]
        capacitor_a += branches[index].current_a
    row[0], row[1], row[2] = score.periods * period_s, link.voltage_v, asked_v
    row[3], row[4], row[len(row) - 1] = link.load_a, capacitor_a, step_s
    for index in range(len(branches)):
        current_a, target_a = branches[index].current_a, base_a[index] + shares[index] * rest_a
        row[5 + 2 * index], row[6 + 2 * index] = current_a, target_a
        score.current_squares += (current_a - target_a) ** 2 / len(branches)
    score.voltage_squares += (link.voltage_v - asked_v) ** 2
    score.voltage_max_error_v = max(score.voltage_max_error_v, abs(link.voltage_v - asked_v))

    for j in range(len(modules)):
        score.switches += abs(modules[j].state - last_states[j])
        last_states[j] = modules[j].state
        state_sums[j] += modules[j].state
