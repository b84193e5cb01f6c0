"""One move: finding the best single config for a run of consecutive stages, while the others stay fixed.

All stages' quadratic costs have the same form, so a run is equivalent to a single stage with their mean
offsets. `bounds` gives a floor for the move's cost. Each pack lists the sets of flips that could be part of a
choice below a ceiling, which is the floor plus a margin. The sweep chooses among those sets. If the result is
below the ceiling, it is the optimum. Otherwise the margin is widened and the sets are listed again.
"""

import math

from ....models.compiled.kernel import Record, Records, States, kernel
from ..problem import Problem, penalty
from .bounds import GRID, backward, couple, forward, set_spans
from .descent import apply_flips, descend
from .knapsack import apply_set, choose_items, gather_items
from .sets import list_sets
from .space import Space
from .sweep import choose

_FEW = 4  # With more packs than this, each pack gets only its part of the margin.
_FIRST_MARGIN = 1.0  # the first margin, in switches
_FIRST_MARGIN_OF_MANY = 3.0  # the same with more than `_FEW` packs
# The smallest width of a bin, as a fraction of the error between packs that costs as much as one switch.
_BIN = 0.9
_GRAIN = 0.01  # Sets that are closer than this fraction of the same error count as having one voltage.
_EDGE_FACTOR = 1e4  # the factor on the cost of a squared error when the target is outside the window
_BINS_PER_WORK = 20  # This many bins of a table count as one unit of work.
_WORK_PER_CELL = 10  # the work of coupling one grid cell of one pack


