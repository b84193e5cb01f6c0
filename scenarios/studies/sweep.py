"""A grid or a Monte Carlo study over any keys of a scenario."""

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
from .job import Job, Outcome, Packer
from .points import SEED, points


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
    """Run a scenario file or an example many times. Returns a row for each run.

    `vary` maps dotted keys to lists of values or to `scipy.stats` distributions, and `controller` to a list
    of what `run` takes. Every combination of the lists is run. With `samples`, each is run that many times,
    each time with a draw from the distributions and a `plant.seed` of its own, counted from `seed`.

    A row has the run's number, its settings, its summary without the timings, and an `error`, which is
    empty unless the run failed. Ctrl-C returns at once, with "interrupted" for the runs still to do.

    The folder `out` gets `results.csv` and `report.html`. Runs that were finished there are not run again.
    The work is done by so many local `workers`, by default one for each core, or by the Dask cluster
    whose `scheduler` has that address. The rows are the same wherever they are made.
    """
    vary, overrides = vary or {}, overrides or {}
    if not isinstance(scenario, str | Path):
        raise InputError(f"a sweep takes a file or an example's name, got {type(scenario).__name__}")
    if both := vary.keys() & overrides.keys():
        raise InputError(f"{min(both)}: it is both set and varied; choose one")
    settings = points(vary, samples, seed, own_seed=SEED in {*vary, *overrides})
    packer = Packer()
    planned = [_plan(packer, scenario, {**overrides, **point}) for point in settings]
    jobs = [job for job in planned if isinstance(job, Job)]
    if not jobs and isinstance(planned[0], Outcome):
        raise InputError(planned[0].error)

    folder = None if out is None else prepare_folder(out)
    batches = Batches(folder, workers, scheduler, progress, len(jobs))
    with contextlib.suppress(KeyboardInterrupt), batches:
        batches.run(jobs)
    outcomes = [batches.outcome(job) if isinstance(job, Job) else job for job in planned]
    table = _table(settings, outcomes)
    if folder and any(outcome.figures for outcome in outcomes):  # or there is nothing to replace others with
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
        | {key: _cell(value) for key, value in (*point.items(), *flat(outcome.figures))}
        | {"notes": "; ".join(outcome.figures.get("notes", ())), "error": outcome.error}
        for number, (point, outcome) in enumerate(zip(settings, outcomes, strict=True))
    ]
    last = ["notes", "error"]
    names = dict.fromkeys(name for row in rows for name in row if name not in last)
    return pd.DataFrame({name: _column([row.get(name) for row in rows]) for name in [*names, *last]})


def _column(values: list[Any]) -> pd.Series:
    """Counts stay whole numbers beside the gap that a failed run leaves."""
    return pd.Series(values, dtype="Int64" if set(map(type, values)) == {int, type(None)} else None)


def _cell(value: Any) -> Any:
    """A list, a table or a controller's class becomes text, so that rows can be grouped by it."""
    if callable(value):
        return controller_name(value)
    return json.dumps(value, default=str) if isinstance(value, list | tuple | dict) else value
