"""The notes that tell a user which of a site's limits are generic values rather than data-sheet values."""

from ..cells.cell import Cell
from .site import Site

_UNITS = {"a": "A", "v": "V", "c": "°C"}


def assumed_limits(site: Site) -> list[str]:
    """Return a note for each cell in use that takes a limit from its chemistry's defaults."""
    cells = {
        group.cell or pack.cell: site.cell_of(pack, group) for pack in site.packs for group in pack.groups
    }
    return [
        f"cell {name!r} has generic {cell.chemistry} values assumed for "
        f"{', '.join(_with_value(cell, key) for key in cell.assumed_limits)}; give the values from its data "
        "sheet before you control real cells"
        for name, cell in cells.items()
        if cell.assumed_limits
    ]


def _with_value(cell: Cell, key: str) -> str:
    unit = _UNITS.get(key.rpartition("_")[2])
    return f"{key} ({getattr(cell, key):.4g} {unit})" if unit else key
