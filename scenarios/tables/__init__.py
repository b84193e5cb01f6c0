"""One reader for loads and logs. pandas is imported only when a table is read.

`text` and `sheets` find the `header` and gather a `grid` of cells. `interpret` turns that into a `table`,
from a `timeline`, the chosen `columns` and, for a meter, its `energy`.
"""

from .options import TableOptions
from .read import read_frame, read_table
from .table import Table

__all__ = ["Table", "TableOptions", "read_frame", "read_table"]
