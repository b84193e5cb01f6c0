"""The AC battery: switched cells that make a waveform for a load, or follow a grid."""

import math
from typing import Any

import numpy as np

from ...models.architectures.ac import (
    CURRENT_SOURCE,
    GRID,
    IMPEDANCE,
    OPEN,
    PORT,
    average,
    grid_table,
    sample,
    tick,
)
from ...models.compiled.kernel import Floats, Ints, Record, Records, States, kernel
from ...models.errors import InputError
from ...models.units import HOUR_S
from ...supervisor.architectures.ac_master import Master
from ...supervisor.architectures.ac_waveform import control
from ..definition.scenario import Scenario
from ..plant.instruments import measure
from ..results.run_data import Chart
from .harmonics import Distortion
from .single_string import AMMETER, VOLTMETER, Flow, StringSystem, times_ms

_SAMPLES = 100  # of an averaged cycle
_SHOWN_CYCLES = 2
_LONGEST_SYNC_S = 5.0
_VOLTAGE, _CURRENT, _ASKED = range(3)  # rows of a trace
_STRING_A, _STACK_V, _GRID_V = range(3)  # the master's sensors


class AcSystem(StringSystem):
    """Switched for the first `switched_s` seconds, and until the relay has closed; averaged from then on."""

    def __init__(self, scenario: Scenario, periods: int) -> None:
        super().__init__(scenario, periods)
        assert scenario.ac
        self._ac = ac = scenario.ac
        self.master = master = Master(ac, self.layout, self.tracker.known)
        self.states: States = master.states.copy()
        self._steady = ac.waveform == "dc"
        self._frequency_hz = (ac.grid and ac.grid.frequency_hz) or ac.frequency_hz
        self._ticks = round(self.period_s * ac.rate_hz)
        self._table = grid_table(ac.grid.harmonics) if ac.grid else master.shape

        reach_v, peak_v = self.sources["emf_v"].sum(), self.target_v * np.abs(master.shape).max()
        if reach_v < peak_v:
            raise InputError(
                f"{scenario.source}: link.voltage_v: the wave's peak is {peak_v:.4g} V, but at its starting "
                f"SoC the pack makes {reach_v:.4g} V; lower the voltage, or add cells"
            )

        self.port = port = np.zeros(1, PORT)[0]
        port["tick_s"], port["phase_step"] = 1 / ac.rate_hz, self._frequency_hz / ac.rate_hz
        port["path_ohm"], port["inductance_h"] = master.loops["path_ohm"], master.loops["inductance_h"]
        if ac.grid:
            port["grid_v"] = ac.grid.voltage_v or self.target_v
            port["phase"] = np.random.default_rng([scenario.plant.seed, 2]).random()
        self._meters = self.meters([AMMETER, VOLTMETER, VOLTMETER])

        phase = (np.arange(1 if self._steady else _SAMPLES) + 0.5) / _SAMPLES
        lag = math.acos(ac.power_factor) / math.tau
        self._cycle_v = np.array([sample(self._table, at) for at in phase])
        self._cycle_a = np.array([sample(master.shape, at - lag) for at in phase])
        self._trace, self._shown = np.zeros((3, self._ticks)), np.zeros((3, 0))
        self._distortion = {name: Distortion(port["phase_step"]) for name in ("voltage", "current")}
        self._last_duty, self._link_v = np.zeros(len(self.states)), self.target_v
        self._relay_s: float | None = None
        self._discharge_a = self._peak_a = self._through_w = self._path_w = self._standby_w = 0.0

    def _limits(self) -> tuple[float, float, float]:
        self.master.loops["target_v"] = self.target_v
        self._discharge_a, charge_a = self.master.limits_a()
        # The runner limits the active part of the load's current.
        return self._nominal_v, self._discharge_a * self._ac.power_factor, charge_a

    @property
    def _nominal_v(self) -> float:
        if self._steady and abs(self._link_v - self.target_v) < 0.2 * self.target_v:
            return self._link_v  # on DC the voltage is that of a whole number of cells
        return float(self.port["grid_v"]) or self.target_v

    def _rated_a(self, pack_a: float) -> float:
        return 0.9 * pack_a / float(np.abs(self.master.shape).max())

    def stop_reason(self, demand_a: float) -> str:
        return "no synchronism" if self._out_of_step else super().stop_reason(demand_a)

    @property
    def _out_of_step(self) -> bool:
        return (
            bool(self._ac.grid) and self._relay_s is None and self.periods * self.period_s > _LONGEST_SYNC_S
        )

    def _supply(self, current_a: float, power_w: float) -> Flow | None:
        ac, port, sources = self._ac, self.port, self.sources
        active_a = current_a + power_w / self._nominal_v
        rms_a = active_a / ac.power_factor if active_a > 0 else active_a
        self.master.plan(rms_a)
        port["out_w"] = port["loss_w"] = self.counted_a[:] = 0.0
        waiting = ac.grid and self._relay_s is None
        flow = self._switch(rms_a) if waiting or self.is_switched(ac.switched_s) else self._average(rms_a)
        if flow is None or self._out_of_step:
            return None

        # Each slave's electronics run from its own cells, and sleep while the battery is empty and idle.
        own_w = ac.standby_w / ac.slave_modules * ~sources["failed"] * bool(rms_a or self._discharge_a)
        own_a = own_w / sources["emf_v"]
        sources["mean_a"] += own_a
        self.counted_a += own_a
        standby_w, self._link_v = float(own_w.sum()), flow.link_v
        self._through_w += abs(flow.out_w) + flow.loss_w * (flow.out_w > 0)
        self._path_w += flow.loss_w
        self._standby_w += standby_w
        return flow._replace(loss_w=flow.loss_w + standby_w)

    def _average(self, rms_a: float) -> Flow | None:
        master, port, sources = self.master, self.port, self.sources
        rms_v = float(port["grid_v"]) or self.target_v
        served_a = float(master.loops["target_a"])
        if not self._ac.grid:
            if 0 < served_a < rms_a and not self._steady:  # the current limit lowers the voltage
                rms_v *= served_a / rms_a
            else:
                served_a = rms_a
        cycle_a = served_a * (self._cycle_a if rms_a > 0 or self._ac.grid else self._cycle_v)
        travel = average(
            port, sources, master.order[master.usable[master.order]], rms_v * self._cycle_v, cycle_a
        )
        if math.isnan(travel):
            return None
        switches = travel * self._frequency_hz * self.period_s
        if self._steady:
            read_a = self._meters.read(np.array([served_a, rms_v, 0.0]))[_STRING_A]
            self.counted_a[:] = sources["duty"] * read_a
            switches = np.abs(sources["duty"] - self._last_duty).sum()
            self._last_duty = sources["duty"].copy()
        else:  # the sensor's offset cancels between the two half waves, which leaves its gain
            self.counted_a[:] = sources["mean_a"] * self._meters.gains[_STRING_A]
        self._peak_a = max(self._peak_a, float(np.abs(cycle_a).max()))
        error_v = 0.0 if self._ac.grid else rms_v - self.target_v
        return Flow(rms_v, served_a, port["out_w"], port["loss_w"], error_v, served_a - rms_a, switches)

    def _switch(self, rms_a: float) -> Flow | None:
        ac, master, port, sources, trace = self._ac, self.master, self.port, self.sources, self._trace
        if not ac.grid:
            self._connect(rms_a)
        meters = (self._meters.gains, self._meters.errors(self._ticks), self._meters.steps)
        start_s, was_closed, done, switches = self.periods * self.period_s, self._relay_s is not None, 0, 0
        while done < self._ticks:  # stop at each event, so that it takes effect at the right tick
            self.apply_changes(start_s + done / ac.rate_hz)
            master.loops["target_v"] = self.target_v
            next_s = self.changes[-1].time_s - start_s if self.changes else math.inf
            end = max(math.ceil(min(next_s * ac.rate_hz - 1e-6, self._ticks)), done + 1)
            switches += _run(
                *master.arrays, port, sources, self.states, self._table,
                *meters, self.counted_a, trace, done, end,
            )  # fmt: skip
            done = end
        for sums in (sources["mean_a"], sources["square_a2"], sources["duty"], self.counted_a):
            sums /= self._ticks

        volts, amperes, asked = trace
        if ac.grid and not was_closed and port["kind"] == GRID:
            self._relay_s = start_s + float(np.argmax(amperes != 0)) / ac.rate_hz
        rms_v, served_a = _rms(volts), math.copysign(_rms(amperes), rms_a)
        error_v, error_a = (
            (0.0, _rms(amperes - rms_a * asked)) if ac.grid else (_rms(volts - asked), served_a - rms_a)
        )
        if not ac.grid and rms_v < self.target_v / 2 and master.loops["scale"][0] == 1 and self.periods:
            return None
        if not self._steady and (was_closed or not ac.grid):
            self._distortion["voltage"].add(volts, self.target_v)
            self._distortion["current"].add(amperes, rms_a)
        shown = round(_SHOWN_CYCLES / port["phase_step"])
        if rms_a or not self._shown[_CURRENT].any():
            self._shown = np.hstack([self._shown, trace[:, -shown:]])[:, -shown:]
        self._peak_a = max(self._peak_a, peak_a := float(np.abs(amperes).max()))
        loading = self.pack_loading(peak_a if rms_a > 0 else -peak_a)
        out_w, loss_w = port["out_w"] / self._ticks, port["loss_w"] / self._ticks
        return Flow(rms_v, served_a, out_w, loss_w, error_v, error_a, switches, loading)

    def _connect(self, rms_a: float) -> None:
        """Model the load as the impedance that draws `rms_a` at the full voltage. A load that feeds in,
        or is on DC, is a current source instead."""
        port, factor = self.port, self._ac.power_factor
        port["source_a"] = rms_a
        port["kind"] = (
            OPEN if abs(rms_a) < 1e-9 else CURRENT_SOURCE if rms_a < 0 or self._steady else IMPEDANCE
        )
        if port["kind"] == IMPEDANCE:
            port["load_ohm"] = self.target_v / rms_a * factor
            port["load_h"] = (
                self.target_v / rms_a * math.sqrt(1 - factor**2) / (math.tau * self._frequency_hz)
            )

    def _report(self) -> tuple[dict[str, Any], list[Chart]]:
        figures: dict[str, Any] = {"peak_current_a": self._peak_a, "relay_closed_s": self._relay_s}
        through_w, charts = self._through_w, []
        figures["converter_efficiency"] = 1 - self._path_w / through_w if through_w else None
        figures["standby_wh"] = self._standby_w * self.period_s / HOUR_S
        time_ms = times_ms(self._shown.shape[1], self._ac.rate_hz)
        for row, (name, unit) in enumerate((("voltage", "V"), ("current", "A"))):
            figures |= self._distortion[name].figures(name)
            label = f"{name.capitalize()} ({unit})"
            charts.append(
                Chart(f"Waveform of the {name}", "Time (ms)", label, time_ms, {name: self._shown[row]})
            )
            charts += self._distortion[name].charts(name)
        return figures, charts


