"""Turn a grid of cells into a `Table`, with standard column names, units and signs.

The leading quantity is the first of `quantities.LEADING` that the table holds. A row is kept only if it has
both a time and a value of that quantity.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...models.errors import InputError
from .candidates import Candidate
from .columns import Part, formula, read_parts, total
from .energy import read_intervals
from .grid import Grid
from .quantities import LEADING, missing, quantities_of, refuse_other_layouts
from .signs import follow, net_discharge, orient
from .table import Origin, Table
from .timeline import Timeline, read_timeline
from .times import Times
from .titles import WEAK
from .units import CANONICAL


def interpret(grid: Grid) -> Table:
    """Choose the columns, convert their units, and make them positive on discharge."""
    refuse_other_layouts(grid)
    if "time" not in grid.candidates:
        raise missing(grid, ["time"])
    timeline = read_timeline(grid)
    times, epoch = timeline.times, timeline.times.epoch
    found = _read_quantities(grid, times)
    leading = next((quantity for quantity in LEADING if quantity in found), None)
    if leading is None:
        raise missing(grid, [name for name in LEADING if not grid.options.leaves_out(name)])
    parts = found[leading]
    values = {quantity: total(each, [part.values for part in each]) for quantity, each in found.items()}
    _refuse_timeless(grid, timeline, values[leading])

    has_edge = timeline.edge is not None or grid.options.energy in ("interval-start", "interval-end")
    in_intervals = leading == "energy" or (leading == "power" and has_edge)
    if in_intervals:
        intervals = read_intervals(grid, timeline, leading, parts)
        rows, time_s, flow = intervals.rows, intervals.time_s, intervals.power_w
        if epoch:
            time_s, epoch = time_s - time_s[0], epoch.later(float(time_s[0]))
    else:
        rows = _sampled_rows(grid, timeline, values[leading], parts[0].column)
        time_s, flow = times.seconds[rows], values[leading][rows]
    values = {quantity: each[rows] for quantity, each in values.items() if not np.isnan(each[rows]).all()}
    values |= {"time": time_s, leading: flow}
    _orient(grid, values, found, leading, rows)
    if leading == "energy":
        values["power"], found["power"] = values.pop("energy"), parts
    for quantity, each in values.items():
        if gaps := np.isnan(each).sum():
            grid.notes.append(f"{CANONICAL[quantity]} is missing (NaN) in {gaps} rows")

    names = {quantity: name for quantity, name in CANONICAL.items() if quantity in values}
    frame = pd.DataFrame({name: values[quantity] + 0.0 for quantity, name in names.items()})
    sources = {quantity: Origin(formula(each), each[0].unit) for quantity, each in found.items()}
    sources["time"] = Origin(times.column.title, times.unit)
    origins = {name: sources[quantity] for quantity, name in names.items()}
    return Table(grid.source, frame, origins, tuple(dict.fromkeys(grid.notes)), epoch, in_intervals)


def _read_quantities(grid: Grid, times: Times) -> dict[str, list[Part]]:
    found: dict[str, list[Part]] = {}
    quantities = quantities_of(grid, times)
    for quantity in quantities:
        columns = [each for each in grid.candidates[quantity] if each.index != times.column.index]
        # A cycler counts energy upward in both directions, so its log is not a meter's, even without a
        # current.
        is_cycler = times.epoch is None and "voltage" in quantities
        if quantity == "energy" and (found or (is_cycler and quantity not in grid.options.columns)):
            continue
        # An error in a column that the user may not even want becomes a note, and the file is still read.
        essential = bool(columns) and (
            columns[0].named
            or (quantity in LEADING and not found)
            or (quantity == "voltage" and columns[0].meaning.rank < WEAK and "energy" not in found)
        )
        try:
            if parts := read_parts(grid, quantity, columns):
                found[quantity] = parts
        except InputError as error:
            if essential:
                raise
            grid.notes.append(f"left out {quantity}: {str(error).removeprefix(f'{grid.source}: ')}")
    return found


def _refuse_timeless(grid: Grid, timeline: Timeline, leading: np.ndarray) -> None:
    timeless = np.isnan(timeline.times.seconds) & ~np.isnan(leading)
    if timeless.any() and not grid.options.skip_bad_rows:
        cause = f"the time is missing; fill it in, or use {grid.options.spell('skip_bad_rows')}"
        raise grid.error(int(timeless.argmax()), timeline.times.column, cause)


def _sampled_rows(grid: Grid, timeline: Timeline, leading: np.ndarray, column: Candidate) -> np.ndarray:
    """Return the rows that have both a time and a leading value, in the order of time."""
    gaps = np.isnan(timeline.times.seconds) | np.isnan(leading)
    if gaps.all():
        raise grid.error(None, column, "no row has both a time and a value; check the columns")
    if gaps.any():
        first = grid.place(int(gaps.argmax()))
        grid.notes.append(
            f"left out {gaps.sum()} rows without a time or {column.title!r}, the first at {first}"
        )
    rows = timeline.rows[~gaps[timeline.rows]]
    repeats, moves = np.diff(timeline.times.seconds[rows]) == 0, np.diff(leading[rows]) != 0
    # A profile of steps also has two rows at each jump. But it begins or ends with a single row, or it is
    # constant between the jumps.
    paired = len(rows) > 4 and repeats[::2].all() and len(rows) % 2 == 0
    if paired and moves[repeats].any() and moves[~repeats].mean() > 0.5:
        cause = "every time has two rows; write the times more finely or, if there are two series, keep one"
        raise grid.error(rows[1], timeline.times.column, cause)
    if repeats.any():
        grid.notes.append(f"{repeats.sum()} rows repeat the time of the row before, and were kept")
    return rows


def _orient(
    grid: Grid, values: dict[str, np.ndarray], found: dict[str, list[Part]], leading: str, rows: np.ndarray
) -> None:
    """Make current, power and charge positive on discharge. A column for each direction already fixes the
    sign."""
    parts = found[leading]
    directed = not parts[0].column.named and len({part.column.meaning.flow for part in parts}) > 1
    if leading in ("current", "power", "energy") and not directed:
        column = replace(parts[0].column, title=formula(parts))
        values[leading] = orient(grid, column, values[leading], values, rows)
    if leading == "current" and "power" in values:
        values["power"] = follow(values["power"], values["current"])
    if "ah" in values:
        _orient_charge(grid, values, found["ah"][0].column)


def _orient_charge(grid: Grid, values: dict[str, np.ndarray], column: Candidate) -> None:
    if "current" not in values:
        return
    is_net = column.named or column.meaning.rank == 0
    net = net_discharge(values["ah"], values["time"], values["current"], is_net)
    if net is None:
        grid.notes.append(f"left out {column.title!r}, which does not follow the current")
        del values["ah"]
        return
    if not np.array_equal(net, values["ah"], equal_nan=True):
        grid.notes.append(f"{column.title!r} was turned into net discharged charge")
    values["ah"] = net
