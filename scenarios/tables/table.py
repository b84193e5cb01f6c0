"""The reader's entry points and its result."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...models.errors import InputError, unreadable
from .options import MAX_BYTES, TableOptions

if TYPE_CHECKING:
    import pandas as pd

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as xlsx or CSV",
    b"\x1f\x8b": "compressed; unpack it",
    b"MATLAB": "a MATLAB file; export it as CSV",
    b"PAR1": "a Parquet file; export it as CSV",
    b"%PDF": "a PDF document; export the data as CSV",
}


@dataclass(frozen=True)
class Origin:
    """The title and the unit that a column had in its source."""

    title: str
    unit: str


@dataclass(frozen=True)
class Epoch:
    """When `time_s` is 0: seconds since 1970 on the file's own clock, and how far that is ahead of UTC."""

    clock_s: float
    zone_s: float | None = None


@dataclass(frozen=True)
class Table:
    """A load or a log in canonical columns, positive on discharge.

    `time_s` never falls but may repeat. It and the first that exists of `current_a`, `power_w`, `speed_kmh`
    and `voltage_v` have no gaps; other columns are NaN where the source had no value.
    """

    source: str
    frame: "pd.DataFrame"
    origins: Mapping[str, Origin]
    notes: tuple[str, ...]
    epoch: Epoch | None = None  # of a table with dates

    def describe(self) -> dict[str, Any]:
        """How the table was understood, ready for JSON."""
        columns = {}
        for name, origin in self.origins.items():
            values = self.frame[name].dropna().to_numpy()
            extent = {"min": float(values.min()), "max": float(values.max())}
            columns[name] = {**extent, "source": origin.title, "unit": origin.unit}
        return {"file": self.source, "rows": len(self.frame), "columns": columns, "notes": list(self.notes)}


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
