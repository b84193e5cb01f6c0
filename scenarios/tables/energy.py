"""Turn a meter's readings into a power that is constant over each interval, so that the energy stays
exact."""

from dataclasses import dataclass

import numpy as np

from ...models.units import DAY_S, HOUR_S
from .columns import Part, formula, total
from .counters import counted, is_counter, refuse_standstill
from .grid import Grid
from .timeline import Timeline
from .times import median_step

# A step of this many usual steps or more is a gap. Uneven months and a logger's jitter stay below it.
_GAP_STEPS = 1.5


@dataclass(frozen=True)
class Intervals:
    """Each power lasts until the next time, and the last row only marks the end. `rows` index the grid."""

    time_s: np.ndarray
    power_w: np.ndarray
    rows: np.ndarray


def read_intervals(grid: Grid, timeline: Timeline, quantity: str, parts: list[Part]) -> Intervals:
    """Return the intervals of a counter, of each interval's energy, or of each interval's mean power."""
    rows = _single_rows(grid, timeline, parts)
    time_s = timeline.times.seconds[rows]
    written_s = None if timeline.lengths_s is None else timeline.lengths_s[rows]
    if len(rows) < 2 and written_s is None:
        raise grid.error(
            None, parts[0].column, "a single row does not show how long its interval is; add more rows"
        )
    if quantity == "energy" and is_counter(grid, parts, rows, median_step(time_s), timeline.edge is not None):
        return _from_counters(grid, parts, rows, time_s, written_s)

    edge = _edge(grid, timeline, time_s)
    lengths_s = _lengths(time_s, edge, written_s)
    starts_s = time_s - lengths_s if edge == "end" else time_s
    values = total(parts, [part.values[rows] for part in parts])
    power_w = values * HOUR_S / lengths_s if quantity == "energy" else values
    kept = ~np.isnan(power_w)
    if not kept.any():
        raise grid.error(None, parts[0].column, "no row has both a time and a value; check the columns")
    # A tariff's column is empty while another tariff applies, so only a direction without any value counts.
    directions = [[part.values[rows] for part in parts if part.factor == factor] for factor in (1, -1)]
    empty = np.any([np.isnan(tariffs).all(axis=0) for tariffs in directions if tariffs], axis=0)
    if empty.any():
        first = grid.place(rows[empty.argmax()])
        grid.notes.append(
            f"{empty.sum()} rows have an empty cell, which adds no energy, the first at {first}"
        )
    if edge == "start" and kept[-1] and _spans_midnights(timeline, time_s, time_s[0]):
        kept[-1] = False
        grid.notes.append(
            f"{grid.place(rows[-1])} is the only row of its day and is taken as the end of the day before; "
            f"its {power_w[-1] * lengths_s[-1] / 3.6e6:g} kWh are left out"
        )
    starts_s, ends_s, power_w, rows = starts_s[kept], (starts_s + lengths_s)[kept], power_w[kept], rows[kept]
    grid.notes.append(
        f"{formula(parts)!r} is the {'energy' if quantity == 'energy' else 'mean power'} of each interval, "
        f"{np.dot(power_w, ends_s - starts_s) / 3.6e6:g} kWh in {(ends_s[-1] - starts_s[0]) / HOUR_S:g} h"
    )
    gaps = np.flatnonzero(starts_s[1:] - ends_s[:-1] > 1e-6)
    if len(gaps):
        missing_h = np.sum(starts_s[gaps + 1] - ends_s[gaps]) / HOUR_S
        grid.notes.append(
            f"{missing_h:g} h are missing in {len(gaps)} gaps, the first after {grid.place(rows[gaps[0]])}; "
            "the power is 0 in them"
        )
    return _closed(
        np.append(np.insert(starts_s, gaps + 1, ends_s[gaps]), ends_s[-1]),
        np.insert(power_w, gaps + 1, 0),
        np.insert(rows, gaps + 1, rows[gaps]),
    )


def _closed(edges_s: np.ndarray, power_w: np.ndarray, rows: np.ndarray) -> Intervals:
    return Intervals(edges_s, np.append(power_w, power_w[-1]).round(9), np.append(rows, rows[-1]))


def _single_rows(grid: Grid, timeline: Timeline, parts: list[Part]) -> np.ndarray:
    """Return one row for each time.

    Exports that overlap repeat whole rows, which are dropped. Any other repeated time means a second series,
    which is an error.
    """
    rows = timeline.rows
    repeats = np.flatnonzero(np.diff(timeline.times.seconds[rows]) == 0) + 1
    values = np.nan_to_num([part.values[rows] for part in parts])
    differ = np.any(values[:, repeats] != values[:, repeats - 1], axis=0)
    if differ.any() or len(repeats) > len(rows) / 3:
        cause = "two rows have the same time; if they belong to different meters or registers, keep only one"
        raise grid.error(rows[repeats[differ.argmax()]], timeline.times.column, cause)
    if len(repeats):
        first = grid.place(rows[repeats[0]])
        grid.notes.append(f"left out {len(repeats)} rows that repeat the row before, the first at {first}")
    return np.delete(rows, repeats)


