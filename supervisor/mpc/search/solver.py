"""The search as a `Solver`: its budget of work, and the test for whether a search is needed at all."""

import math

import numpy as np

from ....models.compiled.kernel import States, kernel
from ....models.compiled.stage import stage
from ..problem import Outcome, Problem, copy_plan, keep_states, score
from .bounds import BINS, GRID, SPARE_ROWS
from .knapsack import ITEM, MAX_ITEMS, RUN
from .parts import MOST_WHOLE, new_part, search_parts
from .sets import CANDIDATE, MAX_LIST
from .space import MEMORY, Space
from .stages import KINDS_OF_START, search_stages
from .sweep import EDGE

# The budget, in units of work. A unit is about one entry of a list, and takes some nanoseconds. This is the
# budget's fixed part.
_WORK = 60_000
_WORK_PER_PACK = 20_000  # the part for each pack
_WORK_IN_PARTS = 200_000  # the whole budget on a site that is searched in parts
_MOST_WORK = 3e6  # the most work in one call
_MOST_WORK_PER_S = 6e7  # the most work for each second of the period; it takes about half that time
# A search gets one budget for each run of stages. It gets proportionally more if the plan costs more than
# this many switches for each pack, as it does after a step of the load or when it exceeds a limit.
_USUAL_COST = 12.0
_MOST_SEEN = 256  # the number of plans that a search remembers having seen
_NEGLIGIBLE = 0.003  # A move that cannot gain this fraction of the cost is skipped.
_MOVED = 0.4  # A search is due once the errors have changed by an amount that costs this many switches.
_REPRICED = 1.0  # It is also due once the plan's prices have changed by this many switches.
_MANY_ALIKE = 16  # If every pack has more modules than this, all of one size, only the descent is used.
_STALE = 0.5  # A search is also due after this fraction of the horizon.


class Search:
    """The real-time solver.

    If it runs out of budget, it leaves the best plan so far and reports that outcome. The budget counts work
    rather than time, so the same problems give the same plans on any machine.
    """

    def __init__(self, problem: Problem, effort: float = 1.0, period_s: float | None = None) -> None:
        """`effort` multiplies the budget. `period_s` is the time between calls, if not stage 0's length."""
        packs, modules = len(problem.packs), len(problem.modules)
        period_s = period_s or float(problem.head["length_s"][0, 0])
        budget = _WORK + _WORK_PER_PACK * packs if packs <= MOST_WHOLE else _WORK_IN_PARTS
        longest, exactly = int(MAX_LIST * max(effort, 1.0) ** 0.25), min(packs, MOST_WHOLE)
        starts = KINDS_OF_START * len(problem.plan)
        sizes = [problem.modules["size"][start:stop] for start, stop in problem.packs[["start", "stop"]]]
        self.space = Space(
            period_s=period_s,
            budget=int(effort * budget),
            most_budgets=max(min(_MOST_WORK, _MOST_WORK_PER_S * period_s) / budget, 1.0),
            negligible=_NEGLIGIBLE / effort,
            exact=not all(len(own) > _MANY_ALIKE and len(set(own)) == 1 for own in sizes),
            memory=np.zeros(1, MEMORY),
            errors_v=np.zeros((packs, len(problem.plan))),
            trial=problem.plan.copy(),
            starts=np.zeros((starts, *problem.plan.shape), np.int8),
            start_costs=np.zeros(starts),
            seen_costs=np.zeros(_MOST_SEEN),
            part=new_part(problem),
            before=problem.plan.copy(),
            runs=np.zeros(packs, RUN),
            items=np.zeros(modules, ITEM),
            spans=np.zeros((exactly, MAX_ITEMS + 1, 2), np.int64),
            table=np.zeros((MAX_ITEMS + 1, BINS), np.float32),
            finals=np.zeros((exactly, BINS), np.float32),
            rests=np.zeros((exactly + SPARE_ROWS, GRID)),
            sets=np.zeros((exactly + 1, 2 * longest + 2), CANDIDATE),
            hulls=np.zeros((exactly, longest), np.int64),
            heap=np.zeros(exactly, EDGE),
        )
        self.forget()

    def forget(self) -> None:
        """Make the next `solve` search, whatever the plan costs."""
        self.space.memory["age_s"] = math.inf

    def solve(self, problem: Problem) -> None:
        _solve(problem, self.space)


