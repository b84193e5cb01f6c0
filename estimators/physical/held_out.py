"""A fitted cell's error on a drive that it was not fitted to."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...models.cells.cell import Cell
from ..logs import as_log
from ..trace import open_loop_v

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class HeldOut:
    """The errors, and what the drive covered. The trace has the columns of those in a `CellFit`."""

    rms_error_v: float
    worst_error_v: float
    worst_at_soc: float
    soc_range: tuple[float, float]
    c_rate_range: tuple[float, float]  # negative on charge
    temperature_c: float
    trace: "pd.DataFrame"


def held_out_error(cell: Cell, drive: "pd.DataFrame") -> HeldOut:
    """The drive starts rested after a whole charge. The cell runs open loop, and nothing is adjusted."""
    log = as_log(drive, "the held-out drive")
    model_v = open_loop_v(log, cell, soc=1.0, hysteresis=1.0)
    error_v = np.abs(model_v - log.voltage_v)
    rate_c = log.current_a / cell.capacity_ah
    soc = 1 - np.cumsum(rate_c * log.step_s) / 3600
    return HeldOut(
        rms_error_v=float(np.sqrt(np.mean(error_v**2))),
        worst_error_v=float(error_v.max()),
        worst_at_soc=float(soc[error_v.argmax()]),
        soc_range=(float(soc.min()), float(soc.max())),
        c_rate_range=(float(rate_c.min()), float(rate_c.max())),
        temperature_c=float(log.temperature_c.mean()),
        trace=drive.assign(soc=soc, model_voltage_v=model_v).drop(columns="temperature_c"),
    )
