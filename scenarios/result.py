"""What a run leaves: its summary, its series and its events, and the files that they are saved as."""

import csv
import json
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..models.compiled.kernel import Floats
from ..supervisor.messages import Event
from .results.run_data import Context, RunData
from .results.series import REPORT_COLUMNS, Series, Snapshots
from .results.writing import as_text, prepare_folder, replace_files
from .simulation.system import Chart

if TYPE_CHECKING:
    import pandas as pd
    import plotly.graph_objects as go

_ROWS_AT_ONCE = 500  # in writing, so that a long series is never copied whole
SUMMARY_FORMAT = 1


class Recorded(Protocol):
    """The part of a `System` that outlasts its run."""

    series: Series
    snapshots: Snapshots
    events: list[Event]


class Result:
    """`summary` has the figures of `summary.json`, and `events` the faults that came and went."""

    def __init__(
        self, summary: dict[str, Any], system: Recorded, charts: list[Chart], context: Context | None = None
    ) -> None:
        self.summary, self.events = summary, tuple(system.events)
        self._data = RunData(
            summary, self.events, system.series, system.snapshots, charts, context or Context()
        )

    @cached_property
    def timeseries(self) -> "pd.DataFrame":
        """The link, the load, and each pack's current and target, as they were at the end of a period."""
        import pandas as pd

        names, rows = self._for_users()
        return pd.DataFrame(rows, columns=names)

    @cached_property
    def modules(self) -> "pd.DataFrame":
        """Truth and estimates, a row for each module at each of up to 1200 times."""
        import pandas as pd

        places, (times_s, values) = self._data.snapshots.places, self._data.snapshots.arrays()
        frame = pd.DataFrame(places * len(times_s), columns=["pack", "module"])
        frame.insert(0, "time_s", np.repeat(times_s, len(places)))
        return frame.assign(**{name: array.ravel() for name, array in values.items()})

    def plot(self) -> "go.Figure":
        """The report's plots on one time axis, as a plotly figure."""
        from .report import overview

        return overview(self._data)

    def save(self, folder: str | Path) -> None:
        """Write the three files. Earlier ones are replaced only once all the new ones are complete."""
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
        """The series, without the columns that only the report draws."""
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
