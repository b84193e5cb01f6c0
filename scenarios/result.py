"""The result of a run, and the three files that it is saved as."""

import csv
import json
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..models.compiled.kernel import Floats
from ..supervisor.messages import Event
from .results.run_data import Chart, Context, RunData
from .results.series import REPORT_COLUMNS, Series, Snapshots
from .results.writing import as_text, prepare_folder, replace_files

if TYPE_CHECKING:
    import pandas as pd
    import plotly.graph_objects as go

_ROWS_AT_ONCE = 500  # the rows that are written at once, so that a long series is never copied whole
SUMMARY_FORMAT = 1


class Recorded(Protocol):
    """The parts of a `System` that a `Result` keeps after the run."""

    series: Series
    snapshots: Snapshots
    events: list[Event]


class Result:
    """The result of one run, as `run` returns it. A notebook shows it as its main figures and its verdict.

    docs/reference/results.md explains every key and column.

    Attributes:
        summary: The figures of `summary.json`, such as `end_reason` and `limit_violations`.
        events: The faults that began and ended during the run, in the order of time.
    """

    def __init__(
        self, summary: dict[str, Any], system: Recorded, charts: list[Chart], context: Context | None = None
    ) -> None:
        """Collect a finished run. Users get a result from `run`, and do not make one themselves.

        Args:
            summary: The figures of `summary.json`.
            system: The holder of the run's time series, module snapshots and events.
            charts: Further plots for the report.
            context: What the report needs beyond those, such as the limits to draw.
        """
        self.summary, self.events = summary, tuple(system.events)
        self._data = RunData(
            summary, self.events, system.series, system.snapshots, charts, context or Context()
        )

    @cached_property
    def timeseries(self) -> "pd.DataFrame":
        """The rows of `timeseries.csv`: the link's voltage, the load, and each pack's current and target.

        Each row has the values at the end of a period. A long run keeps only every so many periods.
        """
        import pandas as pd

        names, rows = self._for_users()
        return pd.DataFrame(rows, columns=names)

    @cached_property
    def modules(self) -> "pd.DataFrame":
        """The modules' true values and estimates, with a row for each module at each of up to 1200 times.

        The columns `time_s`, `pack` and `module` identify a row.
        """
        import pandas as pd

        places, (times_s, values) = self._data.snapshots.places, self._data.snapshots.arrays()
        frame = pd.DataFrame(places * len(times_s), columns=["pack", "module"])
        frame.insert(0, "time_s", np.repeat(times_s, len(places)))
        return frame.assign(**{name: array.ravel() for name, array in values.items()})

    def plot(self) -> "go.Figure":
        """Return the report's plots as one plotly figure, on a common time axis."""
        from .report import overview

        return overview(self._data)

    def save(self, folder: str | Path) -> None:
        """Write `summary.json`, `timeseries.csv` and `report.html`.

        Earlier files are replaced only when all three new files are complete.

        Args:
            folder: The folder to write to. It is created if necessary.

        Raises:
            InputError: The folder or a file cannot be written.
        """
        from .report import report_html

        files = {
            "timeseries.csv": self._write_series,
            "report.html": report_html(self._data),
            "summary.json": json.dumps(self.summary, indent=2) + "\n",
        }
        replace_files(prepare_folder(folder), files)

    def _repr_html_(self) -> str:
        from .report import summary_html

        return summary_html(self._data)

    def __repr__(self) -> str:
        summary = self.summary
        return f"<Result of {summary['scenario']}: {summary['end_reason']} at {summary['duration_s']:g} s>"

    def _for_users(self, rows: slice = slice(None)) -> tuple[list[str], Floats]:
        """Return the names and the rows of the series, without the columns that only the report uses."""
        kept = [n for n, name in enumerate(self._data.series.columns) if name not in REPORT_COLUMNS]
        return [self._data.series.columns[n] for n in kept], self._data.series.arrays()[0][rows, kept]

    def _write_series(self, path: Path) -> None:
        with path.open("w", encoding="utf-8", newline="") as file:
            names = self._for_users(slice(0))[0]
            csv.writer(file, lineterminator="\n").writerow(map(as_text, names))
            line = ",".join(["%.12g"] * len(names)) + "\n"
            for start in range(0, len(self._data.series.arrays()[0]), _ROWS_AT_ONCE):
                rows = self._for_users(slice(start, start + _ROWS_AT_ONCE))[1].round(6) + 0.0
                file.write(line * len(rows) % tuple(rows.ravel().tolist()))
