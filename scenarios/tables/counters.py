"""Tell whether a column of energy is a counter, and read a counter across its resets and false readings.

A counter shows a running total. The alternative is a column that shows the energy of each interval.
"""

from itertools import pairwise

import numpy as np

from ...models.units import DAY_S, HOUR_S
from . import vocabulary
from .candidates import listed
from .columns import Part, formula
from .grid import Grid
from .titles import says_counter, words_of

# Thresholds on a column's height, which is its largest value divided by its largest step between two rows.
# The energies of intervals seldom reach a height of `_LOW`, because loads switch on and off. A counter that
# has run for some days is above `_HIGH`.
_LOW, _HIGH = 4, 100
_LONG_RISE = 8  # a load does not rise in this many rows for each row in which it falls
_FAR = 10  # a step this many times as large as another counts as far beyond it
_FALSE_STEP = 1000  # no load varies by this many times its usual step
# A constant value that would mean a higher power than this may be a counter that stands still.
_IMPLAUSIBLE_W = 1e5


def is_counter(grid: Grid, parts: list[Part], rows: np.ndarray, step_s: float, has_edge: bool) -> bool:
    """Return whether the columns are counters, or raise an error if that is unclear.

    `has_edge` says that the times are titled as the starts or the ends of intervals.
    """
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
    """Classify one column as "counter", "interval", "constant" or, if it is unclear, "open"."""
    title, values = part.column.title, values[~np.isnan(values)]
    values = -values if np.all(values <= 0) else values
    words = words_of(title)
    titled_interval = not vocabulary.INTERVAL.isdisjoint(words)
    said_interval = has_edge or titled_interval
    likely_counter = not vocabulary.LIKELY_COUNTER.isdisjoint(words)
    likely_interval = part.column.meaning.flow == "home" and not likely_counter
    steps = np.diff(values)
    if not steps.any():
        if says_counter(title):
            return "counter"
        large = values.max(initial=0) * HOUR_S / step_s > _IMPLAUSIBLE_W
        return "open" if values.any() and not said_interval and (large or likely_counter) else "constant"
    resets = _resets(values)
    rises, falls = np.sum(steps > 0), np.sum((steps < 0) & ~resets)
    # A reading that drops out comes back with a jump, which says nothing about the load.
    ordinary = np.abs(steps[~resets & (values[:-1] > 0)])
    height = values.max() / (ordinary.max() if ordinary.any() else np.abs(steps).max())
    # The height from the median value and the median step, which a false reading or a new meter cannot upset.
    usual_height = np.median(values) / np.median(np.abs(steps[steps != 0]))
    if falls > rises / _LONG_RISE:
        level = usual_height > _HIGH  # a net meter, or a very steady load
        if says_counter(title):
            return "counter" if level else "open"
        doubtful = usual_height > _FALSE_STEP if has_edge else level
        return "open" if doubtful and not titled_interval else "interval"
    if says_counter(title):
        return "counter"
    if (height > _HIGH or usual_height > _FALSE_STEP) and (rises > resets.sum() or not said_interval):
        return "counter"
    long_rise = rises >= _LONG_RISE * max(resets.sum(), 1)
    only_rises = rises > 1 and steps.min() >= 0
    stands_high = only_rises and values[0] > _LONG_RISE * steps.max()
    # Counters may also be listed by interval, so the values count for more than the titles of the times.
    if not likely_counter and (titled_interval or (has_edge and not long_rise and not stands_high)):
        return "interval"
    if long_rise or (likely_counter and rises > 2 * resets.sum()):
        # Without a reset or a start at zero, a load may simply have grown, and so may solar power.
        solar = part.column.meaning.flow == "solar"
        from_zero = values[0] == 0 and not solar
        sure = (likely_counter or resets.any() or from_zero) and not (likely_interval or said_interval)
        sure |= only_rises and rises >= _LONG_RISE * (3 if from_zero or stands_high else 8) and not solar
        return "counter" if sure else "open"
    if usual_height > _HIGH:
        return "open"
    restarts_daily = (
        resets.any() and rises >= 3 * resets.sum() and len(values) * step_s >= DAY_S * resets.sum()
    )
    if height < _LOW and (likely_interval or (resets.any() and not restarts_daily)):
        return "interval"
    return "interval" if rises < 2 * resets.sum() else "open"


def _resets(values: np.ndarray) -> np.ndarray:
    return (values[1:] < values[:-1] / 2) & (values[1:] >= 0) & (values[:-1] > 0)


