"""Choose the time column, and put the rows in the order of time."""

from dataclasses import dataclass, replace

import numpy as np

from ...models.errors import InputError
from ...models.units import DAY_S, HOUR_S
from .candidates import Candidate, listed
from .dates import kind_of, read_dates
from .grid import Grid
from .summer_time import clock_changes, local_time
from .times import Times, UnsuitableError, median_step, read_times
from .titles import WEAK

# Limits on repeated times, as (n, f): at most the fraction f of the rows may be in runs of n or more rows
# with the same time. A cycler writes two rows at the change of a step, and sometimes a burst within one
# second. More repeats than this mean that the rows have lost their times.
_REPEAT_LIMITS = ((3, 0.5), (10, 0.1), (100, 0.0))


@dataclass(frozen=True)
class Timeline:
    """The times of a table, and the order `rows` in which `times.seconds[rows]` never falls.

    `edge` says that each time is the "start" or the "end" of an interval. `lengths_s` has the length of each
    row's interval, if the file gives both its start and its end.
    """

    times: Times
    rows: np.ndarray
    edge: str | None
    lengths_s: np.ndarray | None


def read_timeline(grid: Grid) -> Timeline:
    """Read the likeliest time column that runs in one direction, and so does not restart at each step."""
    errors = []
    first, *others = grid.candidates["time"]
    for column in (first, *(other for other in others if other.meaning.rank < WEAK)):
        try:
            written = read_times(grid, column)
            times, rows = _in_order(grid, written)
            times = _refined(grid, times, rows)
            _refuse_repeated_times(grid, times, rows)
        except UnsuitableError as error:
            errors.append(error)
            continue
        passed_over = tuple(str(error).removeprefix(f"{grid.source}: ").split(";")[0] for error in errors)
        grid.notes.extend(f"not used for time: {cause}" for cause in passed_over)
        grid.notes.extend(times.notes)
        if column.meaning.rank >= WEAK and not column.named:
            remedy = grid.options.spell("columns.time", "TITLE")
            grid.notes.append(f"{column.title!r} is taken as the time (or set {remedy})")
        edge = written.dates.edge if written.dates else column.meaning.edge
        lengths_s = None if edge == "end" else _lengths(grid, written)
        return Timeline(times, rows, edge if lengths_s is None else "start", lengths_s)
    raise InputError(str(errors[0]))


def _in_order(grid: Grid, times: Times) -> tuple[Times, np.ndarray]:
    """Remove clock changes from the times. Also return the rows that have a time, from the oldest on."""
    rows = np.flatnonzero(~np.isnan(times.seconds))
    seconds, notes, epoch = times.seconds.copy(), list(times.notes), times.epoch
    if np.sign(np.diff(seconds[rows])).sum() < 0:
        rows = rows[::-1]
        notes.append("the rows run from newest to oldest, and were reversed")
    ahead_s, changes = np.zeros(len(rows)), []
    if epoch and epoch.zone_s is None:
        clock_s = epoch.clock_s + seconds[rows]
        ahead_s, changes = clock_changes(clock_s, bool(times.dates and times.dates.counts_hours))
        seconds[rows] -= ahead_s
        notes += [
            f"the clock goes {'forward' if size_s > 0 else 'back'} an hour at {grid.place(rows[at])} "
            f"({local_time(clock_s[at]):%Y-%m-%d %H:%M}); read as a clock change for daylight saving time"
            for at, size_s in changes
        ]
        epoch = replace(epoch, changes=tuple((float(seconds[rows[at]]), size_s) for at, size_s in changes))
    steps = np.diff(seconds[rows])
    if np.any(back := (steps < 0) & (np.diff(ahead_s) <= 0)):
        at = int(back.argmax())
        flag = grid.options.spell("columns.time", "TITLE")
        remedy = f"sort or split the file, or name another column with {flag}"
        if (
            epoch
            and epoch.zone_s is None
            and 0 <= steps[at] + HOUR_S <= 2 * median_step(seconds[rows]) <= 7200
        ):
            remedy = "if the clock was changed, write the times in UTC or with their offsets from it"
        elif epoch and seconds[rows[at + 1]] == seconds[rows[0]]:
            remedy = "if the rows belong to several series, one after the other, keep only one"
        cause = f"time goes back by {-steps[at]:g} s; {remedy}"
        raise UnsuitableError(grid.error(max(rows[at : at + 2]), times.column, cause))
    rows = rows[np.argsort(seconds[rows], kind="stable")]
    return replace(times, seconds=seconds, notes=tuple(notes), epoch=epoch), rows


