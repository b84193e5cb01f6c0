"""The sweep: a grid or Monte Carlo study over any keys of a scenario."""

import contextlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ...models.errors import InputError
from ..controllers import controller_name
from ..report.sweep import sweep_html
from ..results.headlines import flat
from ..results.writing import csv_text, prepare_folder, replace_files
from ..runner import Progress
from .batch import Batches
from .combinations import SEED, combinations
from .job import Job, Outcome, Packer


def sweep(
    scenario: str | Path,
    vary: Mapping[str, Any] | None = None,
    *,
    samples: int | None = None,
    seed: int = 0,
    overrides: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Run a scenario many times, once for every combination of the values in `vary`.

    Ctrl-C returns at once, and the runs that were not finished then have the error "interrupted". The rows
    are the same wherever the runs are made.

    Args:
        scenario: The path of a scenario file, or the name of a built-in example.
        vary: For each dotted key, a list of values or a `scipy.stats` distribution. The key "controller"
            takes a list of controllers, in any form that `run` accepts.
        samples: Run each combination this many times. Each sample has its own `plant.seed` and its own draw
            from each distribution. A distribution needs this argument.
        seed: The `plant.seed` of the first sample, and the seed of the draws.
        overrides: Values that replace the file's in every run, by dotted key.
        out: A folder for `results.csv` and `report.html`. Runs that an earlier sweep finished in this folder
            are not run again.
        workers: The number of local processes. The default is one for each core.
        scheduler: The address of a Dask scheduler, to run on its cluster instead of locally.
        progress: A function that is called with the number of runs done and the total.

    Returns:
        A row for each run, with its number, its settings, its summary without the timings, and an `error`
            that is empty unless the run failed.

    Raises:
        InputError: An argument is not valid, or none of the combinations gives a valid scenario.
    """
    vary, overrides = vary or {}, overrides or {}
    if not isinstance(scenario, str | Path):
        raise InputError(f"a sweep takes a file or an example's name, got {type(scenario).__name__}")
    if both := vary.keys() & overrides.keys():
        raise InputError(f"{min(both)}: this key is both set and varied; choose one")
    settings = combinations(vary, samples, seed, own_seed=SEED in {*vary, *overrides})
    packer = Packer()
    planned = [_plan(packer, scenario, {**overrides, **combination}) for combination in settings]
    jobs = [job for job in planned if isinstance(job, Job)]
    if not jobs and isinstance(planned[0], Outcome):
        raise InputError(planned[0].error)

    folder = None if out is None else prepare_folder(out)
    batches = Batches(folder, workers, scheduler, progress, len(jobs))
    with contextlib.suppress(KeyboardInterrupt), batches:
        batches.run(jobs)
    outcomes = [batches.outcome(job) if isinstance(job, Job) else job for job in planned]
    table = _table(settings, outcomes)
    # With no finished run, keep any earlier files.
    if folder and any(outcome.figures for outcome in outcomes):
        keys = [key for key in settings[0] if key != SEED or key in vary or not vary]
        report = sweep_html(Path(scenario).name, table, keys)
        replace_files(folder, {"results.csv": csv_text(table), "report.html": report})
    return table


def _plan(packer: Packer, scenario: str | Path, overrides: Mapping[str, Any]) -> Job | Outcome:
    try:
        return packer.job(scenario, overrides)
    except InputError as error:
        return Outcome(error=str(error))


def _table(settings: Sequence[Mapping[str, Any]], outcomes: Sequence[Outcome]) -> pd.DataFrame:
    rows = [
        {"run": number}
        | {key: _cell(value) for key, value in (*combination.items(), *flat(outcome.figures))}
        | {"notes": "; ".join(outcome.figures.get("notes", ())), "error": outcome.error}
        for number, (combination, outcome) in enumerate(zip(settings, outcomes, strict=True))
    ]
    last = ["notes", "error"]
    names = dict.fromkeys(name for row in rows for name in row if name not in last)
    return pd.DataFrame({name: _column([row.get(name) for row in rows]) for name in [*names, *last]})


def _column(values: list[Any]) -> pd.Series:
    """Return a column in which counts stay whole numbers, even beside the gaps that failed runs leave."""
    return pd.Series(values, dtype="Int64" if set(map(type, values)) == {int, type(None)} else None)


def _cell(value: Any) -> Any:
    """Turn a list, a table or a controller's class into text, so that rows can be grouped by it."""
    if callable(value):
        return controller_name(value)
    return json.dumps(value, default=str) if isinstance(value, list | tuple | dict) else value
