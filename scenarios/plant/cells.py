"""The single cells within each module, and the bleed resistors that balance them.

The plant simulates one mean cell for each module. Here each cell has its own SoC, capacity and resistance
around that mean. The cells of a module carry the same current, so bypassing cannot balance them, and only
bleeding can. The module's own monitor does that, because it sees each cell's voltage. The supervisor is told
only the lowest and the highest voltage.
"""

from typing import Annotated

import numpy as np
from pydantic import Field, Strict

from ...models.cells.circuit import ocv_at
from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Floats, Records, record_type
from ...models.compiled.stage import stage
from ...models.schema import Fraction, NonNegative, Positive, Section
from ...models.site.layout import Layout
from ...models.units import HOUR_S

_Spread = Annotated[NonNegative, Field(le=0.4)]

# Cells are bled only below this C-rate. Above it, voltages differ as much by resistance as by charge.
_IDLE_C = 0.1
_METER_V = 0.0005  # the standard deviation of the offset of each cell's voltage reading

CELL_IN_MODULE = record_type(soc=float, capacity=float, resistance=float, meter_v=float, voltage_v=float)
BLEEDING = record_type(conductance=float, above_v=float, from_soc=float, bled_wh=float)


class CellsTruth(Section):
    """The `[plant.cells]` table.

    Each spread is the half-width of a uniform draw for each cell, around its module's value. `weak_modules`
    are counted from 0 through all packs. In each of them, one cell has `weak_capacity` times the capacity of
    the others.
    """

    soc_spread: _Spread = 0.01
    capacity_spread: _Spread = 0.01
    resistance_spread: _Spread = 0.05
    # The resistor across each cell. Without it, the cells are not balanced.
    bleed_resistance_ohm: Annotated[Positive, Field(ge=0.1)] | None = None
    bleed_above_v: Positive = 0.005  # a cell is bled if it is this far above the module's lowest cell
    bleed_from_soc: Fraction = 0.5
    weak_modules: tuple[Annotated[int, Strict(), Field(ge=0)], ...] = ()
    weak_capacity: Annotated[Fraction, Field(ge=0.1)] = 0.6


class _Cells(Bundle):
    sheets: Records
    modules: Records
    circuits: Records
    true: Records
    cells: Records
    bleeding: Records  # one record
    step_s: float


class ModuleCells:
    """Simulates the single cells. `cells` holds every cell, module after module.

    `true` is the plant's record of each module, which `step` updates.
    """

    def __init__(
        self, truth: CellsTruth, seed: int, layout: Layout, circuits: Records, true: Records
    ) -> None:
        counts = layout.modules["cells"].astype(int)
        random, self._starts = np.random.default_rng([seed, 9]), np.cumsum(counts) - counts
        draws = random.uniform(-1, 1, (3, counts.sum()))
        draws -= np.repeat(np.add.reduceat(draws, self._starts, axis=1) / counts, counts, axis=1)
        self.cells: Records = np.zeros(counts.sum(), CELL_IN_MODULE)
        self.cells["soc"] = np.clip(np.repeat(circuits["soc"], counts) + truth.soc_spread * draws[0], 0, 1)
        self.cells["capacity"] = 1 + truth.capacity_spread * draws[1]
        for j in set(truth.weak_modules):  # a module's circuit has the mean capacity of its cells
            capacities = self.cells["capacity"][self._starts[j] :][: counts[j]]
            capacities[0] *= truth.weak_capacity
            circuits["soh"][j] *= capacities.mean()
            capacities /= capacities.mean()
        self.cells["resistance"] = 1 + truth.resistance_spread * draws[2]
        self.cells["meter_v"] = _METER_V * random.standard_normal(counts.sum())
        conductance = 1 / truth.bleed_resistance_ohm if truth.bleed_resistance_ohm else 0.0
        self._rule = np.array([(conductance, truth.bleed_above_v, truth.bleed_from_soc, 0.0)], BLEEDING)
        parts = (layout.cells, layout.modules, circuits, true, self.cells, self._rule)
        _step(_Cells(*parts, step_s=0.0))
        self._each_period = _Cells(*parts, step_s=layout.site.control.period_s)

    def step(self) -> None:
        """Move each cell by its module's charge in the last period, bleed the cells, and update the
        module."""
        _step(self._each_period)

    def soc_spreads(self) -> Floats:
        """Return each module's highest cell SoC minus its lowest."""
        soc = self.cells["soc"]
        return np.maximum.reduceat(soc, self._starts) - np.minimum.reduceat(soc, self._starts)

    @property
    def bled_wh(self) -> float:
        return self._rule["bled_wh"].item()


@stage
def _step(parts: _Cells) -> None:
    modules, cells = parts.modules, parts.cells
    rule, step_s, start = parts.bleeding[0], parts.step_s, 0
    for j in range(len(modules)):
        sheet, circuit, own = parts.sheets[modules[j].cell], parts.circuits[j], parts.true[j]
        mine = cells[start : start + int(modules[j].cells)]
        start += len(mine)
        capacity_as = HOUR_S * sheet.capacity_ah * circuit.soh
        moved = circuit.soc - own.cells_soc if step_s > 0.0 else 0.0
        idle = abs(moved) * capacity_as < _IDLE_C * sheet.capacity_ah * step_s
        least_v = np.inf
        for cell in mine:
            least_v = min(least_v, cell.voltage_v + cell.meter_v)
        loaded_v = own.voltage_v / len(mine) - own.bias_v - circuit.ocv_v
        rested_v = circuit.hysteresis_v * circuit.hysteresis

        soc = mean_v = 0.0
        lowest_v, highest_v = np.inf, -np.inf
        for cell in mine:
            cell.soc += moved / cell.capacity
            if (
                idle
                and circuit.soc >= rule.from_soc
                and cell.voltage_v + cell.meter_v > least_v + rule.above_v
            ):
                bled_as = rule.conductance * cell.voltage_v * step_s
                cell.soc -= bled_as / (capacity_as * cell.capacity)
                rule.bled_wh += bled_as * cell.voltage_v / HOUR_S
            ocv_v = ocv_at(sheet, circuit, cell.soc)
            cell.voltage_v = ocv_v + rested_v + cell.resistance * (loaded_v - rested_v)
            soc += cell.soc * cell.capacity / len(mine)
            mean_v += ocv_v / len(mine)
            lowest_v, highest_v = min(lowest_v, cell.voltage_v), max(highest_v, cell.voltage_v)
        circuit.soc = own.cells_soc = soc
        bias_v = mean_v - ocv_at(sheet, circuit, soc)
        own.voltage_v += len(mine) * (bias_v - own.bias_v)
        own.bias_v = bias_v
        own.below_v, own.above_v = mean_v + loaded_v - lowest_v, highest_v - mean_v - loaded_v
