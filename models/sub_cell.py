"""Sub-cell stages ([0202]-[0208]): a capacitor that a pack can put in series, either way round.

Its state t is 1, 0 or -1. It adds t v to the pack's voltage, and C dv/dt = -t i.

    "third"  a supercapacitor in a full bridge, kept at a third of a cell's nominal voltage
    "half"   a flying capacitor on the pack's last module, of one cell, kept at half that cell's voltage.
             With that module's state d, the second pair of switches is d + t, which is 0 or 1. So half a
             cell is made in two ways: by the capacitor alone, or by the cell less the capacitor.
"""

import numpy as np

from .compiled.kernel import Floats, Records, record_type
from .site.layout import Layout
from .site.site import SUB_CELL_PARTS

HALF, THIRD = SUB_CELL_PARTS["half"], SUB_CELL_PARTS["third"]
SUB_CELL = record_type(
    parts=np.int64,  # of a cell: HALF, THIRD, or 0 for a pack with no stage
    last=np.int64,  # the pack's last module
    cell_v=float,  # nominal, of that module's cell
    capacitance_f=float,
)

_FARADS_PER_AH = {HALF: 10.0, THIRD: 100.0}  # the patent's upper figures, for cells of 100 Ah


def sub_cells(layout: Layout) -> Records:
    """A record for each pack."""
    stages = np.zeros(len(layout.packs), SUB_CELL)
    stages["last"] = layout.packs["stop"] - 1
    stages["cell_v"], stages["capacitance_f"] = layout.nominal_v[stages["last"]], np.inf
    for pack, record, stage in zip(layout.site.packs, layout.packs, stages, strict=True):
        if pack.sub_cell:
            stage["parts"] = parts = SUB_CELL_PARTS[pack.sub_cell]
            default_f = max(_FARADS_PER_AH[parts] * record["capacity_ah"], layout.site.least_sub_cell_f(pack))
            stage["capacitance_f"] = pack.sub_cell_capacitance_f or default_f
    return stages


def kept_v(stages: Records, last_v: Floats) -> Floats:
    """The voltage that each capacitor is kept at, given that of each pack's last module."""
    return np.where(stages["parts"] == HALF, last_v / 2, stages["cell_v"] / 3)
