"""What every series string shares as a `System`: true modules, sensors, estimators, events and scores."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...models.architectures.source import LIMITS, SOURCE, carry, refresh
from ...models.cells.circuit import stored_energy_wh
from ...models.compiled.kernel import Floats, Records
from ...models.compiled.stage import in_python
from ...models.site.layout import Layout
from ...supervisor.architectures.module_tracker import Monitor
from ...supervisor.messages import Event
from ..definition.scenario import Scenario
from ..definition.schedule import SetpointEvent
from ..plant.terminals import Halt, Terminals
from ..results.series import Series, Snapshots
from ..simulation.system import Chart, Preview

VOLTAGE_SHARE, CURRENT_SHARE = 1e-4, 1e-3  # of a sensor's range, as for parallel packs
_SOC_TOLERANCE = 0.01
_END_OF_WINDOW = 0.25


class Flow(NamedTuple):
    """One period at the terminals, as means; voltage and current are rms values on AC."""

    link_v: float
    load_a: float
    out_w: float
    loss_w: float  # outside the cells
    voltage_error_v: float
    current_error_a: float = 0.0
    switches: float = 0.0
    overcurrent: bool = False  # in the converters
    columns: Sequence[float] = ()


class Sensor:
    """Adds an offset that is drawn once, and noise. A deviation of None takes the default."""

    def __init__(
        self, random: np.random.Generator, noise: float | None, offset: float | None, default: Floats
    ) -> None:
        self._random, self._noise = random, default if noise is None else noise
        self._offset = (default if offset is None else offset) * random.standard_normal(len(default))

    def errors(self, *readings: int) -> Floats:
        return self._offset + self._noise * self._random.standard_normal((*readings, len(self._offset)))


class StringSystem(ABC):
    """An architecture adds `_limits` and `_supply`."""

    def __init__(self, scenario: Scenario, periods: int, columns: Sequence[str] = ()) -> None:
        self.scenario, self.layout = scenario, (layout := Layout(scenario))
        self.period_s, self.target_v = scenario.control.period_s, scenario.link.voltage_v
        self.circuits, cooling = scenario.plant.draw(layout)
        self.sources: Records = np.zeros(len(cooling), SOURCE)
        self.sources["cooling"], self.sources["ambient_c"] = cooling, self.circuits["temperature_c"]
        self._true = (layout.cells.copy(), layout.modules, self.circuits, self.sources)
        refresh(*self._true)
        self._stored_wh = self._store_wh()
        self.monitor = Monitor(layout)
        self.counted_a = np.zeros(len(cooling))  # each module's mean current, as the controller has it

        self.random = random = np.random.default_rng([scenario.plant.seed, 1])
        sensors, module_v = scenario.plant.sensors, layout.modules["cells"] * layout.nominal_v
        self._voltmeters = Sensor(
            random, sensors.module_voltage_noise_v, sensors.module_voltage_offset_v, VOLTAGE_SHARE * module_v
        )
        self._thermometers = Sensor(random, sensors.temperature_noise_c, 0.0, module_v)
        self._read_every = max(round((sensors.module_period_s or 0) / self.period_s), 1)

        self.name = name = layout.names[0]
        common = ("time_s", "link_voltage_v", "target_voltage_v", "load_current_a", f"{name}_current_a")
        self.series = Series((*common, *columns), self.period_s, periods, scenario.output.interval_s)
        self.snapshots = Snapshots([(name, n) for n in range(len(cooling))], self.period_s, periods)
        self.events: list[Event] = []
        self.terminals = Terminals.unloaded()
        self._now = self.terminals.now[0]
        self.changes = _timeline(scenario, name)
        self.periods = self._unsnapped = 0
        self._most_spread = float(np.ptp(self.circuits["soc"]))
        self._failures = np.zeros(len(cooling), int)
        self._duty_sums = np.zeros(len(cooling))
        self._sums = np.zeros(5)  # energy out, losses, squared errors of voltage and current, switches
        self._broken = np.zeros(2 << len(LIMITS), int)  # periods, by the set of limits that they broke

    @abstractmethod
    def _limits(self) -> tuple[float, float, float]:
        """The link's voltage, and the most that the load may draw and feed, by the present estimates."""

    @abstractmethod
    def _supply(self, current_a: float, power_w: float) -> Flow | None:
        """Control and carry a period: fill in `sources` and `counted_a`. None if that is impossible."""

    def _report(self) -> tuple[dict[str, Any], list[Chart]]:
        return {}, []

    def ammeters(self, count: int) -> Sensor:
        sensors, range_a = self.scenario.plant.sensors, self.layout.packs["capacity_ah"].repeat(count)
        return Sensor(self.random, sensors.current_noise_a, sensors.current_offset_a, CURRENT_SHARE * range_a)

    def voltmeters(self, count: int) -> Sensor:
        sensors, default_v = self.scenario.plant.sensors, np.full(count, VOLTAGE_SHARE * self.target_v)
        return Sensor(self.random, sensors.link_voltage_noise_v, sensors.link_voltage_offset_v, default_v)

    def is_switched(self, switched_s: float | None) -> bool:
        return switched_s is None or (self.periods + 1e-6) * self.period_s < switched_s

    def apply_changes(self, until_s: float) -> None:
        while self.changes and self.changes[-1].time_s <= until_s + 1e-9:
            change = self.changes.pop()
            if isinstance(change, SetpointEvent):
                self.target_v = change.voltage_v or self.target_v
            else:
                self._failures[change.module] += 1 if change.active else -1
                self.sources["failed"] = self._failures > 0
                self.events.append(change)

    @in_python
    def decide(self, preview: Preview | None) -> None:
        self.apply_changes(self.periods * self.period_s)
        voltages_v = self.sources["voltage_v"] + self._voltmeters.errors()
        temperatures_c = self.circuits["temperature_c"] + self._thermometers.errors()
        self.monitor.known["failed"] = self.sources["failed"]
        self.monitor.update(self.counted_a, voltages_v, temperatures_c, self.periods % self._read_every == 0)
        self._now["link_v"], self._now["discharge_a"], self._now["charge_a"] = self._limits()

    @in_python
    def advance(self) -> None:
        sources, control = self.sources, self.scenario.control
        sources["mean_a"] = sources["square_a2"] = sources["peak_a"] = sources["duty"] = 0.0
        flow = self._supply(float(self._now["current_a"]), float(self._now["power_w"]))
        if flow is None:
            raise Halt
        window = (max(control.min_soc - _SOC_TOLERANCE, 0.0), min(control.max_soc + _SOC_TOLERANCE, 1.0))
        heat_w, broken = carry(*self._true, self.period_s, *window)
        overvoltage = flow.link_v > self.scenario.link.max_voltage_v
        self._broken[broken | flow.overcurrent | overvoltage << len(LIMITS)] += 1
        errors = (flow.voltage_error_v**2, flow.current_error_a**2)
        self._sums += (flow.out_w, flow.loss_w + heat_w, *errors, flow.switches)
        self.periods += 1
        time_s = self.periods * self.period_s
        self.series.row[:] = (time_s, flow.link_v, self.target_v, flow.load_a, flow.load_a, *flow.columns)
        self.series.add()
        self._duty_sums += sources["duty"]
        self._unsnapped += 1
        if self._unsnapped >= self.snapshots.every:
            self._snap()

    def estimated_soc(self) -> Floats:
        return self.monitor.circuits["soc"]

    def why_not(self, demand_a: float) -> str:
        control, pack = self.scenario.control, self.layout.packs[0]
        if any(event.active and event.time_s >= (self.periods - 1) * self.period_s for event in self.events):
            return "module failed"
        place = (self.circuits["soc"] - control.min_soc) / (control.max_soc - control.min_soc)
        if 0 < demand_a < self._rated_a(pack["max_discharge_a"]) and place.min() < _END_OF_WINDOW:
            return "empty"
        if 0 < -demand_a < self._rated_a(pack["max_charge_a"]) and place.max() > 1 - _END_OF_WINDOW:
            return "full"
        return "overload"

    def _rated_a(self, pack_a: float) -> float:
        """The most at the terminals, whatever the SoC."""
        return pack_a

    def finish(self) -> tuple[dict[str, Any], list[Chart]]:
        if self._unsnapped:
            self._snap()
        out_w, loss_w, voltage_v2, current_a2, switches = self._sums.tolist()
        periods, sets = max(self.periods, 1), np.arange(len(self._broken))
        figures, charts = self._report()
        return {
            "architecture": self.scenario.architecture,
            "energy_out_wh": out_w * self.period_s / 3600,
            "loss_wh": loss_w * self.period_s / 3600,
            "stored_start_wh": self._stored_wh,
            "stored_end_wh": self._store_wh(),
            "voltage_rms_error_v": math.sqrt(voltage_v2 / periods),
            "current_rms_error_a": math.sqrt(current_a2 / periods),
            "switches_per_module_s": switches / (len(self.sources) * periods * self.period_s),
            "soc_spread": float(np.ptp(self.circuits["soc"])),
            "max_soc_spread": self._most_spread,
            "temperature_spread_c": float(np.ptp(self.circuits["temperature_c"])),
            "limit_violations": int(self._broken[1:].sum()),
            "violations_by_limit": {
                name: int(self._broken[sets >> bit & 1 == 1].sum())
                for bit, name in enumerate((*LIMITS, "link_voltage"))
            },
            "faults": sum(event.active for event in self.events),
            **figures,
        }, charts

    def _store_wh(self) -> float:
        cells, modules = self._true[:2]
        pairs = zip(modules, self.circuits, strict=True)
        return float(sum(m["cells"] * stored_energy_wh(cells[m["cell"]], circuit) for m, circuit in pairs))

    def _snap(self) -> None:
        values = {"state": self._duty_sums / self._unsnapped, "temperature_c": self.circuits["temperature_c"]}
        for prefix, circuits in (("", self.circuits), ("estimated_", self.monitor.circuits)):
            values |= {f"{prefix}soc": circuits["soc"], f"{prefix}soh": circuits["soh"]}
            values[f"{prefix}r0_ohm"] = circuits["r0_ohm"] * self.layout.modules["cells"]
        self._most_spread = max(self._most_spread, float(np.ptp(self.circuits["soc"])))
        self.snapshots.add(self.periods * self.period_s, values)
        self._duty_sums[:] = self._unsnapped = 0


def _timeline(scenario: Scenario, pack: str) -> list[Event | SetpointEvent]:
    """Setpoints, failures and recoveries, the earliest last."""
    changes: list[Event | SetpointEvent] = [SetpointEvent(time_s=0.0, voltage_v=scenario.setpoint.voltage_v)]
    for event in scenario.events:
        if isinstance(event, SetpointEvent):
            changes.append(event)
            continue
        changes.append(Event(event.time_s, event.kind, True, pack, event.module))
        if event.duration_s:
            changes.append(Event(event.time_s + event.duration_s, event.kind, False, pack, event.module))
    return sorted(changes, key=lambda change: change.time_s)[::-1]


def times_ms(samples: int, rate_hz: float) -> Floats:
    return np.linspace(1e3 / rate_hz, 1e3 * samples / rate_hz, samples)


def string_current_a(emf_v: float, resistance_ohm: float, current_a: float, power_w: float) -> float:
    """What a source behind a resistance gives to a current and a power. NaN if it cannot."""
    loaded_v = emf_v - resistance_ohm * current_a
    square = loaded_v**2 - 4 * resistance_ohm * power_w
    return current_a + 2 * power_w / (loaded_v + math.sqrt(square)) if square >= 0 < loaded_v else math.nan
