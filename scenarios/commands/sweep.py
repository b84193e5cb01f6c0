import json
from collections import Counter
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...models.errors import InputError, MultipackError
from ..definition.overrides import parse_settings
from ._common import (
    CONTROLLER_HELP,
    AsJson,
    OutFolder,
    ScenarioArgument,
    Settings,
    console,
    new_folder,
    print_json,
    progress_bar,
    stdout_kept_for_json,
)
from ._studies import FirstSeed, Scheduler, Workers, leave_interrupted

if TYPE_CHECKING:
    import pandas as pd

_VARY = (
    "Vary a key of the file, or the controller, over a list such as 0.5,1,2 or a range such as 1..20. With "
    "--samples, the values can also be drawn from uniform(LOW,HIGH), loguniform(LOW,HIGH) or "
    "normal(MEAN,SD). Repeat the option for more keys."
)
_MOST_COLUMNS = 6  # the most runs whose figures fit side by side in a terminal
_MOST_LINES = 5  # the most errors, and the most notes, that are printed


def sweep(
    scenario: ScenarioArgument,
    vary: Annotated[list[str] | None, typer.Option(metavar="KEY=V1,V2...", help=_VARY)] = None,
    controller: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"{CONTROLLER_HELP} Repeat the option for several."),
    ] = None,
    samples: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Run each combination N times, each time on a new random plant and with new draws.",
        ),
    ] = None,
    seed: FirstSeed = 0,
    settings: Settings = None,
    out: OutFolder = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Run a scenario many times with different settings.

    Every combination of the varied values is run. This writes results.csv, with a row for each run, and
    report.html to a new folder under ./results, or to --out. A run that fails gets a row with its error.

    To continue an interrupted sweep, run the same command with --out set to its folder.
    """
    from ..studies import batch, combinations
    from ..studies.sweep import sweep

    folder = out or new_folder(f"{scenario.removesuffix('.toml')}-sweep.toml")
    varied, overrides = combinations.parse_vary(vary or ()), parse_settings(settings or ())
    if controller and "controller" in {*varied, *overrides}:
        raise InputError(
            "the controller is given twice; list all controllers "
            "with --controller, and not with --vary or --set"
        )
    if controller:
        varied["controller"] = controller
    with stdout_kept_for_json(as_json), progress_bar(scenario) as progress:
        table = sweep(
            scenario, varied, samples=samples, seed=seed, overrides=overrides,
            out=folder, workers=workers, scheduler=scheduler, progress=progress,
        )  # fmt: skip
    errors = Counter(table["error"])
    finished, left = errors.pop("", 0), errors.pop(batch.INTERRUPTED, 0)
    if not finished and not left:
        raise MultipackError(f"every run failed; the first error was: {next(iter(errors))}")
    if as_json:
        print_json({"runs": len(table), "finished": finished, "failed": errors.total(), "rows": _rows(table)})
    else:
        if finished and len(table) <= _MOST_COLUMNS:
            _print_side_by_side(_rows(table), list(varied))
        console().print(f"{finished:,} of {len(table):,} runs finished.")
        for error, count in errors.most_common(_MOST_LINES):
            console().print(f"- {count:,} failed: {error}", soft_wrap=True)
        for note in list(dict.fromkeys(filter(None, table["notes"])))[:_MOST_LINES]:
            console().print(f"- {note}", soft_wrap=True)
        if finished:
            console().print(
                f"Table: {folder / 'results.csv'}\nReport: {folder / 'report.html'}", soft_wrap=True
            )
    if left:
        leave_interrupted(folder)


def _rows(table: "pd.DataFrame") -> list[dict[str, Any]]:
    """Return a dict of plain values for each run, with None for a missing value."""
    return json.loads(table.to_json(orient="records", double_precision=15) or "[]")


def _print_side_by_side(rows: list[dict[str, Any]], keys: list[str]) -> None:
    """Print a column for each run, with the values of the varied keys above its main figures."""
    from ..results.headlines import headline_rows
    from ._printing import print_table

    settings = [[key, *("none" if row[key] is None else str(row[key]) for row in rows)] for key in keys]
    figures = [[label, *cells] for _, label, cells in headline_rows(rows)]
    print_table([f"run {row['run']}" for row in rows], settings + figures)
