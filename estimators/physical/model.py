"""The interface that `identify` needs from a physical model of a cell."""

from dataclasses import dataclass
from typing import Protocol

from ...models.compiled.kernel import Floats


@dataclass(frozen=True)
class DataSheet:
    """What a parameter set states, as opposed to what the tests find."""

    name: str  # such as Chen2020 or cell.json
    model: str  # such as "PyBaMM's Doyle-Fuller-Newman model"
    nominal_ah: float
    min_voltage_v: float
    max_voltage_v: float
    heat_capacity_j_k: float | None = None
    cooling_w_k: float | None = None
    descriptions: tuple[str, ...] = ()  # texts that may name the cathode's material, most reliable first
    assumptions: tuple[str, ...] = ()


class PhysicalCell(Protocol):
    """One simulated cell in a climate chamber. It keeps its state from each step to the next."""

    sheet: DataSheet

    def step(self, current_a: float, times_s: Floats, temperature_c: float) -> tuple[Floats, Floats]:
        """Apply a constant current, positive on discharge, and return the sampled times and voltages.

        `times_s` counts from the step's start, and does not include that instant. A discharge ends early at
        the lower voltage limit and a charge at the upper limit, with a last sample there. A step that would
        start beyond its limit has no samples.
        """
        ...
