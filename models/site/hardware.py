"""A site's fixed arrays as one object, which kernels can take as one argument."""

from ..compiled.bundle import Bundle
from ..compiled.kernel import Records
from ..sub_cell import sub_cells
from .layout import Layout


class Hardware(Bundle):
    """The arrays of a `Layout`, and a record for each pack's sub-cell stage. Nothing writes to them."""

    cells: Records
    modules: Records
    packs: Records
    link: Records
    sub_cells: Records

    @classmethod
    def of(cls, layout: Layout) -> "Hardware":
        return cls(layout.cells, layout.modules, layout.packs, layout.link, sub_cells(layout))
