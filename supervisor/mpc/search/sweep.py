"""The sweep: choosing one candidate set of flips for each pack, so that the total cost is lowest.

Over a run of length T, the cost of a choice is

    sum_l (cost_l + T gamma s_l e_l²)  +  T (alpha - gamma) V²,     V = sum_l s_l e_l

By default gamma exceeds alpha, so the last term is concave in V. The minimum then lies at a vertex of the
lower convex hull of all points (V, first sum). That hull consists of the edges of the packs' own hulls,
merged by slope. Walking along it is exact, and takes time in proportion to the number of edges. A local
search repairs the choice only if a limit cuts off the best vertex, or if alpha exceeds gamma.
"""

import math

import numpy as np

from ....models.compiled.kernel import Ints, Record, Records, kernel, record_type
from ..problem import penalty

EDGE = record_type(slope=float, pack=np.int64)  # an entry of the heap

Window = tuple[float, float]  # the bounds on V
# Sums over some of the packs: the cost's first sum, V, and the lowest and highest V that the limits allow.
Sums = tuple[float, float, float, float]

_PAIRS = 40_000  # the most combinations that one call of `_polish` may try
_ROUNDS = 3  # the most rounds of `_polish` over all packs


@kernel
def choose(
    head: Record,
    packs: Records,
    runs: Records,
    sets: Records,
    hulls: Ints,
    heap: Records,
    length_s: float,
    window_v: Window,
) -> tuple[float, int]:
    """Set `chosen` for each pack. Returns the cost including its penalty, and the work done."""
    curvature = length_s * head.current_weight
    concave = length_s * (head.voltage_weight - head.current_weight)
    total = link_v = 0.0
    work = waiting = 0
    for index in range(len(packs)):
        run, share = runs[index], packs[index].share
        if share > 0.0:
            _find_hull(run, sets[index], hulls[index], curvature * share)
            start = sets[index, hulls[index, 0]]
            total += start.cost + curvature * share * start.error_v**2
            link_v += share * start.error_v
            work += run.candidates + 8 * run.hull
            run.vertex = 0
            if run.hull > 1:
                slope = _slope(sets[index], hulls[index], 0, curvature, share)
                waiting = _push(heap, waiting, slope, index)

    is_cut = _outside_v(link_v, window_v) > 0.0  # The window may cut off the best choice.

    # Walk all edges, and remember the slope of the one that led to the best vertex.
    best = total + concave * link_v**2 + penalty(head, _outside_v(link_v, window_v))
    best_slope = -math.inf
    while waiting:
        slope, index = heap[0].slope, heap[0].pack
        waiting = _pop(heap, waiting)
        run, share = runs[index], packs[index].share
        left, right = sets[index, hulls[index, run.vertex]], sets[index, hulls[index, run.vertex + 1]]
        total += right.cost - left.cost + curvature * share * (right.error_v**2 - left.error_v**2)
        link_v += share * (right.error_v - left.error_v)
        run.vertex += 1
        if run.vertex + 1 < run.hull:
            waiting = _push(
                heap, waiting, _slope(sets[index], hulls[index], run.vertex, curvature, share), index
            )
        cost = total + concave * link_v**2 + penalty(head, _outside_v(link_v, window_v))
        if cost < best:
            best, best_slope = cost, slope
    is_cut |= _outside_v(link_v, window_v) > 0.0
    for index in range(len(packs)):
        run, share = runs[index], packs[index].share
        if share > 0.0:
            vertex = 0
            while (
                vertex + 1 < run.hull
                and _slope(sets[index], hulls[index], vertex, curvature, share) <= best_slope
            ):
                vertex += 1
            run.chosen = hulls[index, vertex]

    cost, violation_v = _polish(head, packs, runs, sets, length_s, window_v, -1, -1)
    if violation_v > 0.0 or concave > 0.0 or is_cut:
        combinations = 1.0
        for index in range(len(packs)):
            combinations *= runs[index].candidates if packs[index].share > 0.0 else math.inf
        if len(packs) == 3 and combinations <= _PAIRS:
            return _try_all_three(head, packs, runs, sets, length_s, window_v), work + int(combinations)
    if violation_v > 0.0:
        cost, done = _align(head, packs, runs, sets, length_s, window_v, cost)
        work += done
    if violation_v > 0.0 or concave > 0.0 or is_cut:
        for _ in range(_ROUNDS):
            before = cost
            for one in range(len(packs)):
                if packs[one].share > 0.0:
                    other = _next_on_line(packs, one)
                    if (
                        other == one
                        or runs[one].candidates * runs[other].candidates * len(packs) > 2 * _PAIRS
                    ):
                        other = -1
                    cost, _ = _polish(head, packs, runs, sets, length_s, window_v, one, other)
                    work += runs[one].candidates * (runs[other].candidates if other >= 0 else 1) // 2
            if cost >= before:
                break
    return cost, work


@kernel
def _outside_v(link_v: float, window_v: Window) -> float:
    return max(window_v[0] - link_v, link_v - window_v[1], 0.0)


@kernel
def _try_all_three(
    head: Record, packs: Records, runs: Records, sets: Records, length_s: float, window_v: Window
) -> float:
    """Try every combination of three packs' candidates, and return the best cost."""
    best, best_third = math.inf, 0
    for third in range(runs[2].candidates):
        runs[2].chosen = third
        cost, _ = _polish(head, packs, runs, sets, length_s, window_v, 0, 1)
        if cost < best:
            best, best_third = cost, third
    runs[2].chosen = best_third
    return _polish(head, packs, runs, sets, length_s, window_v, 0, 1)[0]


