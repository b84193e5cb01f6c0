"""A fitted cell's error on a drive that it was not fitted to."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...models.cells.cell import Cell
from ...models.units import HOUR_S
from ..logs import as_log
from ..trace import open_loop_v

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class HeldOut:
    """The voltage errors on the held-out drive, and the conditions that the drive covered.

    - `rms_error_v`, `worst_error_v`: the rms and the largest absolute error of the fitted cell's voltage.
    - `worst_at_soc`: the SoC at which the largest error occurs.
    - `soc_range`, `c_rate_range`: the drive's lowest and highest SoC and C-rate (negative on charge).
    - `temperature_c`: the drive's temperature.
    - `trace`: a DataFrame with the same columns as each of `CellFit.traces`.
    """

    rms_error_v: float
    worst_error_v: float
    worst_at_soc: float
    soc_range: tuple[float, float]
    c_rate_range: tuple[float, float]  # negative on charge
    temperature_c: float
    trace: "pd.DataFrame"


def held_out_error(cell: Cell, drive: "pd.DataFrame") -> HeldOut:
    """Run the cell open loop through a drive that starts full and at rest. Nothing is adjusted."""
    log = as_log(drive, "the held-out drive")
    model_v = open_loop_v(log, cell, soc=1.0, hysteresis=1.0)
    error_v = np.abs(model_v - log.voltage_v)
    rate_c = log.current_a / cell.capacity_ah
    soc = 1 - np.cumsum(rate_c * log.step_s) / HOUR_S
    return HeldOut(
        rms_error_v=float(np.sqrt(np.mean(error_v**2))),
        worst_error_v=float(error_v.max()),
        worst_at_soc=float(soc[error_v.argmax()]),
        soc_range=(float(soc.min()), float(soc.max())),
        c_rate_range=(float(rate_c.min()), float(rate_c.max())),
        temperature_c=float(log.temperature_c.mean()),
        trace=drive.assign(soc=soc, model_voltage_v=model_v).drop(columns="temperature_c"),
    )
