"""Choosing which runs of stages to search, and in what order.

A move gives one run of stages its best config, but a plan that no move improves may still be far from the
optimum. The search therefore improves several starting plans, called starts. One start has a single config
for all stages. The others change their config once, at each stage in turn; that stage is the split.
"""

import math

from ....models.compiled.kernel import Record, Records, States, kernel
from ..problem import Problem, copy_plan, keep_states, penalty, score
from .run import improve_run
from .space import Space

# The three kinds of start for a split. The first keeps the present states until the split. The second chooses
# the earlier run first, as if the horizon ended at the split. The third chooses the later run first, as if
# switching into it were cheap.
_UNCHANGED_FIRST, _EARLIER_FIRST, _LATER_FIRST = range(3)
KINDS_OF_START = 3
_CHEAP = 0.25  # the factor on the switching cost for the third kind
_SAME = 1e-12  # Two plans whose costs differ by less than this fraction count as the same plan.


@kernel
def search_stages(problem: Problem, space: Space) -> None:
    """Improve the plan, for as long as `work_left` allows."""
    head, packs, modules, plan = problem.head[0], problem.packs, problem.modules, problem.plan
    costs, best = space.start_costs, score(head, packs, modules, plan)
    copy_plan(problem, plan, space.starts[0])
    costs[0], count, at_first = best, 1, best
    for number in range(KINDS_OF_START - 1, KINDS_OF_START * head.stages):
        split, kind = divmod(number, KINDS_OF_START)
        if split and not _is_worth_splitting(
            head, packs, modules, plan, split, head.stages - 1, best, space.negligible
        ):
            continue
        _make_start(problem, space, split, kind if split else _UNCHANGED_FIRST)
        costs[count] = score(head, packs, modules, space.trial)
        copy_plan(problem, space.trial, space.starts[count])
        if costs[count] < best:
            best = costs[count]
            copy_plan(problem, space.trial, plan)
        count += 1

    seen = 0
    for _ in range(count if head.stages > 1 else 0):
        cheapest = 0
        for other in range(count):
            cheapest = other if costs[other] < costs[cheapest] else cheapest
        cost, seen = _improve_start(problem, space, space.starts[cheapest], costs[cheapest], seen)
        costs[cheapest] = math.inf
        if cost < best:
            best = cost
            copy_plan(problem, space.starts[cheapest], plan)
    space.memory[0].goes_on |= space.memory[0].is_cut and best < (1.0 - space.negligible) * at_first


@kernel
def _make_start(problem: Problem, space: Space, split: int, kind: int) -> None:
    """Build a start of this kind in the trial plan. A `split` of 0 gives one config for all stages."""
    head = problem.head[0]
    stages, switch_cost = head.stages, head.switch_cost
    keep_states(head, problem.modules, space.trial)
    if kind == _EARLIER_FIRST:
        head.stages = split
        move(problem, space, 0, split - 1)
        head.stages = stages
    head.switch_cost *= _CHEAP if kind == _LATER_FIRST else 1.0
    move(problem, space, split, stages - 1)
    head.switch_cost = switch_cost
    if kind == _LATER_FIRST:
        move(problem, space, 0, split - 1)


@kernel
def _improve_start(problem: Problem, space: Space, plan: States, cost: float, seen: int) -> tuple[float, int]:
    """Improve each run of a plan in turn, until no run gains or the plan is one that was seen before.

    Returns the plan's cost, and the new number of entries in `seen_costs`.
    """
    head, packs, modules = problem.head[0], problem.packs, problem.modules
    runs = head.stages * (head.stages + 1) // 2
    turn, unchanged, is_new = 0, 0, True
    while unchanged < runs and not space.memory[0].is_cut:
        if is_new:
            for other in space.seen_costs[:seen]:
                if abs(cost - other) <= _SAME * cost:
                    return cost, seen
            if seen < len(space.seen_costs):
                space.seen_costs[seen], seen = cost, seen + 1
        first, last = _nth_run(turn % runs)
        turn, unchanged, is_new = turn + 1, unchanged + 1, False
        if _is_worth_splitting(head, packs, modules, plan, first, last, cost, space.negligible):
            copy_plan(problem, plan, space.trial)
            if move(problem, space, first, last):
                moved = score(head, packs, modules, space.trial)
                if moved < cost:
                    cost, unchanged, is_new = moved, 1, True
                    copy_plan(problem, space.trial, plan)
    return cost, seen


