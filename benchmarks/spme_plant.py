"""The plant of `spme.py`: parallel packs of SPMe cells, with field sensors, a lagging inverter and a judge.

It shares no physics with multipack's own plant. The link settles at once, so the packs carry the currents at
which they all have the same voltage. The period is 1 s, and is simulated in four steps. Commands act one
period late.
"""

import math
from collections import Counter
from typing import Any

import numpy as np

from multipack.models.compiled.kernel import Floats
from multipack.models.site.layout import Layout
from multipack.scenarios import Scenario
from multipack.scenarios.plant.start import nearest_config
from multipack.supervisor import Decision, Measurement, PackReading
from multipack.supervisor.messages import asked_v, window_v

from .spme_cells import SpmeCells

PERIOD_S, STEPS = 1.0, 4  # the last step begins 0.25 s before the next report: the age of module readings
_STEP_S = PERIOD_S / STEPS
_SETTLED_V = 0.02  # once the packs' voltages agree to this, one more linear step is taken as exact
_MOST_ITERATIONS = 50
_NO_CURRENT_A = 1e-6


class SpmePlant:
    """Call `measure` and `advance` once each period. The scenario gives the layout, the wiring, each module's
    SoC and health, the setpoint and the inverter's lag."""

    def __init__(self, scenario: Scenario, chemistry: str) -> None:
        self.layout = layout = Layout(scenario)
        self._scenario, self.setpoint = scenario, scenario.setpoint.setpoint()
        drawn, _ = scenario.plant.draw(layout)
        self.cells = SpmeCells(chemistry, drawn["soc"], drawn["soh"], _STEP_S)
        self._series, self._owner = layout.modules["cells"].copy(), layout.modules["pack"].copy()
        self._starts, self._wiring_ohm = layout.packs["start"].copy(), layout.packs["resistance_ohm"].copy()
        self._ratings_a = (layout.packs["max_charge_a"].copy(), layout.packs["max_discharge_a"].copy())
        self._window_v, self._energy_shares = window_v(self.setpoint, scenario), layout.energy_shares()

        self._cell_v, _ = self.cells.voltage_v(np.zeros(len(drawn)))
        rested_v, start_v = self._series * self._cell_v, scenario.link.voltage_v
        self.states = np.concatenate([nearest_config(part, start_v) for part in layout.split(rested_v)])
        self.enabled = np.ones(len(layout.packs), bool)
        self.currents_a, self.inverter_a, self.link_v = np.zeros(len(layout.packs)), 0.0, start_v
        self._solve(0.0)
        self._sampled_v, self._late = rested_v, None

        self._sensors = _FieldSensors(layout, scenario.plant.seed)
        self.periods = self._switches = 0
        self._outside_s, self._squares = 0.0, np.zeros(2)
        self._broken: Counter[str] = Counter()

    def measure(self) -> Measurement:
        link_v, currents_a, module_v, module_c = self._sensors.read(
            self.link_v, self.currents_a, self._sampled_v
        )
        packs = [
            PackReading(
                float(current_a), self.states[part].copy(), module_v[part], module_c[part], enabled=on
            )
            for current_a, part, on in zip(currents_a, self.layout.slices, self.enabled.tolist(), strict=True)
        ]
        return Measurement(self.periods * PERIOD_S, link_v, packs)

    def advance(self, decision: Decision, power_w: float) -> None:
        """Run one period. The packs apply the previous command, and the inverter gets the new limits."""
        if self._late:
            self._switches += int(np.abs(self._late[0] - self.states).sum())
            self.states, self.enabled = self._late
        self._late = (np.concatenate(decision.configs), np.array(decision.enabled, bool))

        lag_s, broken = self._scenario.load.lag_s, set[str]()
        closed = -math.expm1(-_STEP_S / lag_s)
        self.inverter_a *= self.enabled.any()
        self._solve(self.inverter_a)
        broken |= self._breaches()
        for _ in range(STEPS):
            demand_a = power_w / max(self.link_v, 1.0) * self.enabled.any()
            target_a = min(max(demand_a, -decision.charge_limit_a), decision.discharge_limit_a)
            gap_a, before_a = self.inverter_a - target_a, self.inverter_a
            self._sampled_v, was_outside = self._series * self._cell_v, self._is_outside()
            # The packs share the step's mean as they would a small change of the load.
            mean_a = self.currents_a + self._shares * (target_a + gap_a * closed * lag_s / _STEP_S - before_a)
            self.cells.advance(self.states * mean_a[self._owner])
            self.inverter_a -= gap_a * closed
            self._solve(self.inverter_a)
            broken |= self._breaches()
            self._outside_s += _STEP_S * (was_outside + self._is_outside()) / 2

        self.periods += 1
        self._broken.update([*broken, "any"] if broken else [])
        # As in a run's summary, load that the targets did not foresee is shared by the packs' energy.
        targets_a = decision.target_currents_a
        errors_a = self.currents_a - targets_a - self._energy_shares * (self.inverter_a - targets_a.sum())
        error_v = self.link_v - asked_v(self.setpoint, self._scenario, self.link_v)
        self._squares += (error_v**2, errors_a @ errors_a / len(errors_a))

    def stored_wh(self, soc: float | None = None) -> float:
        """The energy in all modules, as they are or at one SoC."""
        return float(self._series @ self.cells.stored_wh(self.cells.soc if soc is None else soc))

    def figures(self) -> dict[str, Any]:
        """Return the figures of a run's summary that the goals need."""
        voltage_v, current_a = np.sqrt(self._squares / self.periods).tolist()
        return {
            "switches_per_module_s": self._switches / (len(self.states) * self.periods * PERIOD_S),
            "outside_window_s": self._outside_s,
            "limit_violations": self._broken["any"],
            "violations_by_limit": {
                key: self._broken[key] for key in ("current", "cell_voltage", "link_window")
            },
            "voltage_rms_error_v": voltage_v,
            "current_rms_error_a": current_a,
        }

    def _solve(self, load_a: float) -> None:
        """Newton's method, for the currents that sum to the load and give every pack the link's voltage."""
        on, signed = self.enabled, self.states * self._series
        self.currents_a = self.currents_a * on
        last_gap_v, damping = math.inf, 1.0
        for _ in range(_MOST_ITERATIONS):
            self._cell_v, cell_ohm = self.cells.voltage_v(self.states * self.currents_a[self._owner])
            if not on.any():  # the link keeps its voltage
                self._shares = np.zeros(len(on))
                return
            pack_v = np.add.reduceat(signed * self._cell_v, self._starts) - self._wiring_ohm * self.currents_a
            conductance = on / (np.add.reduceat(np.abs(signed) * cell_ohm, self._starts) + self._wiring_ohm)
            self._shares = conductance / conductance.sum()
            self.link_v = float(self._shares @ pack_v - (load_a - self.currents_a.sum()) / conductance.sum())
            change_a = conductance * (pack_v - self.link_v)
            gap_v = np.abs(on * (pack_v - self.link_v)).max()
            if gap_v < _SETTLED_V:
                self.currents_a = self.currents_a + change_a
                self._cell_v -= cell_ohm * self.states * change_a[self._owner]
                return
            damping = damping / 2 if gap_v >= last_gap_v else min(2 * damping, 1.0)
            self.currents_a, last_gap_v = self.currents_a + damping * change_a, gap_v
        raise ArithmeticError(
            f"no currents solve the circuit after {self.periods} s, with SoC from {self.cells.soc.min():.3f} "
            f"to {self.cells.soc.max():.3f}; a cell may have been driven beyond what the model covers"
        )

    def _is_outside(self) -> bool:
        return not self._window_v[0] <= self.link_v <= self._window_v[1]

    def _breaches(self) -> set[str]:
        """SoC runs between the voltage limits, so a cell beyond empty or full exceeds one of them."""
        through_a, (low_v, high_v) = self.states * self.currents_a[self._owner], self.cells.limits_v
        beyond = np.where(through_a > 0, self._cell_v < low_v, self._cell_v > high_v)
        found = {
            "link_window": self._is_outside(),
            "current": (
                (self.currents_a < -self._ratings_a[0]) | (self.currents_a > self._ratings_a[1])
            ).any(),
            "cell_voltage": (beyond & (np.abs(through_a) > _NO_CURRENT_A)).any(),
        }
        return {name for name, broken in found.items() if broken}