def _from_counters(
    grid: Grid, parts: list[Part], rows: np.ndarray, time_s: np.ndarray, written_s: np.ndarray | None
) -> Intervals:
    start_s = time_s[0]
    if written_s is not None:
        time_s = time_s + _lengths(time_s, "start", written_s)
        grid.notes.append("each reading is taken as the counter's value at the end of its interval")
    parts = [part for part in parts if not np.isnan(part.values[rows]).all()]
    energies = [counted(grid, part, rows, time_s) for part in parts]
    refuse_standstill(grid, parts, energies)
    read = ~np.isnan(energies)
    bridged = [
        np.interp(time_s, time_s[known], each[known]) for each, known in zip(energies, read, strict=True)
    ]
    moving = np.nan_to_num(energies).any(axis=1)
    kept = read[moving].any(axis=0)
    if not read[moving].all():
        first = grid.place(rows[read[moving].all(axis=0).argmin()])
        grid.notes.append(f"some readings are missing, the first at {first}")
    usual_s, time_s, rows, energy_wh = (
        median_step(time_s),
        time_s[kept],
        rows[kept],
        total(parts, bridged)[kept],
    )
    first_wh = total(parts, [part.values[rows[:1]] for part in parts])[0]
    if written_s is not None and abs(first_wh) <= np.abs(np.diff(energy_wh)).max(initial=0):
        # The counter began at zero, so its first reading is the first interval's energy.
        time_s, rows = np.append(start_s, time_s), np.append(rows[0], rows)
        energy_wh = np.append(energy_wh[0] - first_wh, energy_wh)
    steps_s = np.diff(time_s)
    amount = f"{(energy_wh[-1] - energy_wh[0]) / 1000:g} kWh in {np.ptp(time_s) / HOUR_S:g} h"
    grid.notes.append(f"{formula(parts)!r} is read as a counter, {amount}")
    if np.any(gaps := steps_s > _GAP_STEPS * usual_s):
        grid.notes.append(
            f"the readings have {gaps.sum()} gaps, the longest {steps_s.max() / HOUR_S:g} h after "
            f"{grid.place(rows[steps_s.argmax()])}; the energy counted in a gap is spread evenly over it"
        )
    return _closed(time_s, np.diff(energy_wh).round(6) * HOUR_S / steps_s, rows[:-1])


def _edge(grid: Grid, timeline: Timeline, time_s: np.ndarray) -> str:
    """Return whether each time is the "start" or the "end" of its interval."""
    if grid.options.energy in ("interval-start", "interval-end"):
        return grid.options.energy.removeprefix("interval-")
    if timeline.edge:
        grid.notes.append(f"each time is the {timeline.edge} of its interval, as the file shows")
        return timeline.edge
    before_s = time_s[0] - median_step(time_s)
    ends = _spans_midnights(timeline, time_s, before_s) if timeline.times.epoch else before_s == 0
    edge, other = ("end", "start") if ends else ("start", "end")
    remedy = grid.options.spell("energy", f"interval-{other}")
    reason = ", since the first then begins at 0:00" if ends else ""
    grid.notes.append(f"each time is taken as the {edge} of its interval{reason} (or set {remedy})")
    return edge


def _spans_midnights(timeline: Timeline, time_s: np.ndarray, first_s: float) -> bool:
    """Return whether `first_s` and the last time are both midnights, with steps of half a day or less
    between."""
    dates, epoch = timeline.times.dates, timeline.times.epoch
    if dates is None or epoch is None or median_step(time_s) > DAY_S / 2:
        return False
    return (epoch.clock_s + first_s) % DAY_S == 0 and dates.midnight_last


def _lengths(time_s: np.ndarray, edge: str, written_s: np.ndarray | None) -> np.ndarray:
    """Return the length of each row's interval. No interval reaches into its neighbour."""
    steps_s = np.diff(time_s)
    usual_s = float(np.quantile(steps_s, 0.5, method="lower")) if len(steps_s) else DAY_S
    if written_s is not None and edge == "start":
        lengths_s = np.where(written_s > 0, written_s, usual_s)
        return np.minimum(lengths_s, np.append(steps_s, np.inf))
    # Three equal steps in a row are not gaps. They show that the meter had another resolution at that time.
    middle = np.pad((steps_s[1:-1] == steps_s[:-2]) & (steps_s[1:-1] == steps_s[2:]), 2)
    regular = (middle[:-2] | middle[1:-1] | middle[2:])[: len(steps_s)]
    lengths_s = np.where(regular | (steps_s < _GAP_STEPS * usual_s), steps_s, usual_s)
    if len(lengths_s) == 0:
        return np.array([usual_s])
    return np.append(lengths_s, lengths_s[-1]) if edge == "start" else np.append(lengths_s[0], lengths_s)
