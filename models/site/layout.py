"""A site as flat arrays for the kernels.

Modules are numbered consecutively through all packs, in the order in which the configs list them.
"""

import math

import numpy as np

from ..cells.cell import Cell
from ..cells.circuit import cell_records
from ..compiled.kernel import Floats, Ints, Records, record_type
from .site import Site

MODULE = record_type(
    pack=np.int64,
    cell=np.int64,  # index into `Layout.cells`
    cells=float,  # the number of cells in series
    lowest=np.int8,  # the lowest state: -1 on a full bridge, else 0
)
PACK = record_type(
    start=np.int64,  # the number of the pack's first module
    stop=np.int64,  # one more than the number of its last module
    resistance_ohm=float,  # of the wiring and switches, which remains when every module is bypassed
    inductance_h=float,
    max_discharge_a=float,  # the pack's own rating; the ratings of its inserted cells also apply
    max_charge_a=float,
    capacity_ah=float,  # the capacity of its smallest cell, which defines 1 C for the pack
    step_cells=float,  # the widest gap between two neighbouring levels (see `_widest_gap`)
)
LINK = record_type(
    max_voltage_v=float,
    capacitance_f=float,
    resistance_ohm=float,
    inductance_h=float,
)

# Switches and cables are sized to the cell, so their default resistance is a multiple of its R0.
_SWITCH_PER_R0 = 0.4
_WIRING_PER_R0 = 4.0


class Layout:
    """The record arrays `cells`, `modules`, `packs` and `link` of a site. `link` has a single record."""

    def __init__(self, site: Site) -> None:
        kinds: dict[Cell, int] = {}
        modules: list[tuple[int, int, float, int]] = []
        self.packs: Records = np.zeros(len(site.packs), PACK)
        for index, (pack, record) in enumerate(zip(site.packs, self.packs, strict=True)):
            record["start"] = len(modules)
            cells = [site.cell_of(pack, group) for group in pack.groups]
            for group, cell in zip(pack.groups, cells, strict=True):
                lowest = -1 if (group.bridge or pack.bridge) == "full" else 0
                modules += [(index, kinds.setdefault(cell, len(kinds)), group.cells, lowest)] * group.modules
            record["stop"] = len(modules)

            r0_ohm = min(cell.r0_ohm for cell in cells)
            switch_ohm, wiring_ohm = pack.switch_resistance_ohm, pack.wiring_resistance_ohm
            switch_ohm = _SWITCH_PER_R0 * r0_ohm if switch_ohm is None else switch_ohm
            wiring_ohm = _WIRING_PER_R0 * r0_ohm if wiring_ohm is None else wiring_ohm
            # A half bridge always has one switch in the path, and a full bridge two.
            switches = sum(1 - module[3] for module in modules[record["start"] :])
            switches += {None: 0, "half": 1, "third": 2}[pack.sub_cell]
            record["resistance_ohm"] = max(wiring_ohm + switches * switch_ohm, 1e-9)
            record["inductance_h"] = pack.inductance_h
            record["max_discharge_a"] = min(
                pack.max_discharge_a or math.inf, _highest_rating(cells, "max_discharge_a")
            )
            record["max_charge_a"] = min(
                pack.max_charge_a or math.inf, _highest_rating(cells, "max_charge_a")
            )
            record["capacity_ah"] = min(cell.capacity_ah for cell in cells)
            record["step_cells"] = _widest_gap([int(module[2]) for module in modules[record["start"] :]])

        self.site, self._kinds = site, tuple(kinds)
        self.names = tuple(pack.name for pack in site.packs)
        self.cells: Records = cell_records(list(kinds))
        self.modules: Records = np.array(modules, MODULE)
        self.link: Records = np.array([tuple(getattr(site.link, name) for name in LINK.names or ())], LINK)
        self.slices = tuple(slice(int(pack["start"]), int(pack["stop"])) for pack in self.packs)
        # The mean open-circuit voltage of each module's cell.
        self.nominal_v: Floats = np.array([cell.nominal_voltage_v for cell in kinds])[self.modules["cell"]]
        # Each module's energy, by the data sheet.
        self.rated_wh: Floats = self.modules["cells"] * self.nominal_v * self.of_cell("capacity_ah")

    def of_cell(self, field: str) -> Floats:
        """Return the value of a `CELL` field for each module."""
        return self.cells[field][self.modules["cell"]]

    def pack_sums(self, values: Floats) -> Floats:
        """Sum an array that has an entry for each module over each pack."""
        return np.add.reduceat(values, self.packs["start"])

    def energy_shares(self) -> Floats:
        """Return each pack's fraction of the site's data-sheet energy."""
        energy_wh = self.pack_sums(self.rated_wh)
        return energy_wh / energy_wh.sum()

    def rated_ohm(self, voltage_v: float) -> Floats:
        """Return each pack's data-sheet resistance, with enough modules inserted to make `voltage_v`."""
        cells = self.modules["cells"]
        r0_ohm = np.array([cell.r0_ohm for cell in self._kinds])[self.modules["cell"]]
        inserted = np.minimum(voltage_v / self.pack_sums(cells * self.nominal_v), 1.0)
        return self.packs["resistance_ohm"] + inserted * self.pack_sums(cells * r0_ohm)

    def module_sizes(self) -> Ints:
        """Return each module's voltage as a number of cells, counted in its pack's lowest-voltage cell."""
        lowest_v = np.minimum.reduceat(self.nominal_v, self.packs["start"])[self.modules["pack"]]
        return np.rint(self.modules["cells"] * self.nominal_v / lowest_v).astype(np.int64)

    def split(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Split an array that has an entry for each module into one view for each pack."""
        return tuple([values[part] for part in self.slices])


def _highest_rating(cells: list[Cell], rating: str) -> float:
    return max(getattr(cell, rating) for cell in cells)


def _widest_gap(sizes: list[int]) -> int:
    """Return the widest gap between the levels that modules of these sizes can make, in cells.

    The lowest and the highest quarter of the range are left out, because few levels lie there.
    """
    reachable = 1  # bit n is set if some of the sizes sum to n
    for size in sizes:
        reachable |= reachable << size
    sums = np.flatnonzero(np.frombuffer(f"{reachable:b}".encode(), np.uint8) == ord("1"))
    central = (sums[1:] > sums[-1] / 4) & (sums[:-1] < sums[-1] * 3 / 4)
    return int(np.diff(sums)[central].max())
