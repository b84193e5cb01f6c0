"""What the architectures with a single string have in common, as a `System`.

The modules, their sensors, the judge and the scores are those of a parallel site with one pack. The
architecture takes the place of that pack's switches and link: it works out each module's current.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...models.architectures.source import SOURCE
from ...models.cells.circuit import advance, evaluate, set_step, warm
from ...models.compiled.kernel import Floats, Record, Records, kernel
from ...models.compiled.stage import in_python
from ...models.site.layout import Layout
from ...models.units import HOUR_S
from ...supervisor.architectures.module_tracker import ModuleTracker
from ...supervisor.messages import Event
from ..definition.scenario import Scenario
from ..definition.schedule import SetpointEvent
from ..plant.instruments import Instruments, Meters
from ..plant.judge import close_period, judge_current, judge_instant, judge_module
from ..plant.plant import Parts, Plant
from ..plant.terminals import Halt
from ..results.run_data import Chart
from ..results.series import Series, Snapshots, module_places
from ..simulation.scores import SNAPSHOT, Scores, take_snapshot
from ..simulation.system import Preview, end_reason

VOLTMETER, AMMETER = range(2)  # the places of the link's and the pack's sensors in `Sensors.deviations`


class Flow(NamedTuple):
    """One period at the terminals, as means. On AC, voltage and current are rms values."""

    link_v: float
    load_a: float
    out_w: float
    loss_w: float  # outside the cells
    voltage_error_v: float
    current_error_a: float = 0.0
    switches: float = 0.0
    loading: float = 0.0  # the highest current outside the cells, as a fraction of its rating
    columns: Sequence[float] = ()


class StringSystem(ABC):
    """An architecture adds `_limits` and `_supply`."""

    def __init__(self, scenario: Scenario, periods: int, columns: Sequence[str] = ()) -> None:
        self.scenario, self.layout = scenario, (layout := Layout(scenario))
        self.period_s, self.target_v = scenario.control.period_s, scenario.link.voltage_v
        # With a link voltage given, the plant leaves its pack disabled and its modules at rest.
        truth = scenario.plant.model_copy(update={"link_voltage_v": self.target_v})
        self.plant = plant = Plant(layout, truth, self.target_v)
        self.circuits, self.terminals, self._now = plant.circuits, plant.terminals, plant.terminals.now[0]
        self.sources: Records = np.zeros(len(layout.modules), SOURCE)
        self.sources["emf_v"] = plant.modules["voltage_v"]
        self.sources["resistance_ohm"] = self.circuits["r0_ohm"] * layout.modules["cells"]
        self._instruments = Instruments(plant, truth.sensors, truth.seed)
        self._meters_random = np.random.default_rng([truth.seed, 3])
        self.tracker = ModuleTracker(scenario)
        self.counted_a = np.zeros(len(layout.modules))  # each module's mean current, as it is measured

        name = layout.names[0]
        common = ("time_s", "link_voltage_v", "target_voltage_v", "load_current_a", f"{name}_current_a")
        self.series = Series((*common, *columns), self.period_s, periods, scenario.output.interval_s)
        self.snapshots = Snapshots(module_places(scenario), self.period_s, periods)
        self.events: list[Event] = []
        self.changes = _timeline(scenario, name)
        self._failures = np.zeros(len(layout.modules), int)
        self.periods = 0
        self._scores = Scores.of(plant, self.series.row)
        self._scores.totals["snap_every"] = self.snapshots.every
        self._stored_wh, self._most_spread = plant.all_stored_wh(), float(np.ptp(self.circuits["soc"]))

    @abstractmethod
    def _limits(self) -> tuple[float, float, float]:
        """The link's voltage, and the most that the load may draw and feed, by the present estimates."""

    @abstractmethod
    def _supply(self, current_a: float, power_w: float) -> Flow | None:
        """Supply the load for a period, and fill in `sources` and `counted_a`. None if that is impossible."""

    def _measured_a(self) -> Floats:
        """Each module's mean current in the last period, once the string's report has been read."""
        return self.counted_a

    def _rated_a(self, pack_a: float) -> float:
        """The most current at the terminals, whatever the SoC, if the pack is rated for `pack_a`."""
        return pack_a

    def _report(self) -> tuple[dict[str, Any], list[Chart]]:
        """The architecture's own figures and charts."""
        return {}, []

    def meters(self, kinds: Sequence[int], scale: float = 1.0) -> Meters:
        """More sensors like the link's `VOLTMETER` or the pack's `AMMETER`, with `scale` times the range."""
        sensors, random = self.scenario.plant.sensors.with_preset(), self._meters_random
        noise, offset, gain, step = (values[list(kinds)] for values in sensors.deviations(self.layout))
        return Meters((scale * noise, scale * offset, gain, scale * step), random, random)

    def pack_loading(self, current_a: float) -> float:
        """A current as a fraction of the pack's rating."""
        return abs(current_a) / self.layout.packs["max_discharge_a" if current_a > 0 else "max_charge_a"][0]

    def is_switched(self, switched_s: float | None) -> bool:
        """Whether this period is simulated sample by sample, and not averaged."""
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
        self._instruments.read(self.tracker.raw)
        self.tracker.known["failed"] = self.sources["failed"]
        self.tracker.update(self._measured_a())
        self._now["link_v"], self._now["discharge_a"], self._now["charge_a"] = self._limits()

    @in_python
    def advance(self) -> None:
        sources = self.sources
        sources["mean_a"] = sources["square_a2"] = sources["peak_a"] = sources["duty"] = 0.0
        flow = self._supply(float(self._now["current_a"]), float(self._now["power_w"]))
        if flow is None:
            raise Halt
        link_v, load_a, *scored, columns = flow
        _finish_period(self.plant.parts, self._scores, sources, float(link_v), *map(float, scored))
        self.periods += 1
        time_s = self.periods * self.period_s
        self.series.row[:] = (time_s, link_v, self.target_v, load_a, load_a, *columns)
        self.series.add()
        self._snap_if_due()

    def estimated_soc(self) -> Floats:
        return self.tracker.known["soc"]

    def stop_reason(self, demand_a: float) -> str:
        control, pack = self.scenario.control, self.layout.packs[0]
        if any(event.active and event.time_s >= (self.periods - 1) * self.period_s for event in self.events):
            return "module failed"
        place = (self.circuits["soc"] - control.min_soc) / (control.max_soc - control.min_soc)
        out_a, in_a = self._rated_a(pack["max_discharge_a"]), self._rated_a(pack["max_charge_a"])
        return end_reason(place, demand_a, out_a, in_a)

    def finish(self) -> tuple[dict[str, Any], list[Chart]]:
        self._scores.totals["snap_every"] = 1  # so that the last periods have a snapshot too
        self._snap_if_due()
        plant, judged, (figures, charts) = self.plant, self.plant.judge.figures(), self._report()
        return {
            "architecture": self.scenario.architecture,
            "energy_out_wh": plant.link["energy_out_wh"].item(),
            "loss_wh": plant.link["loss_wh"].item(),
            "stored_start_wh": self._stored_wh,
            "stored_end_wh": plant.all_stored_wh(),
            **self._scores.tracking(self.period_s),
            "soc_spread": float(np.ptp(self.circuits["soc"])),
            "max_soc_spread": self._most_spread,
            "temperature_spread_c": float(np.ptp(self.circuits["temperature_c"])),
            **{key: judged[key] for key in ("limit_violations", "violations_by_limit", "excess_by_limit")},
            "faults": sum(event.active for event in self.events),
            **figures,
        }, charts

    def _snap_if_due(self) -> None:
        take_snapshot.then(self._keep_snapshot)(self.plant.parts, self.tracker.model, self._scores)

    def _keep_snapshot(self) -> None:
        self._most_spread = max(self._most_spread, float(np.ptp(self.circuits["soc"])))
        self.snapshots.add_rows(self.periods * self.period_s, SNAPSHOT, self._scores.snapshot.copy())
        self._scores.totals["snap_every"] = self.snapshots.every


