"""The reader's result."""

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
    """When `time_s` is 0: seconds since 1970 on the file's own clock, and how far that is ahead of UTC.

    `changes` has each change to or from summer time: its `time_s`, and how far the clock was put forward.
    """

    clock_s: float
    zone_s: float | None = None
    changes: tuple[tuple[float, float], ...] = ()

    def later(self, by_s: float) -> "Epoch":
        """The same clock, for times that are counted from `by_s`."""
        return Epoch(self.clock_s + by_s, self.zone_s, tuple((at - by_s, size) for at, size in self.changes))

    def time_s(self, since_s: float) -> float:
        """The time at which the clock shows `since_s` more than it did at first."""
        return since_s - sum(size_s for at_s, size_s in self.changes if at_s <= since_s)


@dataclass(frozen=True)
class Table:
    """A load or a log in canonical columns, positive on discharge.

    `time_s` never falls but may repeat. It and the first that exists of `current_a`, `power_w`, `speed_kmh`
    and `voltage_v` have no gaps; other columns are NaN where the source had no value.

    With `intervals`, each `power_w` is the mean until the next row, and the last row only marks the end.
    """

    source: str
    frame: "pd.DataFrame"
    origins: Mapping[str, Origin]
    notes: tuple[str, ...]
    epoch: Epoch | None = None  # of a table with dates
    intervals: bool = False

    def describe(self) -> dict[str, Any]:
        """How the table was understood, ready for JSON."""
        columns = {}
        for name, origin in self.origins.items():
            values = self.frame[name].dropna().to_numpy()
            extent = {"min": float(values.min()), "max": float(values.max())}
            columns[name] = {**extent, "source": origin.title, "unit": origin.unit}
        return {"file": self.source, "rows": len(self.frame), "columns": columns, "notes": list(self.notes)}
