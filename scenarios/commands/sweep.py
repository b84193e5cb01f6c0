import json
from collections import Counter
from typing import Annotated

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

_VARY = (
    "A key of the file, or controller, and its values: a list, a range such as 1..20, or with --samples "
    "uniform(LOW,HIGH), loguniform(LOW,HIGH) or normal(MEAN,SD)."
)
_MOST_LINES = 5


def sweep(
    scenario: ScenarioArgument,
    vary: Annotated[list[str] | None, typer.Option(metavar="KEY=V1,V2...", help=_VARY)] = None,
    controller: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help=f"{CONTROLLER_HELP} Repeat it for several.")
    ] = None,
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="Run each combination on N random plants and draws.")
    ] = None,
    seed: FirstSeed = 0,
    settings: Settings = None,
    out: OutFolder = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Run a scenario over a grid or at random, and write results.csv and report.html.

    A run that fails gets a row with its error. After an interruption, the same --out goes on from there.
    """
    from ..studies import batch, points
    from ..studies.sweep import sweep

    folder = out or new_folder(f"{scenario.removesuffix('.toml')}-sweep.toml")
    varied, overrides = points.parse_vary(vary or ()), parse_settings(settings or ())
    if controller and "controller" in {*varied, *overrides}:
        raise InputError("the controller is given twice; list them all with --controller")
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
        raise MultipackError(f"every run failed; the first with: {next(iter(errors))}")
    if as_json:
        rows = json.loads(table.to_json(orient="records", double_precision=15) or "[]")
        print_json({"runs": len(table), "finished": finished, "failed": errors.total(), "rows": rows})
    else:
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
