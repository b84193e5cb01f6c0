"""Lower bounds on a move's cost, by dynamic programming on dense tables, which vectorises better than lists.

Voltages are rounded to bins, always in the direction that lowers the cost, so each table is a true lower
bound. There are three steps:

    forward    the least linear cost at which a pack reaches each voltage error e
    couple     from all packs' forward rows, the least cost of everything else when one pack is at e
    backward   the least cost that remains for a partly built set of flips, including everything else

The coupling uses the identity

    alpha V² + gamma sum s_l (e_l - V)²  =  min over U of  m U² + gamma sum s_l (e_l - U)²

with m = alpha gamma / (gamma - alpha). For a given U, the packs are independent. The coupling works on a
coarser grid, whose intervals are called cells in this file; they are not battery cells.
"""

import math

import numpy as np

from ....models.compiled.kernel import Ints, Record, Records, kernel

BINS = 16384  # The base config's voltage is in the middle of bin BINS / 2.
GRID = 128  # the number of grid cells for e and U, from -reach_v to reach_v
SPARE_ROWS = 5  # the rows of GRID cells that `couple` needs besides one for each pack
_FARTHEST_ITEMS = 6.5  # A partly built set may be this many times the largest item's voltage from the base.
_BINS_PER_SET = 4  # With few items, a finer table would take more work than listing all their sets.
_UNREACHABLE = np.float32(1e30)