@kernel
def _align(
    head: Record, packs: Records, runs: Records, sets: Records, length_s: float, window_v: Window, best: float
) -> tuple[float, int]:
    """Look for a choice that meets the current limits, which are met where the packs' voltages agree.

    Each candidate of the pack with the fewest is tried in turn, with the other packs at their nearest
    voltages. Returns the best cost and the work done.
    """
    leader = -1
    for index in range(len(packs)):
        runs[index].vertex, runs[index].chosen = runs[index].chosen, 0
        if packs[index].share > 0.0 and (leader < 0 or runs[index].candidates < runs[leader].candidates):
            leader = index
    for lead in sets[leader, : runs[leader].candidates]:
        for index in range(len(packs)):
            run, own = runs[index], sets[index]
            while packs[index].share > 0.0 and run.chosen + 1 < run.candidates:
                if own[run.chosen].error_v + own[run.chosen + 1].error_v > 2.0 * lead.error_v:
                    break
                run.chosen += 1
        cost, _ = _polish(head, packs, runs, sets, length_s, window_v, -1, -1)
        if cost < best:
            best = cost
            for run in runs:
                run.vertex = run.chosen
    for run in runs:
        run.chosen = run.vertex
    return best, runs[leader].candidates * len(packs)


@kernel
def _next_on_line(packs: Records, index: int) -> int:
    index = (index + 1) % len(packs)
    while packs[index].share == 0.0:
        index = (index + 1) % len(packs)
    return index


@kernel
def _polish(
    head: Record,
    packs: Records,
    runs: Records,
    sets: Records,
    length_s: float,
    window_v: Window,
    one: int,
    other: int,
) -> tuple[float, float]:
    """Try all candidates of the packs `one` and `other` (-1 for no pack), while the rest keep their choices.

    Returns the best cost and its violation.
    """
    curvature = length_s * head.current_weight
    concave = length_s * (head.voltage_weight - head.current_weight)
    rest = (0.0, 0.0, window_v[0], window_v[1])
    for index in range(len(packs)):
        if packs[index].share > 0.0 and index != one and index != other:
            rest = _add(rest, packs[index], runs[index], sets[index, runs[index].chosen], curvature)

    best, best_violation_v = math.inf, 0.0
    for a in range(runs[one].candidates if one >= 0 else 1):
        half = _add(rest, packs[one], runs[one], sets[one, a], curvature) if one >= 0 else rest
        for b in range(runs[other].candidates if other >= 0 else 1):
            whole = _add(half, packs[other], runs[other], sets[other, b], curvature) if other >= 0 else half
            total, link_v, lowest_v, highest_v = whole
            violation_v = max(lowest_v - link_v, link_v - highest_v, 0.0)
            cost = total + concave * link_v * link_v + penalty(head, violation_v)
            if cost < best:
                best, best_violation_v = cost, violation_v
                if one >= 0:
                    runs[one].chosen = a
                if other >= 0:
                    runs[other].chosen = b
    return best, best_violation_v


@kernel
def _add(sums: Sums, pack: Record, run: Record, candidate: Record, curvature: float) -> Sums:
    error_v = candidate.error_v
    return add_pack(sums, pack, run, error_v, candidate.cost, curvature * pack.share * error_v * error_v)


@kernel
def add_pack(sums: Sums, pack: Record, run: Record, error_v: float, linear: float, tracking: float) -> Sums:
    """Return `sums` with one more pack, which is at `error_v` and has these linear and tracking costs."""
    return (
        sums[0] + linear + tracking,
        sums[1] + pack.share * error_v,
        max(sums[2], error_v - run.high_v),
        min(sums[3], error_v - run.low_v),
    )


@kernel
def _find_hull(run: Record, sets: Records, hull: Ints, curvature: float) -> None:
    """Find the lower convex hull of the points (e, cost + curvature e²), by Andrew's monotone chain."""
    count = 0
    for index in range(run.candidates):
        c = sets[index]
        while count >= 2:
            a, b = sets[hull[count - 2]], sets[hull[count - 1]]
            near, far = b.error_v - a.error_v, c.error_v - a.error_v
            if (b.cost - a.cost) * far - (c.cost - a.cost) * near < curvature * near * far * (far - near):
                break
            count -= 1
        hull[count] = index
        count += 1
    run.hull = count


@kernel
def _slope(sets: Records, hull: Ints, vertex: int, curvature: float, share: float) -> float:
    left, right = sets[hull[vertex]], sets[hull[vertex + 1]]
    rise = (right.cost - left.cost) / (share * (right.error_v - left.error_v))
    return rise + curvature * (right.error_v + left.error_v)


@kernel
def _push(heap: Records, length: int, slope: float, pack: int) -> int:
    place = length
    while place > 0 and heap[(place - 1) // 2].slope > slope:
        parent = (place - 1) // 2
        heap[place].slope, heap[place].pack = heap[parent].slope, heap[parent].pack
        place = parent
    heap[place].slope, heap[place].pack = slope, pack
    return length + 1


@kernel
def _pop(heap: Records, length: int) -> int:
    length -= 1
    slope, pack = heap[length].slope, heap[length].pack
    place = 0
    while 2 * place + 1 < length:
        child = 2 * place + 1
        child += child + 1 < length and heap[child + 1].slope < heap[child].slope
        if heap[child].slope >= slope:
            break
        heap[place].slope, heap[place].pack = heap[child].slope, heap[child].pack
        place = child
    heap[place].slope, heap[place].pack = slope, pack
    return length
