"""Telling a counter of energy from the energies of intervals, and reading a counter across its resets."""

from itertools import pairwise

import numpy as np

from . import vocabulary
from .candidates import listed
from .columns import Part, formula
from .grid import Grid
from .titles import says_counter, words_of

# A value's height, in its own largest rises from one row to the next. An interval's energy is seldom above
# `_LOW`, since loads switch on and off. A counter that has run for some days is above `_HIGH`.
_LOW, _HIGH = 4, 100
_LONG_RISE = 8  # rows that rise for each that falls: too many for a load
_FALSE_STEP = 1000  # times the usual step: more than any load varies
_IMPLAUSIBLE_W = 1e5  # A constant that would be a larger power may be a counter that stands still.


def is_counter(grid: Grid, parts: list[Part], rows: np.ndarray, step_s: float, has_edge: bool) -> bool:
    """Whether the columns are counters. `has_edge` says that the times are titled as those of intervals."""
    if grid.options.energy:
        return grid.options.energy == "counter"
    verdicts = {_verdict(part, part.values[rows], step_s, has_edge) for part in parts}
    sure = verdicts & {"counter", "interval"}
    if len(sure) == 1:
        return "counter" in sure
    if verdicts == {"constant"}:
        return False
    counter, start, end = (
        grid.options.spell("energy", k) for k in ("counter", "interval-start", "interval-end")
    )
    raise grid.error(
        None,
        parts[0].column,
        f"the values of {listed([part.column.title for part in parts])} may be a counter's readings or each "
        f"interval's energy; set {counter} for the first, or {start} or {end} for the second",
    )


def _verdict(part: Part, values: np.ndarray, step_s: float, has_edge: bool) -> str:
    """One of "counter", "interval", "constant" and "open"."""
    title, values = part.column.title, values[~np.isnan(values)]
    values = -values if np.all(values <= 0) else values
    words = words_of(title)
    said_interval = has_edge or not vocabulary.INTERVAL.isdisjoint(words)
    likely_counter = not vocabulary.LIKELY_COUNTER.isdisjoint(words)
    likely_interval = part.column.meaning.flow == "home" and not likely_counter
    steps = np.diff(values)
    if not steps.any():
        if says_counter(title):
            return "counter"
        large = values.max(initial=0) * 3600 / step_s > _IMPLAUSIBLE_W
        return "open" if values.any() and not said_interval and (large or likely_counter) else "constant"
    resets = _resets(values)
    rises, falls = np.sum(steps > 0), np.sum((steps < 0) & ~resets)
    # A reading that drops out comes back with a leap, which is no measure of the load.
    ordinary = np.abs(steps[~resets & (values[:-1] > 0)])
    height = values.max() / (ordinary.max() if ordinary.any() else np.abs(steps).max())
    # The same for the usual value and step, which a false reading or a new meter does not upset.
    usual_height = np.median(values) / np.median(np.abs(steps[steps != 0]))
    if falls > rises / _LONG_RISE:
        level = usual_height > _HIGH  # a net meter, or a very steady load
        if says_counter(title):
            return "counter" if level else "open"
        return "open" if level and not said_interval else "interval"
    if says_counter(title):
        return "counter"
    if (height > _HIGH or usual_height > _FALSE_STEP) and (rises > resets.sum() or not said_interval):
        return "counter"
    if said_interval and not likely_counter:
        return "interval"
    if rises >= _LONG_RISE * max(resets.sum(), 1) or (likely_counter and rises > 2 * resets.sum()):
        # Without a reset or a start at zero, a load may simply have grown. So may the sun's power.
        from_zero = values[0] == 0 and part.column.meaning.flow != "solar"
        sure = (likely_counter or resets.any() or from_zero) and not (likely_interval or said_interval)
        return "counter" if sure else "open"
    if usual_height > _HIGH:
        return "open"
    restarts_daily = (
        resets.any() and rises >= 3 * resets.sum() and len(values) * step_s >= 86400 * resets.sum()
    )
    if height < _LOW and (likely_interval or (resets.any() and not restarts_daily)):
        return "interval"
    return "interval" if rises < 2 * resets.sum() else "open"


def _resets(values: np.ndarray) -> np.ndarray:
    return (values[1:] < values[:-1] / 2) & (values[1:] >= 0) & (values[:-1] > 0)


def counted(grid: Grid, part: Part, rows: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    """The energy that a counter has added by each row, NaN where it gave no reading."""
    values, title = part.values[rows], part.column.title
    sign = -1 if np.nanmax(values) <= 0 else 1
    values = sign * values
    known = np.flatnonzero(~np.isnan(values))
    if (lost := _dropouts(values[known])).any():
        first = grid.place(rows[known[lost.argmax()]])
        grid.notes.append(f"left out {lost.sum()} readings of {title!r} that drop out, the first at {first}")
        known = known[~lost]
    readings = values[known]
    steps = np.diff(readings)
    resets = _resets(readings)
    largest = steps.max(initial=0)
    if readings.min() < 0 or np.sum((steps < 0) & ~resets) > np.sum(steps > 0) / _LONG_RISE + 1:
        resets[:] = False  # A net meter runs both ways.
    else:
        resets |= steps < -10 * largest
    if resets.any():
        # What it shows after a reset was counted since. A new meter may start anywhere, and adds nothing.
        steps[resets] = np.where(readings[1:] <= 2 * largest, readings[1:], 0)[resets]
        first = grid.place(rows[known[resets.argmax() + 1]])
        grid.notes.append(
            f"{title!r} is reset {resets.sum()} times, first at {first}; what it counted between its last "
            "reading and a reset is not known, and is left out"
        )
    rates = np.abs(steps) / np.diff(time_s[known])
    if np.count_nonzero(rates) > 1:
        at, second = int(rates.argmax()), np.sort(rates)[-2]
        leap = f"{title!r} leaps by {steps[at] / 1000:g} kWh at {grid.place(rows[known[at + 1]])}"
        if at and rates[at - 1] == 0 and rates[at] > 2 * second:
            grid.notes.append(f"{leap}, after a standstill; if the counter was stuck, that peak is false")
        elif rates[at] > _FALSE_STEP * second:
            raise grid.error(None, part.column, f"{leap}; if the meter was replaced, split the file there")
    energy = np.full(len(rows), np.nan)
    energy[known] = sign * np.concatenate([[0], np.cumsum(steps)])
    return energy


def _dropouts(readings: np.ndarray) -> np.ndarray:
    """Readings far off, after which the counter goes on from where it was, and zeros before its first."""
    lost = np.zeros(len(readings), dtype=bool)
    steps = np.diff(readings)
    moving = np.flatnonzero(steps)
    rises = steps[(steps > 0) & (readings[:-1] > 0)]
    typical = np.median(rises) if len(rises) else 0
    for away, back in pairwise(moving) if _resets(readings).any() else ():
        far = steps[away] < -10 * typical or (steps[away] > _FALSE_STEP * typical and steps[back] < 0)
        if far and readings[back + 1] >= readings[away] and not lost[away]:
            lost[away + 1 : back + 1] = True
    if len(rises) and readings[0] == 0 and steps[moving[0]] > _HIGH * rises.max():
        lost[: moving[0] + 1] = True
    return lost


def refuse_standstill(grid: Grid, parts: list[Part], energies: list[np.ndarray]) -> None:
    """A counter that never moves is stuck, or is the wrong column."""
    if not any(np.nan_to_num(energy).any() for energy in energies):
        cause = f"the counter {formula(parts)!r} never advances; check the meter, or choose another column"
        raise grid.error(None, parts[0].column, cause)