@kernel
def set_spans(run: Record, items: Records, finest_v: float, reach_v: float, spans: Ints) -> int:
    """Choose the bins' width, and the range of bins that matters before each item. Returns the total of bins.

    spans[n] has the bins that the items before n can reach, and from which the remaining items can return to
    within `reach_v` of the target.
    """
    largest_v = abs(items[run.order[0]].voltage_v) if run.items else 0.0
    bins = min(BINS - 8, _BINS_PER_SET << min(run.items, 16))
    run.width_v = max(2.0 * _FARTHEST_ITEMS * largest_v / bins, finest_v)
    most = min(int(_FARTHEST_ITEMS * largest_v / run.width_v) + 2, BINS // 2 - 2)
    low, high = BINS // 2, BINS // 2 + 1
    for n in range(run.items + 1):
        spans[n, 0], spans[n, 1] = max(low, BINS // 2 - most), min(high, BINS // 2 + most)
        if n < run.items:
            shift = _shift(run, items, n)
            low, high = low + min(shift, 0), high + max(shift + 1, 0)
    low, high = _bin(run, -reach_v), _bin(run, reach_v) + 1
    total = 0
    for n in range(run.items, -1, -1):
        spans[n, 0] = min(max(spans[n, 0], low), BINS - 2)
        spans[n, 1] = max(min(spans[n, 1], high), spans[n, 0])
        total += spans[n, 1] - spans[n, 0]
        if n:
            shift = _shift(run, items, n - 1)
            low, high = low - max(shift + 1, 0), high - min(shift, 0)
    return total


@kernel
def _shift(run: Record, items: Records, n: int) -> int:
    """Return the number of bins by which item `n` moves a set. Rounding may add one more."""
    return math.floor(items[run.order[n]].voltage_v / run.width_v)


@kernel
def _bin(run: Record, error_v: float) -> int:
    return math.floor(min(max((error_v - run.base_v) / run.width_v + BINS // 2 + 0.5, -BINS), 2 * BINS))


@kernel
def _relax(source: np.ndarray, have: Ints, row: np.ndarray, span: Ints, shift: int, cost: float) -> None:
    """Set row[b] = min(source[b], cost + source[b + shift], cost + source[b + shift + 1]) within the spans.

    `have` is the span of `source`. A row has `_UNREACHABLE` just outside its span.
    """
    added = np.float32(cost)
    kept_from, kept_to = have[0], have[1]
    moved_from, moved_to = have[0] - shift - 1, have[1] - shift
    row[span[0] - 1] = row[span[1]] = _UNREACHABLE
    start = span[0]
    while start < span[1]:  # Handle one stretch at a time, in which the same terms apply.
        stop = span[1]
        for edge in (kept_from, kept_to, moved_from, moved_to):
            stop = min(stop, edge) if edge > start else stop
        own, same = row[start:stop], source[start:stop]
        if moved_from <= start < moved_to:
            left, right = source[start + shift :], source[start + shift + 1 :]
            if kept_from <= start < kept_to:
                for b in range(len(own)):
                    own[b] = min(same[b], added + min(left[b], right[b]))
            else:
                for b in range(len(own)):
                    own[b] = added + min(left[b], right[b])
        elif kept_from <= start < kept_to:
            for b in range(len(own)):
                own[b] = same[b]
        else:
            _fill(own, _UNREACHABLE)
        start = stop


@kernel
def _fill(row: np.ndarray, value: np.float32) -> None:
    for b in range(len(row)):
        row[b] = value


@kernel
def forward(run: Record, items: Records, spans: Ints, table: np.ndarray, final: np.ndarray) -> None:
    """Write to `final` the least cost of the flips that reach each bin, without the base config's cost."""
    source = table[0] if run.items else final
    _fill(source[spans[0, 0] - 1 : spans[0, 1] + 1], _UNREACHABLE)
    source[BINS // 2] = 0.0
    for n in range(run.items):
        row = final if n + 1 == run.items else table[(n + 1) % 2]
        _relax(source, spans[n], row, spans[n + 1], -_shift(run, items, n) - 1, items[run.order[n]].cost)
        source = row


@kernel
def backward(
    run: Record, items: Records, spans: Ints, rest: np.ndarray, reach_v: float, table: np.ndarray
) -> None:
    """Fill table[n] with the least remaining cost from each bin, once the items before n are decided.

    `rest` is this pack's row from `couple`.
    """
    row, span = table[run.items], spans[run.items]
    _fill(row[span[0] - 1 : span[1] + 1], _UNREACHABLE)
    for cell in range(GRID):
        start, stop = _cell_bins(run, cell, reach_v, span)
        for b in range(start, stop):
            row[b] = min(row[b], rest[cell])
    for n in range(run.items - 1, 0, -1):
        _relax(
            table[n + 1], spans[n + 1], table[n], spans[n], _shift(run, items, n), items[run.order[n]].cost
        )


@kernel
def _cell_bins(run: Record, cell: int, reach_v: float, span: Ints) -> tuple[int, int]:
    low_v = reach_v * (2.0 * cell / GRID - 1.0)
    return max(_bin(run, low_v), span[0]), min(_bin(run, low_v + 2.0 * reach_v / GRID) + 1, span[1])


@kernel
def couple(
    packs: Records,
    runs: Records,
    spans: Ints,
    finals: np.ndarray,
    link_curvature: float,
    reach_v: float,
    slack: float,
    rests: np.ndarray,
) -> float:
    """Return a lower bound on the move's cost, and fill `rests`.

    For each grid cell of pack l's error e, rests[l] gets a lower bound on the whole cost except pack l's
    linear cost. `slack` is the most that a useful choice may add to the cost of its base config.
    """
    cell_v = 2.0 * reach_v / GRID
    total, work, spare = rests[-1], rests[-2], rests[-SPARE_ROWS:]
    for cell in range(GRID):
        nearest_v = (abs(cell + 0.5 - GRID / 2) - 0.5) * cell_v
        total[cell] = link_curvature * nearest_v * nearest_v
    for index in range(len(packs)):
        if packs[index].share > 0.0:
            run, own = runs[index], rests[index]
            for cell in range(GRID):
                least = _UNREACHABLE
                start, stop = _cell_bins(run, cell, reach_v, spans[index, run.items])
                for b in range(start, stop):
                    least = min(least, finals[index, b])
                work[cell] = run.base_cost + min(least, 1e3 * slack)
            _envelope(work, run.curvature * cell_v * cell_v, spare, own)
            for cell in range(GRID):
                total[cell] += own[cell]
    for index in range(len(packs)):
        if packs[index].share > 0.0:
            own = rests[index]
            for cell in range(GRID):
                work[cell] = total[cell] - own[cell]
            _envelope(work, runs[index].curvature * cell_v * cell_v, spare, own)
    least = math.inf
    for cell in range(GRID):
        least = min(least, total[cell])
    return least


@kernel
def _envelope(source: np.ndarray, curvature: float, spare: np.ndarray, target: np.ndarray) -> None:
    """Set target[i] = min over j of source[j] + curvature (the number of cells between i and j)².

    That is the lower envelope of one parabola for each cell, which takes one pass to build and one to read.
    `spare` has three work rows for the parabolas on the envelope: their cells, their heights, and where they
    begin.
    """
    cells, heights, begins = spare[0], spare[1], spare[2]
    top = -1
    for cell in range(GRID):
        height, begin = (
            min(source[max(cell - 1, 0)], source[cell], source[min(cell + 1, GRID - 1)]),
            -math.inf,
        )
        while top >= 0:
            begin = 0.5 * (cell + cells[top] + (height - heights[top]) / (curvature * (cell - cells[top])))
            if begin > begins[top]:
                break
            top, begin = top - 1, -math.inf
        top += 1
        cells[top], heights[top], begins[top] = cell, height, begin
    for cell in range(GRID - 1, -1, -1):
        while begins[top] > cell:
            top -= 1
        target[cell] = heights[top] + curvature * (cell - cells[top]) ** 2
