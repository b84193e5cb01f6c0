"""The descent: a quick heuristic for a move, which flips one module or swaps two while that lowers the cost.

The descent does not prove its choice optimal. It gives the exact move an upper bound with which to prune its
lists, and an answer in case the exact move runs out of work.

It also replaces the exact move in two cases: on a site with too many packs, and where every pack has many
modules of one size. In the second case, very many sets differ by only millivolts, so no bound can tell them
apart. The right number of modules is then obvious, and swaps find which modules to use.
"""

import math

from ....models.compiled.kernel import Record, Records, States, kernel
from ..problem import penalty
from .sweep import Sums, Window, add_pack

_ITEMS_PER_WORK = 2  # Examining this many items counts as one unit of work.


@kernel
def descend(
    head: Record,
    packs: Records,
    runs: Records,
    items: Records,
    length_s: float,
    window_v: Window,
    side: float,
    budget: int,
) -> tuple[float, int]:
    """Descend from the level just above the target (`side` is 1) or just below it (`side` is -1).

    Returns the cost including its penalty, and the work done. The choice is left in the items' `flipped`.
    """
    work = 0
    for index in range(len(packs)):
        if packs[index].share > 0.0:
            work += _approach(packs[index], runs[index], items, side)
    cost, gained = math.inf, True
    while gained and (work < budget or math.isinf(cost)):
        # Each pack is improved against the new choices of the packs before it, and the old choices of the
        # packs after it.
        after = (0.0, 0.0, window_v[0], window_v[1])
        for index in range(len(packs) - 1, -1, -1):
            runs[index].after[0], runs[index].after[1], runs[index].after[2], runs[index].after[3] = after
            after = _add(after, packs[index], runs[index])
        before, gained = (0.0, 0.0, -math.inf, math.inf), False
        for index in range(len(packs)):
            pack, run = packs[index], runs[index]
            if pack.share > 0.0:
                rest = (
                    before[0] + run.after[0] + run.cost,
                    before[1] + run.after[1],
                    max(before[2], run.after[2]),
                    min(before[3], run.after[3]),
                )
                cost, improved, done = _improve(head, pack, run, items, rest, length_s)
                before, gained, work = _add(before, pack, run), gained or improved, work + done
    return cost, work


@kernel
def _add(sums: Sums, pack: Record, run: Record) -> Sums:
    """Add a pack with its present flips to the sums, unless it is off line."""
    if not pack.share > 0.0:
        return sums
    return add_pack(sums, pack, run, run.error_v, run.cost, run.curvature * run.error_v**2)


@kernel
def apply_flips(pack: Record, items: Records, first: int, last: int, plan: States) -> None:
    for k in range(first, last + 1):
        for j in range(pack.start, pack.stop):
            plan[k, j] = items[j].base + items[j].flipped * items[j].step


@kernel
def _approach(pack: Record, run: Record, items: Records, side: float) -> int:
    """Flip the items with the lowest cost per volt, until none brings the pack nearer to the level aimed at.

    Returns the work done.
    """
    smallest_v = math.inf
    for j in range(pack.start, pack.stop):
        items[j].flipped = False
        smallest_v = min(smallest_v, abs(items[j].voltage_v)) if items[j].step else smallest_v
    run.error_v, run.cost, work = run.base_v, run.base_cost, 0
    while math.isfinite(smallest_v):
        missing_v, best, best_rate = 0.5 * side * smallest_v - run.error_v, -1, math.inf
        for j in range(pack.start, pack.stop):
            item = items[j]
            nearer = not item.flipped and abs(missing_v - item.voltage_v) < abs(missing_v)
            if nearer and item.cost < best_rate * abs(item.voltage_v):
                best, best_rate = j, item.cost / abs(item.voltage_v)
        work += pack.stop - pack.start
        if best < 0:
            break
        _flip(run, items[best])
    return work // _ITEMS_PER_WORK


@kernel
def _flip(run: Record, item: Record) -> None:
    sign = -1.0 if item.flipped else 1.0
    run.error_v, run.cost = run.error_v + sign * item.voltage_v, run.cost + sign * item.cost
    item.flipped = not item.flipped


@kernel
def _improve(
    head: Record, pack: Record, run: Record, items: Records, rest: Sums, length_s: float
) -> tuple[float, bool, int]:
    """Make one pack's best flip or swap. Returns the new cost, whether it changed, and the work done."""
    concave = length_s * (head.voltage_weight - head.current_weight)

    present = _cost(head, pack, run, rest, concave, run.error_v)
    best, best_one, best_other, work = present - 1e-9 * abs(present), -1, -1, pack.stop - pack.start
    for one in range(pack.start, pack.stop):
        if items[one].step == 0:
            continue
        sign = -1.0 if items[one].flipped else 1.0
        change_v, added = sign * items[one].voltage_v, sign * items[one].cost
        cost = added + _cost(head, pack, run, rest, concave, run.error_v + change_v)
        if cost < best:
            best, best_one, best_other = cost, one, -1
        for other in range(pack.start, pack.stop if change_v > 0.0 else 0):
            sign = -1.0 if items[other].flipped else 1.0
            if sign * items[other].voltage_v < 0.0:
                error_v = run.error_v + change_v + sign * items[other].voltage_v
                cost = added + sign * items[other].cost + _cost(head, pack, run, rest, concave, error_v)
                if cost < best:
                    best, best_one, best_other = cost, one, other
                work += 1
    for j in (best_one, best_other):
        if j >= 0:
            _flip(run, items[j])
    return best if best_one >= 0 else present, best_one >= 0, work


@kernel
def _cost(
    head: Record,
    pack: Record,
    run: Record,
    rest: Sums,
    concave: float,
    error_v: float,
) -> float:
    """Return the cost with one pack at `error_v`. `rest` has the `Sums` that do not depend on that error."""
    link_v = rest[1] + pack.share * error_v
    lowest_v, highest_v = max(rest[2], error_v - run.high_v), min(rest[3], error_v - run.low_v)
    violation_v = max(lowest_v - link_v, link_v - highest_v, 0.0)
    return rest[0] + run.curvature * error_v**2 + concave * link_v**2 + penalty(head, violation_v)
