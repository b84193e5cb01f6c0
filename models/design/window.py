"""Checking whether a pack's levels can keep the link within an inverter's window at every SoC.

A level of n cells lies within a window from `low` to `high` while the cell voltage is between low / n and
high / n.
"""

from typing import NamedTuple

import numpy as np

from ..cells.cell import Cell
from ..compiled.kernel import Floats

_ROUNDING = 1e-9


class WindowFit(NamedTuple):
    """The levels within the window on full and on empty cells, and the SoC ranges that have no such level."""

    full_levels: list[int]
    empty_levels: list[int]
    gaps_soc: list[tuple[float, float]]


def fit_window(levels: np.ndarray, cell: Cell, low_v: float, high_v: float) -> WindowFit:
    """Compare `levels`, in rising order, with a window. All cells are taken to be equal and at their OCV."""
    levels, soc, ocv_v = levels[levels > 0], np.array(cell.ocv.soc), np.array(cell.ocv.voltage_v)

    def within(cell_v: float) -> list[int]:
        link_v: Floats = levels * cell_v
        return levels[(low_v - _ROUNDING <= link_v) & (link_v <= high_v + _ROUNDING)].tolist()

    # As the cell voltage rises, each level leaves the window at the top and the next lower level takes over.
    ends_v = np.r_[ocv_v[0], high_v / levels[::-1]].clip(ocv_v[0], ocv_v[-1])
    starts_v = np.r_[low_v / levels[::-1], ocv_v[-1]].clip(ocv_v[0], ocv_v[-1])
    gaps = [
        (float(np.interp(end_v, ocv_v, soc)), float(np.interp(start_v, ocv_v, soc)))
        for end_v, start_v in zip(ends_v, starts_v, strict=True)
        if start_v > end_v + _ROUNDING
    ]
    return WindowFit(within(ocv_v[-1]), within(ocv_v[0]), gaps)
