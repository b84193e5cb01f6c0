from typing import Annotated

import typer

from ..definition.overrides import parse_settings
from ..results.writing import prepare_folder
from ._common import (
    CONTROLLER_HELP,
    INTERRUPTED,
    AsJson,
    OutFolder,
    ScenarioArgument,
    Settings,
    new_folder,
    print_json,
    progress_bar,
    stdout_kept_for_json,
)


def run(
    scenario: ScenarioArgument,
    controller: Annotated[str, typer.Option(metavar="NAME", help=CONTROLLER_HELP)] = "mpc",
    settings: Settings = None,
    out: OutFolder = None,
    as_json: AsJson = False,
) -> None:
    """Simulate a scenario and write its results.

    This writes report.html, summary.json and timeseries.csv to a new folder under ./results, or to --out.
    Ctrl-C ends the run early and keeps the results so far.
    """
    from ..definition.scenario import Scenario
    from ..runner import prepare
    from ._printing import print_result
    from ._running import run_to_the_end

    opened = Scenario.open(scenario, parse_settings(settings or ()))
    with stdout_kept_for_json(as_json), progress_bar(scenario) as progress:
        loop = prepare(opened, controller)
        folder = prepare_folder(out or new_folder(scenario))
        result = run_to_the_end(loop, progress)
    if result.summary["duration_s"] == 0 and result.summary["end_reason"] == "interrupted":
        raise KeyboardInterrupt  # there are no results yet, so earlier files are left as they are
    result.save(folder)
    if as_json:
        print_json(result.summary)
    else:
        print_result(result.summary["controller"], result, folder)
    if result.summary["end_reason"] == "interrupted":
        raise typer.Exit(INTERRUPTED)
