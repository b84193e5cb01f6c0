"""Read a cell's log from a user's file, for `identify` and `estimate`."""

from pathlib import Path
from typing import TYPE_CHECKING

from ...estimators.logs import as_log
from ...models.errors import InputError
from ..tables import TableOptions, read_table

if TYPE_CHECKING:
    import pandas as pd


def read_log(
    path: Path, options: TableOptions, temperature_c: float | None = None
) -> tuple["pd.DataFrame", list[str]]:
    """Return the log and the table reader's notes on it. `temperature_c` overrides any temperature column."""
    table = read_table(path, options)
    notes = list(table.notes)
    if temperature_c is not None and "temperature_c" in table.origins:
        notes.append(
            f"the temperature is {temperature_c:g} degC, as given with --temperature-c, and the column "
            f"{table.origins['temperature_c'].title!r} is ignored"
        )
    for quantity, column in (("current", "current_a"), ("voltage", "voltage_v")):
        if column not in table.frame:
            raise InputError(
                f"{path}: a cell's log needs a {quantity}, and none was found; "
                f"name its column with --column {quantity}=TITLE"
            )
    frame = table.frame.assign(temperature_c=as_log(table.frame, str(path), temperature_c).temperature_c)
    return frame, [f"{path}: {note}" for note in notes]
