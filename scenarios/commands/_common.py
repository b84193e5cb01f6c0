"""Arguments and output that the commands share."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

ScenarioArgument = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A TOML file, or an example's name.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a key of the file, such as control.period_s=0.02."
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
OutFolder = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="The folder for the results.")]

CONTROLLER_HELP = "mpc, threshold, fixed, soc-only (in a life study), or your own as FILE.py:CLASS."
INTERRUPTED = 130  # the shell's status for Ctrl-C


def console(stderr: bool = False) -> Console:
    """Prints users' text as it is."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def print_json(value: Mapping[str, Any]) -> None:
    typer.echo(json.dumps(value))


def stdout_kept_for_json(as_json: bool) -> contextlib.AbstractContextManager[Any]:
    """Within this, what a user's controller prints goes to standard error."""
    return contextlib.redirect_stdout(sys.stderr) if as_json else contextlib.nullcontext()


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float, float], None]]:
    """A bar on standard error, if that is a terminal. Tell it the work done, and the work in all."""
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
    )
    errors = console(stderr=True)
    with Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as bar:
        task = bar.add_task(f"{label}: starting (the first run compiles for most of a minute)", total=None)
        yield lambda done, total: bar.update(task, description=label, completed=done, total=total)


def new_folder(scenario: str) -> Path:
    """A folder under `results` that holds no earlier run."""
    base = Path("results", Path(scenario).stem)
    folder, number = base, 1
    while folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        number += 1
        folder = base.with_name(f"{base.name}-{number}")
    return folder
