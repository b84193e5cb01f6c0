from pathlib import Path
from typing import Annotated

import typer

from ..results.writing import check_outputs, prepare_folder
from ._common import AsJson, OutFolder, new_folder, print_json, progress_bar


def report(
    recording: Annotated[
        Path,
        typer.Argument(
            metavar="RECORDING",
            help="A recording from `serve --record`: a file, a folder, or one part from a folder.",
        ),
    ],
    out: OutFolder = None,
    as_json: AsJson = False,
) -> None:
    """Make a report from a recording.

    This writes report.html, summary.json and timeseries.csv, as `run` does for a simulation. They go to a new
    folder under ./results, or to --out.
    """
    from ._printing import print_result
    from ._recorded import result_of

    folder = out or new_folder(recording.resolve().name.partition(".")[0] or "recording")
    check_outputs((folder / name for name in ("report.html", "summary.json", "timeseries.csv")), [recording])
    if out:
        prepare_folder(out)
    with progress_bar(recording.name) as progress:
        result = result_of(recording, progress)
    result.save(folder)
    if as_json:
        print_json(result.summary)
    else:
        print_result(result.summary["scenario"], result, folder)
