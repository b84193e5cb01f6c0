"""Listing a pack's promising sets of flips, with their exact voltages.

The sets are built one item at a time, in a list that is sorted by voltage. A set is dropped in three cases:

- The backward table shows that it cannot lead to a cost below the bound.
- A neighbour in the list is cheaper by more than their difference in voltage could be worth.
- A cheaper set lies within `grain_v` of it.
"""

import math

import numpy as np

from ....models.compiled.kernel import Ints, Record, Records, kernel, record_type

MAX_LIST = 2048  # the longest list at the default search effort
_SHORTEST = 32  # A lack of work never thins a list below this length.
_WORK_PER_SET = 2  # the work that one set is expected to take for each remaining item
CANDIDATE = record_type(error_v=float, cost=float, flips=np.int64)


@kernel
def list_sets(
    run: Record,
    items: Records,
    table: np.ndarray,
    spans: Ints,
    bound: float,
    curvature: float,
    grain_v: float,
    limits: tuple[int, int],
    scratch: Records,
    result: Records,
) -> int:
    """Write to `result` the sets that the table cannot show to cost more than `bound`. Returns the work done.

    `curvature` is the largest factor that the square of the pack's error can have in the cost. `limits` has
    the longest list that there is room for, and the work allowed. A list that would exceed either limit is
    thinned.
    """
    old, new = (result, scratch) if run.items % 2 == 0 else (scratch, result)
    old[0].error_v, old[0].cost, old[0].flips = run.base_v, run.base_cost, 0
    length, work = 1, 0
    per_bin, origin_v = 1.0 / run.width_v, run.base_v - (table.shape[1] // 2 + 0.5) * run.width_v
    steepest = 2.0 * math.sqrt(curvature * max(bound, 0.0))
    for n in range(run.items):
        item, remaining = items[run.order[n]], table[n + 1]
        low, high = spans[n + 1, 0] - 1.0, spans[n + 1, 1] + 0.0
        # Filter the list and its flipped copy by the table, without branches. Few of the flipped sets
        # survive.
        flipped = old[length + 1 :]
        kept = added = 0
        for index in range(length):
            error_v, cost, flips = old[index].error_v, old[index].cost, old[index].flips
            _put(old[kept], error_v, cost, flips)
            kept += cost + remaining[int(min(max((error_v - origin_v) * per_bin, low), high))] <= bound
            error_v, cost = error_v + item.voltage_v, cost + item.cost
            _put(flipped[added], error_v, cost, flips | 1 << n)
            added += cost + remaining[int(min(max((error_v - origin_v) * per_bin, low), high))] <= bound
        work += 2 + length // 2 + kept + added

        old[kept].error_v = flipped[added].error_v = math.inf
        left, right, length = 0, length + 1, 0
        for _ in range(kept + added):
            from_left = old[left].error_v <= old[right].error_v
            source = old[left if from_left else right]
            left += from_left
            right += not from_left
            length = _append(new, length, source.error_v, source.cost, source.flips, steepest, grain_v)
        affordable = (limits[1] - work) // (_WORK_PER_SET * (run.items - n))
        while length > min(max(affordable, _SHORTEST), limits[0]):
            steepest, grain_v, count, length = 0.5 * steepest, 2.0 * grain_v, length, 0
            for source in new[:count]:
                length = _append(new, length, source.error_v, source.cost, source.flips, steepest, grain_v)
            work += count
        old, new = new, old
    run.candidates = length
    return work


@kernel
def _put(entry: Record, error_v: float, cost: float, flips: int) -> None:
    entry.error_v, entry.cost, entry.flips = error_v, cost, flips


@kernel
def _append(
    sets: Records, length: int, error_v: float, cost: float, flips: int, steepest: float, grain_v: float
) -> int:
    """Append a set to a list unless its neighbour dominates it, and drop the sets that it dominates.

    Returns the list's new length.
    """
    while length:
        last = sets[length - 1]
        worth = steepest * max(error_v - last.error_v - grain_v, 0.0)
        if cost - last.cost >= worth:
            return length
        if last.cost - cost <= worth:
            break
        length -= 1
    _put(sets[length], error_v, cost, flips)
    return length + 1
