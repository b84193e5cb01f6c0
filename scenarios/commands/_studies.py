"""The options and messages that `sweep` and `tune` have in common."""

from pathlib import Path
from typing import Annotated, NoReturn

import typer

from ._common import INTERRUPTED, console

FirstSeed = Annotated[
    int,
    typer.Option(
        "--seed", help="The seed of the first simulated plant, and of the study's own random draws."
    ),
]
Workers = Annotated[
    int | None,
    typer.Option(
        "--workers", metavar="N", help="Run in this many local processes. The default is one for each core."
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler",
        metavar="ADDRESS",
        help="Run on a Dask cluster instead, whose scheduler has this address.",
    ),
]


def leave_interrupted(folder: Path) -> NoReturn:
    console(stderr=True).print(
        f"Interrupted. To continue, run the same command again with --out {folder}", soft_wrap=True
    )
    raise typer.Exit(INTERRUPTED)
