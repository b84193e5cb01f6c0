"""Read dates with their times of day, whether they are in one column or spread over several."""

import re
from dataclasses import dataclass

import numpy as np

from ...models.units import DAY_S, HOUR_S
from .candidates import Candidate
from .clocks import read_day, read_duration, read_zone, split_date, tidy
from .grid import Grid
from .numbers import MISSING, holds_numbers, read_numbers
from .titles import WEAK, role, words_of

SERIAL_1970 = 25569  # 1 January 1970, as a spreadsheet's serial date
_SAMPLE_CELLS = 50
_RANGE = re.compile(r"(.*\d:\d\d) ?(?:-|\u2013|to|bis) ?((?:\S+ )?\d\d?:\d\d(?::\d\d)?)")


@dataclass(frozen=True)
class Dates:
    """The dates of all rows.

    `seconds` count from 1970 on the clock of the earliest row. That clock is `zone_s` ahead of UTC, if this
    is known. `edge` is as in `Meaning`. `counts_hours` says that the times of day run up to 24:00 and do not
    start at 0:00. `midnight_last` says that the latest row is at midnight on its own clock.
    """

    seconds: np.ndarray
    zone_s: float | None
    columns: tuple[Candidate, ...]
    edge: str | None
    counts_hours: bool
    midnight_last: bool
    notes: tuple[str, ...]


def read_dates(grid: Grid, column: Candidate) -> Dates | None:
    """Return the dates that a column holds or is a part of, or None if there are none."""
    kind, notes = kind_of(grid, column), []
    if kind is None:
        return None
    day, clock = column, None
    if kind in ("clock", "hour"):
        elapsed = column.meaning.rank == 0 and not column.named
        day, clock = None if elapsed else _beside(grid, column, "day"), column
        if day is None:
            return None
    cells, is_range = _without_ends(_day_cells(grid, day, notes))
    if kind == "day":
        clock = _beside(grid, column, "clock") or _beside(grid, column, "hour")
        if clock and clock.meaning.rank >= WEAK and len(set(cells)) == len(cells):
            clock = None  # With one row a day, this column is something else, such as the time of the peak.
    if clock:
        clocks, is_range = _without_ends(_clock_cells(grid, clock))
        days = (re.sub(r"[ t]00:00(:00)?$", "", cell) for cell in cells)
        cells = [f"{a} {b}" if a and b else "" for a, b in zip(days, clocks, strict=True)]
        notes.append(f"dates are from {day.title!r}, and times of day from {clock.title!r}")
    days_s, clock_s = _read_cells(grid, day, cells, notes)
    if clock:
        # Some files follow 23:45 with 0:00 under the same date, because the date is that of the interval's
        # start.
        closing = (clock_s[2:] == 0) & (days_s[2:] == days_s[:-2]) & (clock_s[1:-1] > clock_s[:-2])
        clock_s[2:][closing & (clock_s[1:-1] >= DAY_S - HOUR_S)] = DAY_S
    seconds = days_s + clock_s
    zone_s = read_zone(cells[int(np.nanargmin(seconds))])
    counts_hours = zone_s is None and bool(np.nanmin(clock_s) > 0 and np.nanmax(clock_s) >= DAY_S)
    if zone_s is None and "utc" in words_of((clock or day).title)[-1:]:
        zone_s = 0.0
    edge = "start" if is_range else (clock or day).meaning.edge or ("end" if counts_hours else None)
    columns = (day, clock) if clock else (day,)
    last = int(np.nanargmax(seconds))
    midnight = bool((clock_s[last] + (read_zone(cells[last]) or 0)) % DAY_S == 0)
    return Dates(seconds + (zone_s or 0), zone_s, columns, edge, counts_hours, midnight, tuple(notes))