def _refined(grid: Grid, times: Times, rows: np.ndarray) -> Times:
    """If a clock of whole seconds is too coarse, take the fractions from a column of time within each
    step."""
    coarse_s = times.seconds[rows]
    if np.any(coarse_s % 1) or np.sum(np.diff(coarse_s) == 0) <= len(rows) / 4:
        return times
    for column in grid.candidates.get("calendar", []):
        try:
            fine_s = read_times(grid, column).seconds[rows]
        except InputError:
            continue
        if np.isnan(fine_s).any() or not np.any(fine_s % 1):
            continue
        restarts = np.diff(fine_s, prepend=np.inf) < 0
        # The coarse clock is never ahead of the true time, so each step began at the latest start that its
        # rows imply.
        began_s = np.maximum.reduceat(coarse_s - fine_s, np.flatnonzero(restarts))
        true_s = np.maximum.accumulate(fine_s + began_s[np.cumsum(restarts) - 1])
        if np.max(true_s - coarse_s) < 2:
            seconds = times.seconds.copy()
            seconds[rows] = true_s.round(6)
            note = f"{times.column.title!r} has whole seconds; their fractions are from {column.title!r}"
            return replace(times, seconds=seconds, notes=(*times.notes, note))
    return times


def _refuse_repeated_times(grid: Grid, times: Times, rows: np.ndarray) -> None:
    _, starts, counts = np.unique(times.seconds[rows], return_index=True, return_counts=True)
    only_days = times.dates is not None and not np.any(times.dates.seconds[rows] % DAY_S)
    if len(rows) == 0 or (len(rows) > 1 and len(counts) == 1 and not only_days):
        remedy = f"name another column with {grid.options.spell('columns.time', 'TITLE')}"
        raise UnsuitableError(grid.error(None, times.column, f"time never advances; {remedy}"))
    limits = ((2, 0.5), (3, 0.0)) if only_days else _REPEAT_LIMITS
    if all(counts[counts >= size].sum() <= fraction * len(rows) for size, fraction in limits):
        return
    if only_days:
        others = listed([title for title in grid.header.titles if title and title != times.column.title])
        cause = f"date, and none of {others} is a time of day; add one as h:mm, or as a number titled Hour"
    else:
        cause = "time; write the times more finely or, if the rows belong to several series, keep only one"
    row = rows[starts[counts.argmax()]]
    raise UnsuitableError(grid.error(row, times.column, f"{counts.max()} rows have the same {cause}"))


def _lengths(grid: Grid, times: Times) -> np.ndarray | None:
    """Return the length of each row's interval, if another column holds ends that fit the starts."""
    ends: list[Candidate] = [
        each for each in grid.candidates.get("calendar", []) if each.meaning.edge == "end"
    ]
    ends.sort(key=lambda each: kind_of(grid, each) == "day")
    dates = read_dates(grid, ends[0]) if ends and times.dates else None
    if dates is None or times.dates is None:
        return None
    lengths_s = dates.seconds - (dates.zone_s or 0) - times.dates.seconds + (times.dates.zone_s or 0)
    lengths_s[lengths_s < 0] %= DAY_S  # 23:45 to 0:00 under one date
    known, step_s = lengths_s[~np.isnan(lengths_s)], median_step(times.seconds)
    if len(known) == 0 or np.median(known) > 1.5 * step_s:
        return None
    # An interval may be written to its last second, minute or day: 00:00 to 00:59 is an hour.
    for tick_s, round_s in ((1, 60), (60, 300)):
        if not np.any((known + tick_s) % round_s):
            return lengths_s + tick_s
    short_s = np.diff(np.sort(times.seconds)) - lengths_s[np.argsort(times.seconds)][:-1]
    inclusive = not np.any(known % DAY_S) and np.sum(short_s == DAY_S) >= max(len(short_s) / 2, 1)
    return lengths_s + DAY_S * inclusive
