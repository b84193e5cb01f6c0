"""Record a run in bounded memory.

A `Series` has rows of values for the site and its packs, and `Snapshots` have values for every module at
longer intervals. When either is full, every second entry is dropped and the interval doubles.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Floats, Ints
from ...models.compiled.stage import stage
from ...models.errors import InputError
from ...models.site.site import Site

# The size limits of a series. The last applies if the user sets output.interval_s.
_MOST_ROWS, _MOST_VALUES, _MOST_ASKED_VALUES = 400_000, 4_000_000, 100_000_000
_MOST_SNAPSHOTS, _MOST_SNAPSHOT_VALUES = 1200, 500_000
_FIRST_SNAPSHOT_S = (0.25, 2.0)  # the shortest and the longest interval to start with
_PERIODS, _ROWS, _STRIDE = range(3)  # the indices in `_Kept.counts`

WINDOW_COLUMNS = ("window_low_v", "window_high_v")
CELL_COLUMNS = ("lowest_cell_v", "highest_cell_v")
# The report draws these columns, but timeseries.csv leaves them out. Step times differ between runs.
REPORT_COLUMNS = (*WINDOW_COLUMNS, *CELL_COLUMNS, "step_time_s")


def pack_columns(site: Site) -> list[str]:
    """Return the names of the columns that a series has for the packs."""
    return [f"{pack.name}_{kind}" for pack in site.packs for kind in ("current_a", "target_a")]


def module_places(site: Site) -> list[tuple[str, int]]:
    """Return each module's pack name and its number within that pack."""
    return [(pack.name, number) for pack in site.packs for number in range(pack.modules)]


class _Kept(Bundle):
    row: Floats  # the values of this period
    counts: Ints
    rows: Floats
    extremes: np.ndarray


class Series:
    """A time series. Fill `row` and call `add`, once each period.

    The lowest and the highest value between two kept rows are stored too, so that a plot loses no peak.
    """

    def __init__(
        self, columns: Sequence[str], period_s: float, periods: int, interval_s: float | None
    ) -> None:
        self.columns = tuple(columns)
        self.row: Floats = np.zeros(len(columns))
        stride = max(round((interval_s or 0) / period_s), 1)
        rows = periods // stride + 1
        if interval_s is None:
            rows = min(rows, _MOST_ROWS, _MOST_VALUES // len(columns))
        elif rows * len(columns) > _MOST_ASKED_VALUES:
            raise InputError(
                f"output.interval_s: {rows} rows would not fit in memory; raise the interval, or leave it out"
            )
        shape = (rows + rows % 2, len(columns))
        self._kept = _Kept(
            self.row, np.array([0, 0, stride]), np.zeros(shape), np.zeros((2, *shape), np.float32)
        )

    def add(self) -> None:
        _add(self._kept)

    def arrays(self) -> tuple[Floats, np.ndarray, np.ndarray]:
        """Return the rows, and each column's lowest and highest value since the previous row."""
        _, counts, rows, extremes = self._kept
        count = counts[_ROWS] + bool(counts[_PERIODS] % counts[_STRIDE])
        return rows[:count], extremes[0, :count], extremes[1, :count]


@stage
def _add(kept: _Kept) -> None:
    row, counts, rows, extremes = kept.row, kept.counts, kept.rows, kept.extremes
    place, fresh = counts[_ROWS], counts[_PERIODS] % counts[_STRIDE] == 0
    for column in range(len(row)):
        value = rows[place, column] = row[column]
        if fresh or not value >= extremes[0, place, column]:
            extremes[0, place, column] = value
        if fresh or not value <= extremes[1, place, column]:
            extremes[1, place, column] = value
    counts[_PERIODS] += 1
    counts[_ROWS] += counts[_PERIODS] % counts[_STRIDE] == 0
    if counts[_ROWS] == len(rows):
        counts[_ROWS], counts[_STRIDE] = len(rows) // 2, 2 * counts[_STRIDE]
        for place in range(len(rows) // 2):
            for column in range(len(row)):
                lowest, highest = extremes[0, 2 * place :, column], extremes[1, 2 * place :, column]
                rows[place, column] = rows[2 * place + 1, column]
                extremes[0, place, column] = np.fmin(lowest[0], lowest[1])
                extremes[1, place, column] = np.fmax(highest[0], highest[1])


class Snapshots:
    """Values for each module, taken every `every` periods. `places` names each module as (pack, number).

    The quantity `state` is the mean since the previous snapshot. It is averaged when snapshots are dropped.
    """

    def __init__(self, places: Sequence[tuple[str, int]], period_s: float, periods: int) -> None:
        self.places = tuple(places)
        # Even a long load starts with close snapshots, because the run may end early.
        quickest_s, slowest_s = _FIRST_SNAPSHOT_S
        wanted_s = min(max(periods * period_s / _MOST_SNAPSHOTS, quickest_s), slowest_s)
        self.every = max(min(math.ceil(wanted_s / period_s - 1e-9), periods // 200), 1)  # in periods
        self._most = 2 * max(min(_MOST_SNAPSHOTS, _MOST_SNAPSHOT_VALUES // len(places)) // 2, 8)
        self._names: tuple[str, ...] = ()
        self._taken: list[tuple[float, Floats]] = []

    def add(self, time_s: float, values: Mapping[str, Floats]) -> None:
        self.add_rows(time_s, tuple(values), np.array(list(values.values()), float))

    def add_rows(self, time_s: float, names: tuple[str, ...], rows: Floats) -> None:
        """Add a snapshot. `rows` has a row for each name and is not copied. The names must never change."""
        self._names = names
        self._taken.append((time_s, rows))
        if len(self._taken) == self._most:
            if "state" in names:
                row = names.index("state")
                for (_, dropped), (_, kept) in zip(self._taken[::2], self._taken[1::2], strict=True):
                    kept[row] = (kept[row] + dropped[row]) / 2
            self._taken = self._taken[1::2]
            self.every *= 2

    def arrays(self) -> tuple[Floats, dict[str, Floats]]:
        """Return the times and, for each quantity, an array with a row per time and a column per module."""
        times_s = np.array([time_s for time_s, _ in self._taken])
        return times_s, {
            name: np.array([rows[n] for _, rows in self._taken]) for n, name in enumerate(self._names)
        }
