"""The reader's entry points. They import the rest of it, and so pandas, only when they are called."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from ...models.errors import InputError, unreadable
from .options import MAX_BYTES, TableOptions
from .table import Table

if TYPE_CHECKING:
    import pandas as pd

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as xlsx or CSV",
    b"\x1f\x8b": "compressed; unpack it",
    b"MATLAB": "a MATLAB file; export it as CSV",
    b"PAR1": "a Parquet file; export it as CSV",
    b"%PDF": "a PDF document; export the data as CSV",
    b"<?xml": "XML; export the data as CSV",
    b"100,NEM1": "in AEMO's NEM12 or NEM13 format; export it with one row for each interval",
}


def read_table(path: str | os.PathLike[str], options: TableOptions | None = None) -> Table:
    """Read a CSV, TSV or xlsx file. Raises `InputError` where it is wrong or ambiguous."""
    from .interpret import interpret
    from .sheets import read_workbook
    from .text import read_text

    path, options = Path(path), options or TableOptions()
    try:
        size = path.stat().st_size
        if not path.is_file():
            raise InputError(f"{path}: not a regular file; give the path of a CSV, TSV or xlsx file")
        if size > MAX_BYTES:
            raise InputError(
                f"{path}: larger than the limit of {MAX_BYTES >> 20} MB; split it or thin it out"
            )
        with path.open("rb") as file:
            start = file.read(8)
        for mark, advice in _OTHER_FORMATS.items():
            if start.startswith(mark):
                raise InputError(f"{path}: the file is {advice}")
        grid = (read_workbook if start.startswith(b"PK\x03\x04") else read_text)(path, options)
    except OSError as error:
        raise unreadable(path, error) from None
    return interpret(grid)


def read_frame(
    frame: "pd.DataFrame", options: TableOptions | None = None, source: str = "DataFrame"
) -> Table:
    """Understand a DataFrame as `read_table` would a file. `source` names it in errors."""
    from .interpret import interpret
    from .sheets import from_frame

    return interpret(from_frame(frame, options or TableOptions(), source))
