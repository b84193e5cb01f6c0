"""The arguments, options and terminal output that several commands use."""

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
    str, typer.Argument(metavar="SCENARIO", help="A scenario file (TOML), or the name of a built-in example.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override a key of the file, such as control.period_s=0.02. The value none removes the key. "
        "Repeat the option for more keys.",
    ),
]
AsJson = Annotated[
    bool, typer.Option("--json", help="Print the result as one JSON object, and nothing else.")
]
OutFolder = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="Write the results to this folder.")
]

CONTROLLER_HELP = (
    "The controller to use: mpc (the supervisor), threshold (a simple rule), fixed (a conventional pack "
    "without switches), soc-only (only with [lifetime]), or your own as FILE.py:CLASS."
)
INTERRUPTED = 130  # the exit status that a shell gives for Ctrl-C


def console(stderr: bool = False) -> Console:
    """Return a console that prints text unchanged, so that a user's names are never taken for markup."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def print_json(value: Mapping[str, Any]) -> None:
    typer.echo(json.dumps(value))


def stdout_kept_for_json(as_json: bool) -> contextlib.AbstractContextManager[Any]:
    """Return a context that, with --json, sends whatever a user's controller prints to standard error."""
    return contextlib.redirect_stdout(sys.stderr) if as_json else contextlib.nullcontext()


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float, float], None]]:
    """Show a progress bar on standard error, if that is a terminal.

    The context gives a function to call with the work done and the total work.
    """
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
    )
    errors = console(stderr=True)
    bar = Progress(*columns, console=errors, transient=True)
    with bar if errors.is_terminal else contextlib.nullcontext():
        task = bar.add_task(f"{label}: starting (the first run compiles for about a minute)", total=None)
        yield lambda done, total: bar.update(task, description=label, completed=done, total=total)


def new_folder(scenario: str) -> Path:
    """Return a path under `results` that is named after the scenario and holds no earlier run."""
    base = Path("results", Path(scenario).stem)
    folder, number = base, 1
    while folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        number += 1
        folder = base.with_name(f"{base.name}-{number}")
    return folder