@kernel
def improve_run(
    problem: Problem, space: Space, first: int, last: int, gain_needed: float, budget: int
) -> tuple[bool, int]:
    """Rewrite stages `first` to `last` of the trial plan, if that gains more than `gain_needed`.

    The trial plan must be the plan that was last passed to `score`. Returns whether it was rewritten, and the
    work done.
    """
    head, packs, modules, plan = problem.head[0], problem.packs, problem.modules, space.trial
    runs, items, spans, exact = space.runs, space.items, space.spans, space.exact
    table, finals, rests = space.table, space.finals, space.rests
    sets, hulls, heap = space.sets, space.hulls, space.heap
    length_s, window_v, bound, on_line = _merge_stages(head, packs, modules, plan, first, last, runs)
    bound -= gain_needed
    linear = 0.0
    for index in range(len(packs)):
        if packs[index].share > 0.0:
            gather_items(head, packs[index], modules, plan, first, last, runs[index], items)
            linear += runs[index].base_cost
    work = len(modules)
    if bound <= linear or on_line == 0:
        return False, work

    # The descent is cheap. Its choice bounds the exact move, and is kept if the exact move runs out of work.
    rewritten = False
    for side in (-1.0, 1.0):
        cost, done = descend(head, packs, runs, items, length_s, window_v, side, budget // 2)
        work += done
        if cost < bound:
            bound, rewritten = cost - 1e-9 * abs(cost), True
            for pack in packs:
                if pack.share > 0.0:
                    apply_flips(pack, items, first, last, plan)
    if bound <= linear or len(packs) > len(finals) or (not exact and bound < penalty(head, 1e-6)):
        return rewritten, work

    # The coupling needs alpha below gamma. Lowering alpha only loosens the bounds, so they stay valid.
    alpha, gamma = (
        length_s * min(head.voltage_weight, 0.9 * head.current_weight),
        length_s * head.current_weight,
    )
    least_share = 1.0
    for pack in packs:
        least_share = min(least_share, pack.share) if pack.share > 0.0 else least_share
    switch_cost = max(head.switch_cost, 1e-3 * alpha * least_share)
    finest_v = math.sqrt(switch_cost / (gamma * least_share))
    # A pack's e² is at most this factor times the tracking cost, or times the pack's part of that cost.
    per_cost = 1.0 / alpha + (min(_FEW / on_line, 1.0) / least_share - 1.0) / gamma
    farthest_v = 0.0
    for index in range(len(packs)):
        if packs[index].share > 0.0:
            run = runs[index]
            choose_items(packs[index], modules, run, items, bound - linear)
            reach_v = math.sqrt(per_cost * (bound - linear))
            work += set_spans(run, items, _BIN * finest_v, reach_v, spans[index]) // _BINS_PER_WORK
            forward(run, items, spans[index], table, finals[index])
            farthest_v = max(farthest_v, abs(run.base_v) + table.shape[1] * run.width_v)

    coupled_v = math.inf
    floor, margin, ceiling = (
        linear,
        switch_cost * (_FIRST_MARGIN if on_line <= _FEW else _FIRST_MARGIN_OF_MANY),
        bound,
    )
    while True:
        # A lower ceiling allows a finer grid, which raises the floor.
        reach_v = min(math.sqrt(per_cost * (ceiling - linear)), farthest_v)
        if not 0.5 * coupled_v < reach_v <= coupled_v:
            coupled_v = reach_v
            least = couple(
                packs, runs, spans, finals, alpha * gamma / (gamma - alpha), reach_v, ceiling - linear, rests
            )
            work += _WORK_PER_CELL * GRID * on_line
            floor = max(floor, min(least, ceiling))
            if floor >= bound or work >= budget:
                return rewritten, work
            if least >= ceiling:  # No choice lies below the ceiling.
                margin *= 4.0
            ceiling = min(floor + margin, bound)
            continue

        listed = True
        for index in range(len(packs)):
            if packs[index].share > 0.0 and listed:
                run, own = runs[index], spans[index]
                backward(run, items, own, rests[index], coupled_v, table)
                for n in range(run.items):
                    work += (own[n, 1] - own[n, 0]) // _BINS_PER_WORK
                allowed = floor + (ceiling - floor) * min(_FEW / on_line, 1.0) + 1e-6 * abs(ceiling)
                grain_v = _GRAIN * finest_v
                curvature = run.curvature * max(head.voltage_weight / head.current_weight, 1.0)
                # The best choice lies at an edge, where a millivolt matters.
                if not window_v[0] < 0.0 < window_v[1]:
                    curvature *= _EDGE_FACTOR
                while True:
                    limits = (hulls.shape[1], (budget - work) // (len(packs) - index))
                    work += list_sets(
                        run, items, table, own, allowed, curvature, grain_v, limits, sets[-1], sets[index]
                    )
                    if run.candidates or allowed >= bound or work >= budget:
                        break
                    allowed = min(floor + 4.0 * (allowed - floor) + 1e-3 * switch_cost, bound)
                listed = run.candidates > 0
        if listed:
            cost, done = choose(head, packs, runs, sets, hulls, heap, length_s, window_v)
            work += done
            if cost < bound:
                bound, rewritten = cost, True
                for index in range(len(packs)):
                    if packs[index].share > 0.0:
                        flips = sets[index, runs[index].chosen].flips
                        apply_set(packs[index], runs[index], items, flips, first, last, plan)
        if bound <= ceiling or work >= budget:
            return rewritten, work
        margin = 4.0 * max(margin, min((bound - floor) / 16.0, 16.0 * margin))
        ceiling = min(floor + margin, bound)


@kernel
def _merge_stages(
    head: Record, packs: Records, modules: Records, plan: States, first: int, last: int, runs: Records
) -> tuple[float, tuple[float, float], float, int]:
    """Merge the run's stages into one, by setting each pack's offset, bounds and curvature in `runs`.

    Returns the run's length, its bounds on V, the cost that a choice must beat, and the number of packs on
    line.
    """
    length_s = 0.0
    for k in range(first, last + 1):
        length_s += head.length_s[k]
    on_line = 0
    for index in range(len(packs)):
        pack, run = packs[index], runs[index]
        on_line += pack.share > 0.0
        run.offset_v = 0.0
        for k in range(first, last + 1):
            run.offset_v += pack.offset_v[k] * head.length_s[k] / length_s
        run.low_v, run.high_v = -math.inf, math.inf
        run.curvature = length_s * pack.share * head.current_weight

    low_v, high_v, bound = -math.inf, math.inf, 0.0
    for k in range(first, last + 1):
        link_v = moved_v = 0.0
        for index in range(len(packs)):
            link_v += packs[index].share * packs[index].error_v[k]
            moved_v += packs[index].share * (packs[index].offset_v[k] - runs[index].offset_v)
        low_v, high_v = max(low_v, head.low_v[k] - moved_v), min(high_v, head.high_v[k] - moved_v)
        # This is the plan's cost in this stage, less the cost that the offsets' drift adds to every choice.
        tracking = head.voltage_weight * (link_v**2 - moved_v**2)
        violation_v = max(link_v - head.high_v[k], head.low_v[k] - link_v, 0.0)
        for index in range(len(packs)):
            pack, run = packs[index], runs[index]
            if pack.share > 0.0:
                apart_v, drift_v = pack.error_v[k] - link_v, pack.offset_v[k] - run.offset_v - moved_v
                run.low_v = max(run.low_v, pack.low_v[k] - drift_v)
                run.high_v = min(run.high_v, pack.high_v[k] - drift_v)
                tracking += head.current_weight * pack.share * (apart_v**2 - drift_v**2)
                violation_v = max(violation_v, apart_v - pack.high_v[k], pack.low_v[k] - apart_v)
                bound += _linear_cost(head, pack, modules, plan, k, k == last)
        bound += head.length_s[k] * tracking + penalty(head, violation_v)
    return length_s, (low_v, high_v), bound, on_line


@kernel
def _linear_cost(head: Record, pack: Record, modules: Records, plan: States, k: int, leaving: bool) -> float:
    """Return a pack's prices in stage k plus the cost of its switches into that stage.

    With `leaving`, the switches out of the stage count too.
    """
    prices, switches = 0.0, 0
    for j in range(pack.start, pack.stop):
        module, state = modules[j], plan[k, j]
        price = module.price[k]
        prices += price * state - min(price * module.low[k], price * module.high[k])
        switches += abs(state - (plan[k - 1, j] if k else module.previous))
        if leaving and k + 1 < head.stages:
            switches += abs(state - plan[k + 1, j])
    return head.length_s[k] * prices + head.switch_cost * switches