def _timeline(scenario: Scenario, pack: str) -> list[Event | SetpointEvent]:
    """Setpoints, failures and recoveries, with the earliest last."""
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


@kernel
def _finish_period(
    parts: Parts,
    scores: Scores,
    sources: Records,
    link_v: float,
    out_w: float,
    loss_w: float,
    error_v: float,
    error_a: float,
    switches: float,
    loading: float,
) -> None:
    """Advance the modules by the currents in `sources`, then judge and score the period's `Flow`."""
    link, verdict, totals, period_s = parts.state[0], parts.verdicts[0], scores.totals[0], parts.period_s
    verdict.broken = 0
    for j in range(len(sources)):
        cell: Record = parts.cells[parts.modules[j].cell]
        set_step(cell, period_s)
        circuit, true = parts.circuits[j], parts.true[j]
        loss_w += _step_module(cell, parts.modules[j].cells, circuit, true, sources[j], link.sample_s)
        judge_module(cell, circuit, true, verdict, sources[j].peak_a)
        scores.state_sums[j] += sources[j].duty
    judge_current(verdict, loading, 1.0)
    judge_instant(  # with no modules and no packs, this judges the link's voltage alone
        parts.cells, parts.modules[:0], parts.link[0], parts.circuits, parts.true, parts.branches[:0],
        parts.strings, verdict, link_v, period_s,
    )  # fmt: skip
    close_period(verdict, link.time_s)

    link.time_s += period_s
    link.energy_out_wh += out_w * period_s / HOUR_S
    link.loss_wh += loss_w * period_s / HOUR_S
    totals.periods += 1
    totals.unsnapped += 1
    totals.voltage_squares += error_v**2
    totals.voltage_max_error_v = max(totals.voltage_max_error_v, abs(error_v))
    totals.current_squares += error_a**2
    totals.switches += switches


@kernel
def _step_module(
    cell: Record, cells: float, circuit: Record, true: Record, source: Record, sample_s: float
) -> float:
    """Advance one module by a period, and return its heat.

    The plant of parallel packs has a step of its own, for a steady current that is solved against the voltage
    at the step's end. Here the current has ripple, and the power electronics have drawn it from the source as
    it was at the period's start. The heat must follow from that source, or energy would not be conserved.
    """
    ocv_v, start_v = circuit.ocv_v, source.emf_v - source.resistance_ohm * source.mean_a
    given_w = source.emf_v * source.mean_a - source.resistance_ohm * source.square_a2
    start_c = circuit.temperature_c
    advance(cell, circuit, source.mean_a)
    evaluate(cell, circuit)
    heat_w = cells * source.mean_a * (ocv_v + circuit.ocv_v) / 2.0 - given_w
    warm(cell, circuit, heat_w / cells, true.ambient_c, true.cooling)
    evaluate(cell, circuit)
    source.emf_v, source.resistance_ohm = cells * circuit.emf_v, cells * circuit.r0_ohm
    # The voltage sensors are filtered, so they see the mean current and not the ripple.
    true.voltage_v = source.emf_v - source.resistance_ohm * source.mean_a
    true.sampled_v = start_v + (true.voltage_v - start_v) * sample_s / cell.step_s
    true.sampled_c = start_c + (circuit.temperature_c - start_c) * sample_s / cell.step_s
    return heat_w