def kind_of(grid: Grid, column: Candidate) -> str | None:
    """Classify a column as a "stamp" (date and time), a "day", a "clock", an "hour" (a number), or None."""
    text = grid.columns[column.index]
    sample = text[:4000].split("\n")[:_SAMPLE_CELLS] if isinstance(text, str) else []
    cells = _without_ends([cell for cell in map(tidy, sample) if cell not in MISSING])[0]
    if isinstance(text, str) and cells and split_date(cells[0]) and _may_be_date(grid, column, cells[0]):
        timed = any(stamp[1] for stamp in map(split_date, cells) if stamp)
        return "stamp" if timed or re.search(r"[1-9]0?:\d|:0?[1-9]", text) else "day"
    if not holds_numbers(text):
        return "clock" if cells and ":" in cells[0] and read_duration(cells[0]) is not None else None
    if (role(column.title) == "day" and _part(grid, "month")) or _serial_days(grid, column) is not None:
        return "day"
    return "hour" if _hours(grid, column) is not None else None


def _serial_days(grid: Grid, column: Candidate) -> np.ndarray | None:
    """Return days since 1970, if a column holds dates that a spreadsheet has turned into whole numbers."""
    if "dat" not in column.title.lower() or "time" in grid.options.units:
        return None
    days = read_numbers(grid, column, "time")[0] if holds_numbers(grid.columns[column.index]) else np.zeros(1)
    return None if np.any((days < 30_000) | (days > 60_000) | (days % 1 > 0)) else days - SERIAL_1970


def _hours(grid: Grid, column: Candidate) -> np.ndarray | None:
    """Return the hours of the day, if a column beside the dates holds them as numbers.

    Under a plain title such as "Time", the numbers must reach the last hour of the day.
    """
    titled = role(column.title) == "hour"
    if not (titled or (column.meaning.rank == 1 and not column.meaning.unit_text)):
        return None
    if grid.options.units.get("time", "h") != "h" or not _beside(grid, column, "day"):
        return None
    hours = read_numbers(grid, column, "time")[0]
    known = hours[~np.isnan(hours)]
    if len(known) == 0 or known.min() < 0 or (not titled and np.any(known % 1)):
        return None
    if known.max() <= 25 and (titled or known.max() >= 23):
        return hours
    padded = re.search(r"^0\d{3}$", str(grid.columns[column.index])[:4000], re.MULTILINE)
    if (padded or known.max() >= 2300) and known.max() <= 2400 and np.all(known % 100 < 60):
        return hours // 100 + hours % 100 / 60  # 1330 means 13:30.
    return None


def _may_be_date(grid: Grid, column: Candidate, cell: str) -> bool:
    """Return whether a cell may be a date. Eight digits need a title like "Date" and a second time column."""
    if cell.isdigit() and len(cell) > 8:
        return not (column.meaning.unit or "time" in grid.options.units)
    return not cell.isdigit() or (column.meaning.rank == 3 and len(grid.candidates.get("calendar", [])) > 1)


def _part(grid: Grid, name: str) -> Candidate | None:
    return next((each for each in grid.candidates.get("calendar", []) if role(each.title) == name), None)


def _beside(grid: Grid, column: Candidate, kind: str) -> Candidate | None:
    """Find another column of this kind. Prefer one for the same edge of the interval, and then its start."""
    others = [
        other
        for other in grid.candidates.get("calendar", [])
        if other.index != column.index
        and (kind != "day" or (role(other.title) != "hour" and not _plain_number(grid, other)))
        and kind_of(grid, other) == kind
    ]
    edges = (column.meaning.edge, "start", None, "end")
    return min(others, key=lambda other: edges.index(other.meaning.edge), default=None)


def _plain_number(grid: Grid, column: Candidate) -> bool:
    return column.meaning.rank == 1 and holds_numbers(grid.columns[column.index])


def _without_ends(cells: list[str]) -> tuple[list[str], bool]:
    """Reduce ranges such as 00:00-00:15 to their starts. Also return whether they are ranges, not UTC
    offsets."""
    tails = {found[2] for cell in cells[:_SAMPLE_CELLS] if (found := _RANGE.fullmatch(cell))}
    if len(tails) < min(3, max(len(cells), 2)) or (len(tails) == 2 and split_date(cells[0])):
        return cells, False
    return [found[1] if (found := _RANGE.fullmatch(cell)) else cell for cell in cells], True