@kernel
def move(problem: Problem, space: Space, first: int, last: int) -> bool:
    """Give a run of the trial plan its best config. Returns whether the plan changed."""
    head, memory = problem.head[0], space.memory[0]
    if memory.work_left <= 0:
        memory.is_cut = True
        return False
    cost = score(head, problem.packs, problem.modules, space.trial)
    allowed = memory.work_left
    # This run could use up the whole budget, although a shorter run may meet the limits.
    if cost >= penalty(head, 1e-6):
        allowed = allowed // 3 if head.stages > 1 else allowed
    rewritten, work = improve_run(problem, space, first, last, 1e-9 * cost, allowed)
    memory.is_cut |= work >= memory.work_left
    memory.work_left -= work + head.stages * len(problem.modules)
    return rewritten


@kernel
def _is_worth_splitting(
    head: Record,
    packs: Records,
    modules: Records,
    plan: States,
    first: int,
    last: int,
    cost: float,
    negligible: float,
) -> bool:
    """Return whether a run could gain from a config of its own, when the plan has one config for all stages.

    If all stages were alike, no split could beat the best single config, and each part would have less time
    in which to repay its switches. Any gain must therefore come from the way in which the run differs from
    the other stages.
    """
    horizon_s = inside_s = 0.0
    for k in range(head.stages):
        horizon_s += head.length_s[k]
        inside_s += head.length_s[k] * (first <= k <= last)
        for j in range(len(modules)):
            module = modules[j]
            if plan[k, j] != plan[0, j] or module.low[k] != module.low[0] or module.high[k] != module.high[0]:
                return True
    if cost >= penalty(head, 1e-6) or _may_bind(head, packs, cost / horizon_s):
        return True
    part = min(inside_s, horizon_s - inside_s) / horizon_s

    # Integrate over the run how the offsets and prices differ from their means over the horizon.
    link_vs = squares = repriced = 0.0
    for pack in packs:
        drift_vs = 0.0
        for k in range(head.stages):
            drift_vs += head.length_s[k] * ((first <= k <= last) - inside_s / horizon_s) * pack.offset_v[k]
        link_vs += pack.share * drift_vs
        squares += pack.share * drift_vs**2
    for module in modules:
        change = 0.0
        for k in range(head.stages):
            change += head.length_s[k] * ((first <= k <= last) - inside_s / horizon_s) * module.price[k]
        repriced = max(repriced, abs(change))
    drift = head.voltage_weight * link_vs**2 + head.current_weight * max(squares - link_vs**2, 0.0)
    gain = 3.0 * math.sqrt(drift * cost / horizon_s) + drift / max(part * horizon_s, 1e-300) + 4.0 * repriced
    return gain - part * head.switch_cost > negligible * cost


@kernel
def _may_bind(head: Record, packs: Records, cost_per_s: float) -> bool:
    """Return whether a limit could rule out a config that costs less than `cost_per_s`.

    Such a limit may apply in some stages only, which can make a split worthwhile.
    """
    for k in range(head.stages):
        if head.voltage_weight * max(min(head.high_v[k], -head.low_v[k]), 0.0) ** 2 <= cost_per_s:
            return True
        for pack in packs:
            room_v = min(pack.high_v[k], -pack.low_v[k])
            if pack.share > 0.0 and head.current_weight * pack.share * room_v**2 < cost_per_s:
                return True
    return False


@kernel
def _nth_run(n: int) -> tuple[int, int]:
    """Return the first and last stage of run `n`. Runs are sorted by last stage, then longest first."""
    last = 0
    while n > last:
        n -= last + 1
        last += 1
    return n, last
