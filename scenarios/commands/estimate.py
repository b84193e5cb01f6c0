from pathlib import Path
from typing import Annotated

import typer

from ...models.errors import InputError
from ..tables import TableOptions
from ._common import AsJson, console, print_json
from ._tables import table_flags


@table_flags
def estimate(
    log: Annotated[
        Path,
        typer.Argument(metavar="LOG", help="A CSV, TSV or xlsx log of one cell's time, current and voltage."),
    ],
    cell: Annotated[
        Path,
        typer.Option(metavar="FILE", help="The cell file that describes the cell, as written by `identify`."),
    ],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="Write the estimates to this CSV file, such as trace.csv.")
    ],
    options: TableOptions,
    initial_soc: Annotated[
        float | None,
        typer.Option(metavar="X", help="Your guess of the SoC at the start of the log, from 0 to 1."),
    ] = None,
    initial_soc_std: Annotated[
        float | None,
        typer.Option(metavar="X", help="The standard deviation of that guess. The default is 0.25."),
    ] = None,
    soh_std: Annotated[
        float | None,
        typer.Option(
            metavar="X",
            help="The standard deviation of the cell's SoH at the start. "
            "The default is 0.04. Give 0.15 if the cell may have aged.",
        ),
    ] = None,
    temperature_c: Annotated[
        float | None,
        typer.Option(
            metavar="C", help="The cell's temperature in °C. It overrides any temperature in the log."
        ),
    ] = None,
    smooth: Annotated[
        bool,
        typer.Option(
            "--smooth", help="Estimate each row's SoC and SoH from the whole log, including later rows."
        ),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Estimate a cell's SoC and SoH from a log.

    This runs the supervisor's estimators over the log. It writes the state of charge (SoC), the state of
    health (SoH), the resistance and the state of power over time.
    """
    from ...estimators import estimate as run_estimators
    from ...models.cells.cell import Cell
    from ..results.writing import check_outputs, replace_files
    from ._logs import read_log

    check_outputs((out,), (log, cell))
    model = Cell.from_file(cell)
    frame, notes = read_log(log, options, temperature_c)
    try:
        trace = run_estimators(
            frame,
            model,
            initial_soc=initial_soc,
            initial_soc_std=initial_soc_std,
            soh_std=soh_std,
            smooth=smooth,
        )
    except InputError as error:
        raise InputError(f"{log}: {str(error).removeprefix('log: ')}") from None
    rounded = trace.round(6).assign(r0_ohm=trace["r0_ohm"].round(10), time_s=trace["time_s"].round(9))
    replace_files(out.parent, {out.name: lambda path: rounded.to_csv(path, index=False, lineterminator="\n")})

    last = {key: float(trace[key].iloc[-1]) for key in ("soc", "soc_std", "soh", "soh_std", "r0_ohm")}
    if as_json:
        print_json({"trace": str(out), "rows": len(trace), **last, "notes": notes})
        return
    ending = "At the end: SoC {soc:.3f} +- {soc_std:.3f}, SoH {soh:.3f} +- {soh_std:.3f}, R0 {r0_ohm:.3g} Ohm"
    lines = [*(f"- {note}" for note in notes), ending.format(**last), f"Trace: {out}"]
    console().print("\n".join(lines), soft_wrap=True)
