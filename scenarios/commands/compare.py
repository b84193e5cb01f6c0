import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...models.errors import InputError
from ..definition.overrides import parse_settings
from ..results.writing import prepare_folder, replace_files
from ._common import (
    INTERRUPTED,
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

if TYPE_CHECKING:
    from ..comparison.answer import Comparison
    from ..controllers import ControllerChoice
    from ..definition.scenario import Scenario
    from ..result import Result


def compare(
    scenario: ScenarioArgument,
    controller: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE.py:CLASS",
            help="Add a controller of your own to the comparison. Repeat the option for several.",
        ),
    ] = None,
    settings: Settings = None,
    out: OutFolder = None,
    no_cycle: Annotated[
        bool,
        typer.Option(
            "--no-cycle",
            help="Skip the whole cycle (a charge to full and a "
            "discharge to empty) that measures the usable energy.",
        ),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Show what a site gains over a fixed pack.

    This runs the scenario under the MPC, under a simple threshold rule, and as a fixed pack, which has the
    same cells but no switches. It compares their usable energy and how well they serve the load, and says
    whether the site stays within its limits.

    The report goes to a new folder under ./results, or to --out. Each controller's own results go to a folder
    beside the report.
    """
    from ..comparison.answer import Comparison
    from ..comparison.page import comparison_html
    from ..comparison.runs import controllers_to_compare, suited_to_a_meter, whole_cycle_of
    from ..definition.scenario import Scenario
    from ._printing import print_notes, print_table, print_verdict

    opened, choices = suited_to_a_meter(Scenario.open(scenario, parse_settings(settings or ())))
    comparison, cycle = Comparison(opened, choices), None if no_cycle else whole_cycle_of(opened)
    folder = prepare_folder(out) if out else None
    is_interrupted = False
    try:
        with stdout_kept_for_json(as_json):
            for name, choice in controllers_to_compare(opened, controller or ()).items():
                _add_runs(comparison, name, choice, cycle)
    except KeyboardInterrupt:
        if not comparison.results:
            raise
        is_interrupted = True

    if not (folder or as_json):
        with contextlib.suppress(InputError):  # Still print the table if no folder can be written.
            folder = prepare_folder(new_folder(f"{Path(scenario).stem}-compare.toml"))
    if folder:
        for name, result in comparison.results.items():
            result.save(folder / name)
        replace_files(folder, {"report.html": comparison_html(comparison)})
    if as_json:
        print_json(comparison.summaries())
    else:
        print_table(*comparison.table())
        print_notes(comparison.notes())
        print_verdict(comparison.verdict())
        where = (
            f"Report: {folder / 'report.html'}"
            if folder
            else "No report could be written under ./results; give --out with another folder."
        )
        console().print(where, soft_wrap=True)
    if is_interrupted:
        raise typer.Exit(INTERRUPTED)


def _add_runs(
    comparison: "Comparison", name: str, choice: "ControllerChoice", cycle: "Scenario | None"
) -> None:
    """Run one controller under the scenario's load, and then through the whole cycle.

    After Ctrl-C, this keeps the results so far and raises KeyboardInterrupt.
    """
    result = _run(name, comparison.scenario, choice)
    if result.summary["duration_s"] or result.summary["end_reason"] != "interrupted":
        comparison.results[name] = result
    if result.summary["end_reason"] != "interrupted":
        if "usable_fraction" in result.summary:  # the load is itself a whole cycle
            comparison.cycles[name] = result
        elif cycle:
            result = _run(f"{name}, whole cycle", cycle, choice)
            comparison.cycles[name] = result
    if result.summary["end_reason"] == "interrupted":
        raise KeyboardInterrupt


def _run(label: str, scenario: "Scenario", choice: "ControllerChoice") -> "Result":
    from ..runner import prepare
    from ._running import run_to_the_end

    with progress_bar(label) as progress:
        return run_to_the_end(prepare(scenario, choice), progress)
