import typer

from ..overrides import parse_settings
from ..writing import prepare_folder
from ._common import (
    INTERRUPTED,
    AsJson,
    OutFolder,
    ScenarioArgument,
    Settings,
    print_json,
    print_summaries,
    progress_bar,
)


def compare(
    scenario: ScenarioArgument, settings: Settings = None, out: OutFolder = None, as_json: AsJson = False
) -> None:
    """Run a scenario under each controller, and show them side by side.

    With --out, each run's results go to a folder of the controller's name within it.
    """
    from ..runner import prepare
    from ..scenario import Scenario
    from ._running import run_to_the_end

    opened = Scenario.open(scenario, parse_settings(settings or ()))
    summaries = {}
    interrupted = False
    for controller in opened.controllers:
        with progress_bar(controller) as progress:
            loop = prepare(opened, controller)
            folder = out and prepare_folder(out / controller)
            result = run_to_the_end(loop, progress)
        summaries[controller] = result.summary
        interrupted = result.summary["end_reason"] == "interrupted"
        if folder and (result.summary["duration_s"] or not interrupted):
            result.save(folder)
        if interrupted:
            break
    if as_json:
        print_json(summaries)
    else:
        print_summaries(summaries)
    if interrupted:
        raise typer.Exit(INTERRUPTED)
