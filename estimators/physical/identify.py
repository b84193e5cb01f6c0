"""A cell from a physical model: simulate the tests, fit them as if measured, and check the fit."""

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
    """A fit to simulated tests. `rms_error_v` and `traces` are those of the tests that were fitted."""

    source: str
    held_out: HeldOut
    assumptions: tuple[str, ...]


def identify_pybamm(
    parameters: "str | os.PathLike[str] | Any", *, model: Any = None, chemistry: str | None = None
) -> PhysicalFit:
    """Fit a cell to a PyBaMM parameter set's name, a BPX file's path or a `pybamm.ParameterValues`.

    The result is a `CellFit` that also has `held_out`, the error on a drive that was not fitted, and
    `assumptions`. `model` is an isothermal PyBaMM model, such as one with options; the default is the DFN.
    It needs `pip install 'multipack[pybamm]'`.
    """
    from .pybamm_cell import open_cell

    return identify_physical(open_cell(parameters, model), chemistry)


def identify_physical(
    physical: PhysicalCell,
    chemistry: str | None = None,
    progress: Callable[[float, float], None] = lambda done, total: None,
) -> PhysicalFit:
    """`progress` is told the stages done, and their number."""
    from .cycler import CHARGE_C, DISCHARGE_C, PULSE_TEMPERATURES_C, Cycler

    if chemistry:  # a wrong name is refused before the simulations
        parse(Cell, {"chemistry": chemistry}, "chemistry")
    sheet, cycler, stages = physical.sheet, Cycler(physical), len(PULSE_TEMPERATURES_C) + 3
    progress(0, stages)
    slow, pulses = cycler.slow_test(), {}
    for done, temperature_c in enumerate(PULSE_TEMPERATURES_C, 1):
        progress(done, stages)
        pulses[f"pulse test at {temperature_c:g} °C"] = cycler.pulse_test(temperature_c)
    progress(stages - 2, stages)
    drive = cycler.drive()
    progress(stages - 1, stages)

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
            if warning != NO_HEATING  # the tests are isothermal, and the data sheet gives the heating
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
        f"A parameter set has no ratings. The current limits are the highest currents tested, "
        f"{cell.max_discharge_a:.3g} A on discharge and {cell.max_charge_a:.3g} A on charge. The temperature "
        f"limits and the derating are {cell.chemistry}'s defaults."
    )
    for label, given, value in (
        ("heat capacity", sheet.heat_capacity_j_k, f"{cell.heat_capacity_j_k:.3g} J/K"),
        ("cooling", sheet.cooling_w_k, f"{cell.cooling_w_k:.3g} W/K"),
    ):
        yield (
            f"The {label}, {value}, is the set's."
            if given
            else f"The set gives no {label}, so it is {cell.chemistry}'s default, {value}."
        )
    yield "The OCV is that at 25 °C. Entropic heat and ageing are not taken from the set."