class _FieldSensors:
    """The set of field sensors: gain errors and offsets that are drawn once, noise, and steps."""

    def __init__(self, layout: Layout, seed: int) -> None:
        self._random = random = np.random.default_rng([seed, 1])
        packs = len(layout.packs)
        link_v, module_v = layout.site.link.voltage_v, layout.modules["cells"] * layout.nominal_v
        self._noise = np.concatenate([[1e-4 * link_v], 1e-3 * layout.packs["capacity_ah"], 1e-4 * module_v])
        self._offset = self._noise * random.standard_normal(len(self._noise))
        self._offset[1 : 1 + packs] *= 3
        gain_errors = np.repeat([0.003, 0.005, 0.0005], [1, packs, len(module_v)])
        self._gain = 1 + gain_errors * random.standard_normal(len(self._noise))

    def read(
        self, link_v: float, currents_a: Floats, module_v: Floats
    ) -> tuple[float, Floats, Floats, Floats]:
        values = np.concatenate([[link_v], currents_a, module_v]) * self._gain + self._offset
        values += self._noise * self._random.standard_normal(len(values))
        stepped = values[: 1 + len(currents_a)].round(1)
        module_c = self._random.normal(25.0, 0.1, len(module_v))
        return float(stepped[0]), stepped[1:], values[len(stepped) :], module_c
