"""A site as flat arrays for the kernels. Modules are numbered through all packs, in config order."""

import math

import numpy as np

from ..cells.cell import Cell
from ..cells.circuit import cell_records
from ..compiled.kernel import Floats, Ints, Records, record_type
from .site import Site

MODULE = record_type(
    pack=np.int64,
    cell=np.int64,  # index into `Layout.cells`
    cells=float,  # how many in series
    lowest=np.int8,  # the lowest state: -1 on a full bridge, else 0
)
PACK = record_type(
    start=np.int64,
    stop=np.int64,
    resistance_ohm=float,  # wiring and switches: what is left with every module bypassed
    inductance_h=float,
    max_discharge_a=float,  # the pack's own ratings; an inserted module adds its cell's
    max_charge_a=float,
    capacity_ah=float,  # of its smallest cell: the scale of its currents
    step_cells=float,  # the widest gap between the counts of cells that it can make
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
    """Record arrays `cells`, `modules`, `packs` and `link` (one element) for a site."""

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
            record["max_discharge_a"] = min(pack.max_discharge_a or math.inf, _best(cells, "max_discharge_a"))
            record["max_charge_a"] = min(pack.max_charge_a or math.inf, _best(cells, "max_charge_a"))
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
        """A data-sheet value for each module."""
        return self.cells[field][self.modules["cell"]]

    def pack_sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.packs["start"])

    def energy_shares(self) -> Floats:
        """Each pack's share of the site's energy, by the data sheet."""
        energy_wh = self.pack_sums(self.rated_wh)
        return energy_wh / energy_wh.sum()

    def rated_ohm(self, voltage_v: float) -> Floats:
        """Each pack's resistance by the data sheet, with enough of its modules in to make this voltage."""
        cells = self.modules["cells"]
        r0_ohm = np.array([cell.r0_ohm for cell in self._kinds])[self.modules["cell"]]
        inserted = np.minimum(voltage_v / self.pack_sums(cells * self.nominal_v), 1.0)
        return self.packs["resistance_ohm"] + inserted * self.pack_sums(cells * r0_ohm)

    def module_sizes(self) -> Ints:
        """Each module's voltage, as a count of the cells with the lowest voltage in its pack."""
        lowest_v = np.minimum.reduceat(self.nominal_v, self.packs["start"])[self.modules["pack"]]
        return np.rint(self.modules["cells"] * self.nominal_v / lowest_v).astype(np.int64)

    def split(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """One view per pack of an array with an entry per module."""
        return tuple([values[part] for part in self.slices])


def _best(cells: list[Cell], rating: str) -> float:
    return max(getattr(cell, rating) for cell in cells)


def _widest_gap(sizes: list[int]) -> int:
    """Among the sums of these sizes, leaving out the lowest quarter and the highest, where few sums lie."""
    reachable = 1  # bit n is set if some of the sizes sum to n
    for size in sizes:
        reachable |= reachable << size
    sums = np.flatnonzero(np.frombuffer(f"{reachable:b}".encode(), np.uint8) == ord("1"))
    central = (sums[1:] > sums[-1] / 4) & (sums[:-1] < sums[-1] * 3 / 4)
    return int(np.diff(sums)[central].max())
