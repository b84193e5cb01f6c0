"""The reader's entry points. They import the rest of the reader, and pandas, only when they are called."""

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
    """Read a load or a log from a CSV, TSV or xlsx file.

    Args:
        path: The file to read. Its format is found from its contents, not from its name.
        options: Overrides for the reader's guesses, such as which column holds the current.

    Returns:
        The table in standard columns and units, with a note for each guess.

    Raises:
        InputError: The file cannot be read, is ambiguous, or has a bad value. The message says where the
            problem is and how to fix it.
    """
    from .interpret import interpret
    from .sheets import read_workbook
    from .text import read_text

    path, options = Path(path), options or TableOptions()
    try:
        size = path.stat().st_size
        if not path.is_file():
            raise InputError(f"{path}: this is not a regular file; give the path of a CSV, TSV or xlsx file")
        if size > MAX_BYTES:
            raise InputError(
                f"{path}: the file is larger than the limit of {MAX_BYTES >> 20} MB; split it or thin it out"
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
    """Read a load or a log from a DataFrame, in the same way as `read_table` reads a file.

    Args:
        frame: The data. Its index counts as a column if it has a name or holds times.
        options: Overrides for the reader's guesses, such as which column holds the current.
        source: The name of the data in error messages and in `Table.source`.

    Returns:
        The table in standard columns and units, with a note for each guess.

    Raises:
        InputError: The data are ambiguous or have a bad value.
    """
    from .interpret import interpret
    from .sheets import from_frame

    return interpret(from_frame(frame, options or TableOptions(), source))
