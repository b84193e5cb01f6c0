"""The `Table` that the reader returns, and its parts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Origin:
    """The title and the unit that a column had in its source."""

    title: str
    unit: str


@dataclass(frozen=True)
class Epoch:
    """The date and time at which a table's `time_s` is 0.

    `clock_s` is in seconds since 1970 on the file's own clock. `zone_s` is how far that clock is ahead of
    UTC, if known. `changes` lists each change to or from summer time, as its `time_s` and the seconds by
    which the clock was put forward.
    """

    clock_s: float
    zone_s: float | None = None
    changes: tuple[tuple[float, float], ...] = ()

    def later(self, by_s: float) -> "Epoch":
        """Return the same clock, for times that are counted from `by_s` instead of from 0."""
        return Epoch(self.clock_s + by_s, self.zone_s, tuple((at - by_s, size) for at, size in self.changes))

    def time_s(self, since_s: float) -> float:
        """Return the `time_s` at which the clock shows `since_s` more than it did at time 0."""
        return since_s - sum(size_s for at_s, size_s in self.changes if at_s <= since_s)


@dataclass(frozen=True)
class Table:
    """A load or a log in standard columns and units, positive on discharge.

    Attributes:
        source: The file's path, or the name that was given to `read_frame`.
        frame: The data. It has `time_s`, and whichever of `current_a`, `voltage_v`, `power_w`, `speed_kmh`,
            `temperature_c`, `ah` and `frequency_hz` were found. `time_s` never falls, but may repeat. It has
            no gaps, and neither has the first that exists of `current_a`, `power_w`, `speed_kmh` and
            `voltage_v`. Other columns are NaN where the source had no value.
        origins: For each column of `frame`, the `title` and the `unit` that it had in the source.
        notes: What the reader guessed, changed or left out.
        epoch: The date and time at which `time_s` is 0, or None if the source has no dates.
        intervals: If True, each `power_w` is the mean until the next row, and the last row only marks the
            end.
    """

    source: str
    frame: "pd.DataFrame"
    origins: Mapping[str, Origin]
    notes: tuple[str, ...]
    epoch: Epoch | None = None
    intervals: bool = False

    def describe(self) -> dict[str, Any]:
        """Return how the table was read, as `multipack inspect --json` prints it.

        The keys are `file`, `rows`, `columns` and `notes`. Each column has its `min` and `max`, and the title
        (`source`) and the `unit` that it had in the source.
        """
        columns = {}
        for name, origin in self.origins.items():
            values = self.frame[name].dropna().to_numpy()
            extent = {"min": float(values.min()), "max": float(values.max())}
            columns[name] = {**extent, "source": origin.title, "unit": origin.unit}
        return {"file": self.source, "rows": len(self.frame), "columns": columns, "notes": list(self.notes)}