def _day_cells(grid: Grid, column: Candidate, notes: list[str]) -> list[str]:
    text, month = grid.columns[column.index], _part(grid, "month")
    if (serial := _serial_days(grid, column)) is not None:
        notes.append(f"{column.title!r} holds a spreadsheet's serial dates")
        return ["" if np.isnan(day) else str(np.datetime64(int(day), "D")) for day in serial]
    if not (month and role(column.title) == "day" and holds_numbers(text)):
        return [tidy(cell) for cell in str(text).split("\n")]
    months, days = (read_numbers(grid, part, "time")[0] for part in (month, column))
    if year := _part(grid, "year"):
        years = read_numbers(grid, year, "time")[0]
    else:
        years = np.full(len(days), 2000 if np.any((months == 2) & (days == 29)) else 2001)
        notes.append(f"the dates have no year; taken as {years[0]}")
    return [f"{y:04g}-{m:g}-{d:g}" if d > 0 else "" for y, m, d in zip(years, months, days, strict=True)]


def _clock_cells(grid: Grid, column: Candidate) -> list[str]:
    text = grid.columns[column.index]
    if not holds_numbers(text) or (hours := _hours(grid, column)) is None:
        return [tidy(cell) for cell in str(text).split("\n")]
    seconds = HOUR_S * hours
    if minute := _part(grid, "minute"):
        seconds += 60 * read_numbers(grid, minute, "time")[0]
    return ["" if np.isnan(each) else f"0:00:{each:.0f}" for each in seconds]


def refuse_unread(grid: Grid, column: Candidate, cells: list[str], seconds: np.ndarray) -> None:
    """Raise an error at the first cell that is neither empty nor a time."""
    for row in np.flatnonzero(np.isnan(seconds)):
        if cells[row] not in MISSING and not grid.options.skip_bad_rows:
            remedy = grid.options.spell("skip_bad_rows")
            raise grid.error(row, column, f"{cells[row]!r} is not a time; correct it, or use {remedy}")


def _read_cells(
    grid: Grid, column: Candidate, cells: list[str], notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's midnight in seconds since 1970, and the seconds since that midnight."""
    texts: dict[str, int] = {}
    day_of_row, clock_s = np.zeros(len(cells), dtype=np.intp), np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if stamp := split_date(cell):
            day_of_row[row], clock_s[row] = texts.setdefault(stamp[0], len(texts)), stamp[1]
    refuse_unread(grid, column, cells, clock_s)

    orders = [grid.options.date_order] if grid.options.date_order else ["dmy", "mdy"]
    if not grid.options.date_order and not any(len(text) > 8 or text.isdigit() for text in texts):
        orders.append("ymd")
    readings = {
        order: np.array([read_day(text, order) for text in texts] or [None], np.float64)[day_of_row] * DAY_S
        for order in orders
    }
    fewest = min(np.isnan(days_s).sum() for days_s in readings.values())
    readings = {order: days_s for order, days_s in readings.items() if np.isnan(days_s).sum() == fewest}
    order, days_s = min(readings.items(), key=lambda item: _longest_step(item[1] + clock_s))
    refuse_unread(grid, column, cells, days_s + clock_s)
    if np.isnan(days_s + clock_s).all():
        raise grid.error(None, column, "holds no readable time; write ISO dates such as 2024-01-31 23:59:00")
    remedy = grid.options.spell("date_order", "ORDER")
    if any(not np.array_equal(np.diff(days_s), np.diff(each), equal_nan=True) for each in readings.values()):
        if _longest_step(days_s + clock_s) >= DAY_S:
            cause = (
                f"the order of day and month in {next(iter(texts))!r} "
                f"is ambiguous; set {remedy} to dmy or mdy"
            )
            raise grid.error(0, column, cause)
        notes.append(f"dates are {order}, the only order that leaves no gap of days (or set {remedy})")
    elif any(not np.array_equal(days_s, each, equal_nan=True) for each in readings.values()):
        notes.append(f"dates are taken as {order} (or set {remedy})")
    return days_s, clock_s


def _longest_step(seconds: np.ndarray) -> float:
    return float(np.abs(np.diff(seconds[~np.isnan(seconds)])).max(initial=0))