def _runs_both_ways(readings: np.ndarray) -> bool:
    """Return whether a counter falls so often that it must be a net meter, which counts both directions."""
    steps = np.diff(readings)
    falls = np.sum((steps < 0) & ~_resets(readings))
    return bool(readings.min() < 0 or falls > np.sum(steps > 0) / _LONG_RISE + 1)


def counted(grid: Grid, part: Part, rows: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    """Return the energy that a counter has added up to each row, with NaN where it gave no reading."""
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
    if _runs_both_ways(readings):
        resets[:] = False
    else:
        resets |= steps < -_FAR * largest
    if resets.any():
        # After a reset, the reading is the energy since the reset. A new meter may start at any value, so a
        # large reading adds nothing.
        steps[resets] = np.where(readings[1:] <= 2 * largest, readings[1:], 0)[resets]
        first = grid.place(rows[known[resets.argmax() + 1]])
        grid.notes.append(
            f"{title!r} is reset {resets.sum()} times, first at {first}; what it counted between its last "
            "reading and a reset is not known, and is left out"
        )
    steps[_jumps(grid, part, steps, time_s[known], rows[known])] = 0
    if np.any(steps < 0):
        first = grid.place(rows[known[(steps < 0).argmax() + 1]])
        grid.notes.append(f"{title!r} runs backwards in {np.sum(steps < 0)} steps, first at {first}")
    energy = np.full(len(rows), np.nan)
    energy[known] = sign * np.concatenate([[0], np.cumsum(steps)])
    return energy


def _jumps(grid: Grid, part: Part, steps: np.ndarray, time_s: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Note or refuse the steps that are far larger than nearly all others.

    Returns which steps are to be left out, which happens only with `skip_bad_rows`.
    """
    rates_w = np.abs(steps) * HOUR_S / np.diff(time_s)
    moving_w, false = np.sort(rates_w[rates_w > 0]), np.zeros(len(steps), dtype=bool)
    if len(moving_w) < 2:
        return false
    high_w, stood = moving_w[-min(5, max(2, len(moving_w) // 2))], np.append(False, rates_w[:-1] == 0)
    false = ~stood & (rates_w > high_w * np.where(rates_w > _IMPLAUSIBLE_W, 5 * _FAR, _FALSE_STEP))
    at = int((false if false.any() else rates_w).argmax())
    jump = f"{part.column.title!r} jumps by {steps[at] / 1000:g} kWh at {grid.place(rows[at + 1])}"
    if false.any():
        if not grid.options.skip_bad_rows:
            remedy = f"leave the jump out with {grid.options.spell('skip_bad_rows')}"
            raise grid.error(None, part.column, f"{jump}; if the meter was replaced or misread, {remedy}")
        grid.notes.append(f"{jump}; left out {false.sum()} such steps")
    elif stood[at] and rates_w[at] > 2 * moving_w[-2]:
        grid.notes.append(f"{jump}, after a standstill; if the counter was stuck, that peak is false")
    elif rates_w[at] > _FAR * high_w:
        grid.notes.append(f"{jump}; if the meter was replaced or misread, that peak is false")
    return false


def _dropouts(readings: np.ndarray) -> np.ndarray:
    """Mark false readings: outliers after which the counter continues as before, and zeros at the start."""
    lost = np.zeros(len(readings), dtype=bool)
    steps = np.diff(readings)
    moving = np.flatnonzero(steps)
    rises = steps[(steps > 0) & (readings[:-1] > 0)]
    typical = np.median(rises) if len(rises) else 0
    # A net meter's reading may really move far and come back.
    far = (_FALSE_STEP if _runs_both_ways(readings) else _FAR) * typical
    dips = far if not _resets(readings).any() else _FAR * typical
    for away, back in pairwise(moving) if np.any(steps < -dips) else ():
        is_off = steps[away] < -dips or (steps[back] < -far and readings[away] > 0)
        if is_off and readings[back + 1] >= readings[away] and not lost[away]:
            lost[away + 1 : back + 1] = True
    if len(rises) and readings[0] == 0 and steps[moving[0]] > _HIGH * rises.max():
        lost[: moving[0] + 1] = True
    return lost


def refuse_standstill(grid: Grid, parts: list[Part], energies: list[np.ndarray]) -> None:
    """Refuse a counter that never moves, because it is stuck or is the wrong column."""
    if not any(np.nan_to_num(energy).any() for energy in energies):
        cause = f"the counter {formula(parts)!r} never advances; check the meter, or choose another column"
        raise grid.error(None, parts[0].column, cause)
