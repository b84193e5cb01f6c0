"""The table reader, which reads loads and logs from CSV, TSV and xlsx files and from DataFrames.

Call `read_table` or `read_frame`. Both guess a table's format, columns, units and signs, and return a `Table`
with a note for each guess. `TableOptions` overrides the guesses. pandas is imported only when a table is
read.

The reader works in these steps:

- `text` or `sheets` splits the source into rows, and `header` finds the row of column titles.
- `titles` works out what each title means, and `candidates` lists the columns that may hold each quantity.
- `grid` collects the cells of those columns. (In this package, a cell is a cell of a table.)
- `interpret` builds the `table`, from the `timeline`, the chosen `columns` and, for a meter, its `energy`.
"""

from .options import TableOptions
from .read import read_frame, read_table
from .table import Table

__all__ = ["Table", "TableOptions", "read_frame", "read_table"]
