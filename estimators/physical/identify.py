"""`identify_pybamm`, which simulates tests on a physical model, fits a cell to them and checks the fit."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ...models.cells.cell import Cell
from ...models.schema import parse
from ..fitting.identify import NO_HEATING, POOR_FIT_ADVICE, CellFit, identify
from ..logs import as_log
from .chemistry import choose_chemistry
from .held_out import HeldOut, held_out_error
from .model import DataSheet, PhysicalCell

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class PhysicalFit(CellFit):
    """A `CellFit` to simulated tests. `rms_error_v` and `traces` describe the tests that were fitted.

    - `source`: the names of the parameter set and of the model.
    - `held_out`: the errors on a drive that was not fitted.
    - `assumptions`: sentences on where the values that the tests cannot give came from.
    """

    source: str
    held_out: HeldOut
    assumptions: tuple[str, ...]


def identify_pybamm(
    parameters: "str | os.PathLike[str] | Any", *, model: Any = None, chemistry: str | None = None
) -> PhysicalFit:
    """Fit a cell's equivalent circuit to tests that are simulated in PyBaMM.

    - `parameters`: the name of a PyBaMM parameter set, the path of a BPX file, or a `pybamm.ParameterValues`,
      which is left unchanged.
    - `model`: an isothermal PyBaMM lithium-ion model, for example one with options. The default is the
      Doyle-Fuller-Newman model (DFN).
    - `chemistry`: the chemistry whose defaults supply what the tests cannot. If it is left out, it is chosen
      from the OCV curve and the parameter set's description.

    Returns a `PhysicalFit`. That is a `CellFit` with three more fields: `source` names the parameter set and
    the model, `held_out` has the errors on a drive that was not fitted, and `assumptions` has sentences on
    the values that were assumed.

    It needs `pip install 'multipack[pybamm]'`. Raises `InputError` if the parameters cannot be read or
    simulated.
    """
    from .pybamm_cell import open_cell

    return identify_physical(open_cell(parameters, model), chemistry)


def identify_physical(
    physical: PhysicalCell,
    chemistry: str | None = None,
    progress: Callable[[float, float], None] = lambda done, total: None,
) -> PhysicalFit:
    """Fit a cell to any `PhysicalCell`. `progress` is called with the steps done and their total."""
    from .cycler import CHARGE_C, DISCHARGE_C, PULSE_TEMPERATURES_C, Cycler

    if chemistry:  # Refuse a wrong name before the simulations start.
        parse(Cell, {"chemistry": chemistry}, "chemistry")
    sheet, cycler, steps = physical.sheet, Cycler(physical), len(PULSE_TEMPERATURES_C) + 3
    progress(0, steps)
    slow, pulses = cycler.slow_test(), {}
    for done, temperature_c in enumerate(PULSE_TEMPERATURES_C, 1):
        progress(done, steps)
        pulses[f"pulse test at {temperature_c:g} °C"] = cycler.pulse_test(temperature_c)
    progress(steps - 2, steps)
    drive = cycler.drive()
    progress(steps - 1, steps)

    chosen = []
    if not chemistry:
        chemistry, *chosen = choose_chemistry(_nearest_chemistry(slow), sheet.descriptions)
    fit = identify(pulses, {f"{sheet.name}: slow test": slow}, chemistry=chemistry)
    stated = {
        "min_voltage_v": sheet.min_voltage_v,
        "max_voltage_v": sheet.max_voltage_v,
        "max_discharge_a": DISCHARGE_C * fit.cell.capacity_ah,
        "max_charge_a": CHARGE_C * fit.cell.capacity_ah,
        "heat_capacity_j_k": sheet.heat_capacity_j_k or fit.cell.heat_capacity_j_k,
        "cooling_w_k": sheet.cooling_w_k or fit.cell.cooling_w_k,
    }
    stated = {key: float(f"{value:.5g}") for key, value in stated.items()}
    cell = parse(Cell, fit.cell.model_dump() | stated, sheet.name)
    return PhysicalFit(
        cell,
        fit.rms_error_v,
        fit.traces,
        warnings=tuple(
            warning.replace(POOR_FIT_ADVICE, "the circuit follows this cell only roughly there.")
            for warning in fit.warnings
            # The tests are isothermal, and the parameter set gives the thermal values.
            if warning != NO_HEATING
        ),
        source=f"{sheet.name} in {sheet.model}",
        held_out=held_out_error(cell, drive),
        assumptions=(*chosen, *_assumptions(sheet, cell), *sheet.assumptions),
    )


def _nearest_chemistry(slow: "pd.DataFrame") -> str:
    from ..fitting.assemble import generic_cell
    from ..fitting.slow import read_slow_tests

    return generic_cell(read_slow_tests([as_log(slow, "the slow test")]), None).chemistry


def _assumptions(sheet: DataSheet, cell: Cell) -> Iterator[str]:
    yield (
        f"The capacity is what a slow discharge draws between the set's limits of {sheet.max_voltage_v:g} "
        f"and {sheet.min_voltage_v:g} V. The set's nominal capacity is {sheet.nominal_ah:.4g} Ah."
    )
    yield (
        "A parameter set has no ratings. The current limits are the highest currents tested, "
        f"{cell.max_discharge_a:.3g} A on discharge and {cell.max_charge_a:.3g} A on charge. The "
        f"temperature limits and the derating are the defaults for {cell.chemistry}."
    )
    for label, given, value in (
        ("heat capacity", sheet.heat_capacity_j_k, f"{cell.heat_capacity_j_k:.3g} J/K"),
        ("cooling", sheet.cooling_w_k, f"{cell.cooling_w_k:.3g} W/K"),
    ):
        yield (
            f"The {label}, {value}, comes from the parameter set."
            if given
            else f"The set gives no {label}, so it is {cell.chemistry}'s default, {value}."
        )
    yield "The OCV is the curve at 25 °C. Entropic heat and ageing are not taken from the parameter set."
