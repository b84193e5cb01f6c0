"""What a run leaves: its summary, its series and its events, and the files that they are saved as."""

import csv
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..models.kernel import Floats
from ..models.site import Site
from ..supervisor.messages import Event
from .loads.peak_shaving import GridDraw
from .series import REPORT_COLUMNS, Series, Snapshots
from .system import Chart
from .writing import as_text, prepare_folder, replace_files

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


@dataclass(frozen=True)
class Context:
    """What a run's report and verdict need beyond its summary and its series."""

    load: Series | None = None  # with `demand.COLUMNS`
    is_power: bool = False  # the load was given as a power
    grid: GridDraw | None = None
    # The limits to draw, by the name of a snapshot's quantity, or "cell_v".
    limits: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    # Two kinds of the summary's notes: how the load was read, and those that need attention.
    load_notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


def limits_of(site: Site) -> dict[str, tuple[float, ...]]:
    """For `Context.limits`."""
    cells = [site.cell_of(pack, group) for pack in site.packs for group in pack.groups]
    return {
        "soc": (site.control.min_soc, site.control.max_soc),
        "cell_v": tuple({value for cell in cells for value in (cell.min_voltage_v, cell.max_voltage_v)}),
        "temperature_c": tuple(
            {c for cell in cells for c in (cell.min_temperature_c, cell.max_temperature_c)}
        ),
    }


class Result:
    """`summary` has the figures of `summary.json`, and `events` the faults that came and went."""

    def __init__(
        self, summary: dict[str, Any], system: Recorded, charts: list[Chart], context: Context | None = None
    ) -> None:
        self.summary, self._context = summary, context or Context()
        self.events = tuple(system.events)
        self._series, self._snapshots, self._charts = system.series, system.snapshots, charts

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

        places, (times_s, values) = self._snapshots.places, self._snapshots.arrays()
        frame = pd.DataFrame(places * len(times_s), columns=["pack", "module"])
        frame.insert(0, "time_s", np.repeat(times_s, len(places)))
        return frame.assign(**{name: array.ravel() for name, array in values.items()})

    def plot(self) -> "go.Figure":
        """The report's plots on one time axis, as a plotly figure."""
        from .report import overview

        return overview(self)

    def save(self, folder: str | Path) -> None:
        """Write the three files. Earlier ones are replaced only once all the new ones are complete."""
        from .report import report_html

        files = {
            "timeseries.csv": self._write_series,
            "report.html": report_html(self),
            "summary.json": json.dumps(self.summary, indent=2) + "\n",
        }
        replace_files(prepare_folder(folder), files)

    def _repr_html_(self) -> str:
        from .report import summary_html

        return summary_html(self)

    def __repr__(self) -> str:
        summary = self.summary
        return f"<Result of {summary['scenario']}: {summary['end_reason']} at {summary['duration_s']:g} s>"

    def _for_users(self, rows: slice = slice(None)) -> tuple[list[str], Floats]:
        """The series, without the columns that only the report draws."""
        kept = [n for n, name in enumerate(self._series.columns) if name not in REPORT_COLUMNS]
        return [self._series.columns[n] for n in kept], self._series.arrays()[0][rows, kept]

    def _write_series(self, path: Path) -> None:
        with path.open("w", encoding="utf-8", newline="") as file:
            names = self._for_users(slice(0))[0]
            csv.writer(file, lineterminator="\n").writerow(map(as_text, names))
            line = ",".join(["%.12g"] * len(names)) + "\n"
            for start in range(0, len(self._series.arrays()[0]), _ROWS_AT_ONCE):
                rows = self._for_users(slice(start, start + _ROWS_AT_ONCE))[1].round(6) + 0.0
                file.write(line * len(rows) % tuple(rows.ravel().tolist()))
