"""The report of `multipack identify`, which shows a fitted cell and its errors."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...estimators import CellFit
from ...estimators.physical.held_out import HeldOut
from ...estimators.physical.identify import PhysicalFit
from ...models.cells.cell import Cell
from ...models.compiled.kernel import Floats
from . import page
from .lines import Line
from .panel import TIME, Panel
from .style import colour


def fit_html(title: str, fit: CellFit) -> str:
    cell = fit.cell
    fitted = _cell_panels(cell)
    fitted += [panel for name, trace in fit.traces.items() for panel in _trace_panels(name, trace, fit)]
    held_out = (
        _trace_panels("Held-out drive", fit.held_out.trace, fit) if isinstance(fit, PhysicalFit) else []
    )

    def plots(panels: list[Panel]) -> list[str]:
        count = len(fitted) + len(held_out)
        return [page.heading(panel.title) + page.plot(panel.figure(count)) for panel in panels]

    parts = [page.tiles(headlines(cell)), *(page.paragraph(warning, "warning") for warning in fit.warnings)]
    if isinstance(fit, PhysicalFit):
        parts += [
            page.heading("Error on a drive that was not fitted"),
            page.paragraph(
                "The fitted cell is simulated from the current "
                f"alone (open loop), and compared with {fit.source}."
            ),
            page.tiles(held_out_headlines(fit.held_out)),
            *plots(held_out),
            page.heading("What was assumed"),
            *map(page.paragraph, fit.assumptions),
            page.heading("Error on the simulated tests that were fitted"),
        ]
    parts += [
        page.table(
            ("Log", "Error, rms (mV)"), ((name, round(1e3 * v, 1)) for name, v in fit.rms_error_v.items())
        ),
        *plots(fitted),
        page.folded("The cell file", page.verbatim(cell.to_toml())),
    ]
    return page.page(f"Fit of {title}", parts)


def headlines(cell: Cell) -> dict[str, str]:
    return {
        "Chemistry": cell.chemistry,
        "Capacity": f"{cell.capacity_ah:.4g} Ah",
        "R0": f"{1e3 * cell.r0_ohm:.3g} mOhm",
        "RC pairs, in all": f"{1e3 * sum(pair.r_ohm for pair in cell.rc):.3g} mOhm",
        "Hysteresis": f"{1e3 * cell.hysteresis_v:.1f} mV",
    }


def held_out_headlines(held_out: HeldOut) -> dict[str, str]:
    (low_soc, high_soc), (charge_c, discharge_c) = held_out.soc_range, held_out.c_rate_range
    return {
        "Error, rms": f"{1e3 * held_out.rms_error_v:.1f} mV",
        "Worst error": f"{1e3 * held_out.worst_error_v:.0f} mV",
        "SoC at the worst": f"{held_out.worst_at_soc:.2f}",
        "SoC range": f"{high_soc:.2f} to {low_soc:.2f}",
        "Highest discharge": f"{discharge_c:.1f} C",
        "Highest charge": f"{-charge_c:.1f} C",
        "Temperature": f"{held_out.temperature_c:g} °C",
    }


def _trace_panels(name: str, trace: pd.DataFrame, fit: CellFit) -> list[Panel]:
    truth, model = ("physical model", "circuit") if isinstance(fit, PhysicalFit) else ("measured", "model")
    time_s, true_v, model_v = (trace[key].to_numpy() for key in ("time_s", "voltage_v", "model_voltage_v"))
    voltages = {truth: true_v, f"{model}, open loop": model_v}
    errors = {f"{model} minus {truth}": 1e3 * (model_v - true_v)}
    return [
        _panel(f"{name}: voltage", "Voltage (V)", TIME, time_s, voltages),
        _panel(f"{name}: error", "Error (mV)", TIME, time_s, errors),
    ]


def _cell_panels(cell: Cell) -> list[Panel]:
    ocv_v, factor = np.array(cell.ocv.voltage_v), cell.resistance_factor
    voltages = {
        "OCV": ocv_v,
        "after charge": ocv_v + cell.hysteresis_v,
        "after discharge": ocv_v - cell.hysteresis_v,
    }
    resistances = {"R0": 1e3 * cell.r0_ohm * np.array(factor.r0)}
    for pair, curve in zip(cell.rc, factor.rc, strict=True):
        resistances[f"pair of {pair.tau_s:.3g} s"] = 1e3 * pair.r_ohm * np.array(curve)
    return [
        _panel("Voltage at rest", "Voltage (V)", "SoC", np.array(cell.ocv.soc), voltages),
        _panel("Resistances at 25 °C", "Resistance (mΩ)", "Surface SoC", np.array(factor.soc), resistances),
    ]


def _panel(title: str, y_label: str, x_label: str, x: Floats, curves: Mapping[str, Floats]) -> Panel:
    lines = [Line(name, x, y, y, colour(index)) for index, (name, y) in enumerate(curves.items())]
    return Panel(title, y_label, lines, x_label=x_label)
