from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.table import Table

from ..tables import TableOptions, read_table
from ._common import AsJson, console, print_json
from ._tables import table_flags


@table_flags
def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The CSV, TSV or xlsx file to read.")],
    options: TableOptions,
    as_json: AsJson = False,
) -> None:
    """Show how multipack reads a load file or a log.

    This lists the columns that were found, with their units and ranges, and every guess that was made. If a
    guess is wrong, correct it with the options below.
    """
    read = read_table(file, options)
    understood = read.describe()
    if as_json:
        print_json(understood)
        return
    table = Table("column", "min", "max", "read from", "in", box=box.SIMPLE_HEAD)
    for name, column in understood["columns"].items():
        table.add_row(name, f"{column['min']:.7g}", f"{column['max']:.7g}", column["source"], column["unit"])
    size = f"{len(read.frame) - 1} intervals" if read.intervals else f"{len(read.frame)} rows"
    console().print(f"{understood['file']}: {size}", soft_wrap=True)
    console().print(table)
    for note in understood["notes"]:
        console().print(f"- {note}", soft_wrap=True)
