"""Convert one time column to seconds, whether it holds numbers, durations or dates."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...models.errors import InputError
from ...models.units import DAY_S
from .candidates import Candidate
from .clocks import is_short_clock, read_duration, split_date, tidy
from .dates import SERIAL_1970, Dates, read_dates, refuse_unread
from .grid import Grid
from .numbers import MISSING, holds_numbers, read_numbers
from .table import Epoch
from .units import UNITS

_FACTORS = UNITS["time"]


class UnsuitableError(InputError):
    """This column cannot be the time, but another column may be."""


@dataclass(frozen=True)
class Times:
    """One time column, as seconds for each row of the grid. A row without a time has NaN."""

    column: Candidate
    unit: str
    seconds: np.ndarray
    notes: tuple[str, ...] = ()
    epoch: Epoch | None = None
    dates: Dates | None = None


def read_times(grid: Grid, column: Candidate) -> Times:
    """Read a column's times as they are written, in the order of the file."""
    if dates := read_dates(grid, column):
        first_s = float(np.nanmin(dates.seconds))
        seconds, epoch = (dates.seconds - first_s).round(6), Epoch(first_s, dates.zone_s)
        return Times(dates.columns[-1], "date", seconds, dates.notes, epoch, dates)
    text = grid.columns[column.index]
    if not isinstance(text, str) or holds_numbers(text):
        return _from_numbers(grid, column)
    cells = [tidy(cell) for cell in text.split("\n")]
    first = next((cell for cell in cells if cell not in MISSING), cells[0])
    if read_duration(first) is None:
        remedy = f"write seconds, h:mm:ss or ISO dates, or set {grid.options.spell('columns.time', 'TITLE')}"
        raise UnsuitableError(grid.error(cells.index(first), column, f"{first!r} is not a time; {remedy}"))
    return _from_durations(grid, column, cells)


def _calendars(grid: Grid, column: Candidate) -> list[Candidate]:
    """Return the other columns that hold dates, even if the user named this column as the time."""
    return [
        other
        for other in grid.candidates.get("calendar", [])
        if other.index != column.index
        and isinstance(text := grid.columns[other.index], str)
        and split_date(tidy(text[:200].partition("\n")[0]))
    ]


def _unit_by_calendar(grid: Grid, column: Candidate, values: np.ndarray) -> tuple[str, str] | None:
    """Find the unit in which a column keeps pace with a column of dates. Return it with a note, or None."""
    for other in _calendars(grid, column):
        cells = [tidy(cell) for cell in str(grid.columns[other.index]).split("\n", 5000)[:5000]]
        stamps = [(row, stamp) for row, cell in enumerate(cells) if (stamp := split_date(cell))]
        # Within one day, the order of day and month does not matter.
        pairs = np.array(
            [
                (after[1] - before[1], values[row] - values[previous])
                for (previous, before), (row, after) in pairwise(stamps)
                if before[0] == after[0]
            ]
        ).reshape(-1, 2)
        wall_s, counted = np.abs(pairs[~np.isnan(pairs[:, 1])]).sum(axis=0)
        for unit, factor in _FACTORS.items():
            if wall_s >= 2 and 0.5 < counted * factor / wall_s < 2:
                return unit, f"{column.title!r} is in {unit}, as {other.title!r} shows"
    return None


def _from_numbers(grid: Grid, column: Candidate) -> Times:
    values, cell_unit = read_numbers(grid, column, "time")
    # Plain numbers under a title such as "h:min:s" may be seconds, or a spreadsheet's fractions of a day.
    titled = None if ":" in column.meaning.unit_text else column.meaning.unit
    unit = cell_unit or grid.options.units.get("time") or titled
    notes = []
    least = float(np.min(values, initial=np.inf, where=~np.isnan(values)))
    remedy = grid.options.spell("units.time", "UNIT")
    if unit is None:
        epochs = [unit for unit in ("s", "ms", "us", "ns") if 5e8 < least * _FACTORS[unit] < 5e9]
        if column.meaning.unit_text:
            cause = f"{column.meaning.unit_text!r} is not a known unit for plain numbers; set {remedy}"
            raise grid.error(None, column, cause)
        if 1.9e7 < least < 2.2e7 or 1.9e11 < least < 4e11 or 1.9e13 < least < 2.2e13:
            advice = f"write ISO dates or, only if it is no date, set {remedy}"
            cause = f"{least:.0f} may be a date without separators; {advice}"
            raise UnsuitableError(grid.error(None, column, cause))
        if found := _unit_by_calendar(grid, column, values):
            unit, note = found
        elif epochs:
            unit, note = epochs[0], f"{column.title!r} is Unix time in {epochs[0]}"
        elif 30_000 < least < 60_000 and ("dat" in column.title.lower() or median_step(values) < 1e-3):
            unit, note = "d", f"{column.title!r} holds a spreadsheet's serial dates (or set {remedy})"
        elif 30_000 < least < 60_000 and median_step(values) < 1:
            raise grid.error(
                None, column, f"{least:g} may be seconds or a serial date in days (d); set {remedy}"
            )
        else:
            unit, note = "s", f"{column.title!r} has no unit; taken as s (or set {remedy})"
        notes.append(note)
    epoch = None
    if least * _FACTORS[unit] > 5e8:
        values = values - least
        epoch = Epoch((least - SERIAL_1970) * DAY_S) if unit == "d" else Epoch(least * _FACTORS[unit], 0.0)
    seconds = values * _FACTORS[unit]
    # A serial date is accurate only to about a microsecond, so it is rounded to milliseconds.
    return Times(column, unit, seconds.round(3) if unit == "d" else seconds, tuple(notes), epoch)


def median_step(values: np.ndarray) -> float:
    """Return the median step between two different times."""
    steps = np.abs(np.diff(values))
    return float(np.median(steps[steps > 0])) if np.any(steps > 0) else np.inf


def _from_durations(grid: Grid, column: Candidate, cells: list[str]) -> Times:
    def read(short_unit_s: float) -> np.ndarray:
        return np.array([read_duration(cell, short_unit_s) for cell in cells], dtype=np.float64)

    notes = []
    short = [row for row, cell in enumerate(cells) if is_short_clock(cell)]
    unit = grid.options.units.get("time") or column.meaning.unit
    if short and unit not in ("h", "min"):
        found = _unit_by_calendar(grid, column, read(1))
        if found is None:
            hours, minutes = (grid.options.spell("units.time", unit) for unit in ("h", "min"))
            cause = f"{cells[short[-1]]!r} may be h:min or min:s; set {hours} or {minutes}"
            raise grid.error(short[-1], column, cause)
        unit = found[0]
        notes.append(found[1])
    seconds = read(_FACTORS[unit or "h"])
    refuse_unread(grid, column, cells, seconds)
    known = ~np.isnan(seconds)
    steps = np.diff(seconds[known])
    midnight = (steps < 0) & (steps + DAY_S <= 10 * median_step(seconds)) & (steps < -DAY_S / 2)
    if midnight.any() and seconds[known].max() < DAY_S:
        seconds[known] += DAY_S * np.concatenate([[0], np.cumsum(midnight)])
        notes.append(f"{column.title!r} is a time of day that passes midnight")
    return Times(column, "h:min:s", seconds, tuple(notes))
