"""The best plan that holds one config over a run of consecutive stages, with the others as they are.

The stages' quadratics share their curvature, so a run is a single stage with their mean offsets.
`bounds` says what it must cost at least. Each pack lists the sets that could be part of a choice
within a margin of that, and the sweep chooses among them. If the result lies within the margin it is
the optimum; if not, the margin widens.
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

_FEW = 4  # with more packs than this, each gets only its part of the margin
_FIRST_MARGIN, _FIRST_MARGIN_OF_MANY = 1.0, 3.0  # in switches
# Shares of the error between packs that costs as much as one switch.
_BIN, _GRAIN = 0.9, 0.01
_AT_AN_EDGE = 1e4  # times the usual cost of an error squared
_BINS_A_UNIT, _WORK_PER_CELL = 20, 10  # what the tables and their coupling count as


@kernel
def improve_run(
    problem: Problem, space: Space, first: int, last: int, gain_needed: float, budget: int
) -> tuple[bool, int]:
    """Rewrite stages `first` to `last` of the trial plan, if that lowers its cost by more than `gain_needed`.

    That plan must be the one scored last. Returns whether it was rewritten, and the work done.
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

    # The descent is cheap. Its choice bounds the exact move, and stands if that runs out of work.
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

    # A lower alpha only loosens the bounds.
    alpha, gamma = (
        length_s * min(head.voltage_weight, 0.9 * head.current_weight),
        length_s * head.current_weight,
    )
    share = 1.0  # the least
    for pack in packs:
        share = min(share, pack.share) if pack.share > 0.0 else share
    switch_cost = max(head.switch_cost, 1e-3 * alpha * share)
    finest_v = math.sqrt(switch_cost / (gamma * share))
    # A pack's e² is at most this times the tracking cost, or its part of that cost.
    per_cost = 1.0 / alpha + (min(_FEW / on_line, 1.0) / share - 1.0) / gamma
    farthest_v = 0.0
    for index in range(len(packs)):
        if packs[index].share > 0.0:
            run = runs[index]
            choose_items(packs[index], modules, run, items, bound - linear)
            reach_v = math.sqrt(per_cost * (bound - linear))
            work += set_spans(run, items, _BIN * finest_v, reach_v, spans[index]) // _BINS_A_UNIT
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
            if least >= ceiling:  # nothing lies under it
                margin *= 4.0
            ceiling = min(floor + margin, bound)
            continue

        listed = True
        for index in range(len(packs)):
            if packs[index].share > 0.0 and listed:
                run, own = runs[index], spans[index]
                backward(run, items, own, rests[index], coupled_v, table)
                for n in range(run.items):
                    work += (own[n, 1] - own[n, 0]) // _BINS_A_UNIT
                allowed = floor + (ceiling - floor) * min(_FEW / on_line, 1.0) + 1e-6 * abs(ceiling)
                grain_v = _GRAIN * finest_v
                curvature = run.curvature * max(head.voltage_weight / head.current_weight, 1.0)
                if not window_v[0] < 0.0 < window_v[1]:  # the best lies at an edge, where a millivolt decides
                    curvature *= _AT_AN_EDGE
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
    """Set each run's offset, limits and scales.

    Returns the run's length, its bounds on V, the cost that a choice must beat, and the packs on line.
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
        # What the plan pays in this stage, less what the offsets' drift makes any choice pay.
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
    """A pack's prices in stage k and its switches into it; if `leaving`, also those out of it."""
    prices, switches = 0.0, 0
    for j in range(pack.start, pack.stop):
        module, state = modules[j], plan[k, j]
        price = module.price[k]
        prices += price * state - min(price * module.low[k], price * module.high[k])
        switches += abs(state - (plan[k - 1, j] if k else module.previous))
        if leaving and k + 1 < head.stages:
            switches += abs(state - plan[k + 1, j])
    return head.length_s[k] * prices + head.switch_cost * switches
