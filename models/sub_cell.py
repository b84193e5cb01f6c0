"""Sub-cell stages, which give a pack voltage steps that are smaller than one cell.

A sub-cell stage is a capacitor that a pack can put in series with either polarity (US 2025/0266693 A1,
paragraphs 202 to 208). Its state t is 1, 0 or -1. With the capacitor at the voltage v, the stage adds t v to
the pack's voltage, and C dv/dt = -t i. There are two kinds:

- "third" is a supercapacitor in a full bridge. It is kept at a third of a cell's nominal voltage.
- "half" is a flying capacitor on the pack's last module, which has one cell. It is kept at half that cell's
  voltage. If the module's state is d, the state of the second pair of switches is d + t, which must be 0 or
  1. Half a cell can therefore be made in two ways: by the capacitor alone, or by the cell minus the
  capacitor.
"""

import numpy as np

from .compiled.kernel import Floats, Records, record_type
from .site.layout import Layout
from .site.site import SUB_CELL_PARTS

HALF, THIRD = SUB_CELL_PARTS["half"], SUB_CELL_PARTS["third"]
SUB_CELL = record_type(
    parts=np.int64,  # the parts into which a cell is divided: HALF, THIRD, or 0 without a sub-cell stage
    last=np.int64,  # the pack's last module
    cell_v=float,  # the nominal voltage of that module's cell
    capacitance_f=float,
)

# The defaults are the patent's upper figures for cells of 100 Ah.
_FARADS_PER_AH = {HALF: 10.0, THIRD: 100.0}


def sub_cells(layout: Layout) -> Records:
    """Return a `SUB_CELL` record for each pack."""
    records = np.zeros(len(layout.packs), SUB_CELL)
    records["last"] = layout.packs["stop"] - 1
    records["cell_v"], records["capacitance_f"] = layout.nominal_v[records["last"]], np.inf
    for pack, record, sub_cell in zip(layout.site.packs, layout.packs, records, strict=True):
        if pack.sub_cell:
            sub_cell["parts"] = parts = SUB_CELL_PARTS[pack.sub_cell]
            default_f = max(_FARADS_PER_AH[parts] * record["capacity_ah"], layout.site.least_sub_cell_f(pack))
            sub_cell["capacitance_f"] = pack.sub_cell_capacitance_f or default_f
    return records


def kept_v(records: Records, last_v: Floats) -> Floats:
    """Return the target voltage of each capacitor, given the voltage of each pack's last module."""
    return np.where(records["parts"] == HALF, last_v / 2, records["cell_v"] / 3)