def _rms(values: Floats) -> float:
    return math.sqrt(values @ values / len(values))


@kernel
def _run(
    loops: Record,
    bus: Record,
    known: Records,
    order: Ints,
    usable: np.ndarray,
    shape: Floats,
    commanded: States,
    port: Record,
    sources: Records,
    states: States,
    table: Floats,
    gains: Floats,
    errors: Floats,
    steps: Floats,
    counted_a: Floats,
    trace: Floats,
    first: int,
    end: int,
) -> int:
    """The closed loop at the control rate. Returns how many cells were switched."""
    switches = 0
    for k in range(first, end):
        for j in range(len(states)):  # the slaves apply what was sent in the last period
            switches += states[j] != commanded[j]
            states[j] = commanded[j]
        if loops.relay:
            port.kind = GRID
        start_a = measure(port.current_a, gains[_STRING_A], errors[k, _STRING_A], steps[_STRING_A])
        stack_v = measure(port.stack_v, gains[_STACK_V], errors[k, _STACK_V], steps[_STACK_V])
        grid_v = port.grid_v * sample(table, port.phase)
        grid_v = measure(grid_v, gains[_GRID_V], errors[k, _GRID_V], steps[_GRID_V])
        control(loops, bus, known, order, usable, shape, commanded, stack_v, start_a, grid_v)

        asked = sample(shape, port.phase + port.phase_step / 2.0)
        trace[_ASKED, k] = asked * (port.kind == GRID if loops.on_grid else loops.target_v)
        trace[_VOLTAGE, k], trace[_CURRENT, k] = tick(port, sources, states, table)
        mean_a = measure(trace[_CURRENT, k], gains[_STRING_A], errors[k, _STRING_A], steps[_STRING_A])
        for j in range(len(states)):
            counted_a[j] += states[j] * mean_a
            if k == first and sources[j].failed:  # its slave reports it, in time for the next command
                usable[j] = False
    return switches