@stage
def _solve(problem: Problem, space: Space) -> None:
    head, memory = problem.head[0], space.memory[0]
    if not (_is_due(problem, space) or memory.next_pack or memory.goes_on):
        head.outcome = Outcome.HELD.value
        return
    # The search would compute bin indices from a value that is not finite.
    if not math.isfinite(memory.cost):
        head.outcome = Outcome.FAILED.value
        return
    memory.is_cut = False
    memory.goes_on &= memory.next_pack != 0
    if len(problem.packs) > MOST_WHOLE:
        memory.work_left = space.budget * head.stages
        search_parts(problem, space)
    else:
        runs = head.stages * (head.stages + 1) // 2
        at_stake = memory.cost / (_USUAL_COST * head.switch_cost * len(problem.packs) + 1e-300)
        memory.work_left = int(space.budget * min(max(runs, at_stake), space.most_budgets))
        search_stages(problem, space)
    head.outcome = Outcome.OUT_OF_BUDGET.value if memory.is_cut else Outcome.SOLVED.value
    _remember(problem, space)


@kernel
def _is_due(problem: Problem, space: Space) -> bool:
    """Return whether a search is needed.

    It first clips the last plan to the new bounds, and replaces it with the plan that keeps the present
    states if that is cheaper.
    """
    head, packs, modules, plan = problem.head[0], problem.packs, problem.modules, problem.plan
    trial, memory, errors_v = space.trial, space.memory[0], space.errors_v
    keep_states(head, modules, trial)
    horizon_s, same = 0.0, True
    for k in range(head.stages):
        horizon_s += head.length_s[k]
        for j in range(len(modules)):
            plan[k, j] = min(max(plan[k, j], modules[j].low[k]), modules[j].high[k])
            same &= plan[k, j] == trial[k, j]
    cost = score(head, packs, modules, trial)
    if not same:
        planned = score(head, packs, modules, plan)
        if planned < cost:
            cost = planned
        else:
            copy_plan(problem, trial, plan)
            score(head, packs, modules, plan)

    memory.age_s, memory.cost = memory.age_s + space.period_s, cost
    if (
        not math.isfinite(memory.age_s + cost)
        or head.violation_v > 0.0
        or (not same and memory.age_s >= memory.due_s)
    ):
        return True
    if same and head.switching_cost > 0.0:  # A limit forces a switch.
        return True
    if same and cost <= head.switch_cost:  # No switch could gain more than it costs.
        return False
    moved = 0.0
    for k in range(head.stages):
        link_v = squares = 0.0
        for index in range(len(packs)):
            change_v = packs[index].error_v[k] - errors_v[index, k]
            link_v += packs[index].share * change_v
            squares += packs[index].share * change_v**2
        moved += head.length_s[k] * (
            head.voltage_weight * link_v**2 + head.current_weight * (squares - link_v**2)
        )
    switch_cost = head.switch_cost * max(len(packs) / 2.0, 1.0)
    repriced = abs(head.price_cost - memory.price_cost) > _REPRICED * switch_cost
    return moved > _MOVED * switch_cost or repriced or memory.age_s > _STALE * horizon_s


@kernel
def _remember(problem: Problem, space: Space) -> None:
    """Record the plan's errors and prices, with which `_is_due` compares those of later periods."""
    head, packs, memory = problem.head[0], problem.packs, space.memory[0]
    score(head, packs, problem.modules, problem.plan)
    memory.price_cost, memory.age_s, memory.due_s = head.price_cost, 0.0, 0.0
    for k in range(1, head.stages):
        memory.due_s += 0.5 * head.length_s[k - 1]
        if _has_switch(problem.plan, k):
            break
    for index in range(len(packs)):
        for k in range(head.stages):
            space.errors_v[index, k] = packs[index].error_v[k]


@kernel
def _has_switch(plan: States, k: int) -> bool:
    changed = False
    for j in range(plan.shape[1]):
        changed |= plan[k, j] != plan[k - 1, j]
    return changed
