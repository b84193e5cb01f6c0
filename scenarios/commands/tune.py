import json
from typing import Annotated

import typer
from rich import box
from rich.table import Table

from ..definition.overrides import parse_settings
from ._common import AsJson, OutFolder, Settings, console, new_folder, print_json, progress_bar
from ._studies import FirstSeed, Scheduler, Workers, leave_interrupted


def tune(
    scenarios: Annotated[
        list[str],
        typer.Argument(
            metavar="SCENARIO...",
            help="Scenario files (TOML) or names of built-in examples. "
            "One set of settings is tuned for all of them.",
        ),
    ],
    trials: Annotated[
        int, typer.Option(metavar="N", help="The number of trials. Each trial tries one set of settings.")
    ] = 48,
    seeds: Annotated[
        int, typer.Option(metavar="N", help="The number of random plants on which each trial runs.")
    ] = 3,
    seed: FirstSeed = 0,
    settings: Settings = None,
    out: OutFolder = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Search for better controller settings.

    This varies the weights and the horizon in [control], and checks the best trial on random plants that the
    search did not use. It writes control.toml, trials.csv and report.html to a new folder under ./results, or
    to --out.

    To continue an interrupted search, run the same command with --out set to its folder.
    """
    from ..report.tuning import CHECK_HEADER, check_rows
    from ..studies.tune import tune

    folder = out or new_folder(f"{scenarios[0].removesuffix('.toml')}-tune.toml")
    try:
        with progress_bar("tuning") as progress:
            tuning = tune(
                scenarios, trials=trials, seeds=seeds, seed=seed, overrides=parse_settings(settings or ()),
                out=folder, workers=workers, scheduler=scheduler, progress=progress,
            )  # fmt: skip
    except KeyboardInterrupt:
        leave_interrupted(folder)
    if as_json:
        check = json.loads(tuning.check.set_index("objective").to_json(orient="index") or "{}")
        print_json({"verdict": tuning.verdict, "control": tuning.control, "check": check})
        return
    console().print(tuning._sentence)
    table = Table(*CHECK_HEADER, box=box.SIMPLE_HEAD)
    for row in check_rows(tuning.check):
        table.add_row(*row)
    console().print(table if table.rows else "")
    console().print(f"{tuning}\nReport: {folder / 'report.html'}", soft_wrap=True)
