"""Which runs of stages to search, in what order, and when not to search at all."""

import math

import numpy as np

from ....models.kernel import Record, Records, States, kernel
from ....models.stage import stage
from ..problem import Outcome, Problem, copy_plan, hold, penalty, score
from .bounds import BINS, GRID
from .knapsack import ITEM, MAX_ITEMS, RUN
from .run import improve_run
from .sets import CANDIDATE, MAX_LIST
from .space import MEMORY, Space
from .sweep import EDGE

_WORK, _WORK_PER_MODULE = 200_000, 70  # a unit is about one entry of a list: some nanoseconds
_NEGLIGIBLE = 0.003  # of the cost: a move that cannot gain more is not made
# A search is due once the errors have moved by what costs this many switches, or the prices have.
_MOVED, _REPRICED = 0.4, 1.0
_MANY_ALIKE = 16  # packs with more modules than this, all of one size, are left to the descent
_STALE = 0.5  # of the horizon


class Search:
    """Anytime: a search that runs out of budget leaves the best plan found, and says so.

    The budget counts work and not time, so the same problems give the same plans on any machine.
    """

    def __init__(self, problem: Problem, effort: float = 1.0, period_s: float | None = None) -> None:
        """`period_s` is the time between calls, where that is not the first stage's length."""
        packs, modules = len(problem.packs), len(problem.modules)
        budget = int(effort * (_WORK + _WORK_PER_MODULE * modules))
        longest = int(np.clip(budget // modules, 64, MAX_LIST * max(effort, 1.0) ** 0.25))
        sizes = [problem.modules["size"][start:stop] for start, stop in problem.packs[["start", "stop"]]]
        self.space = Space(
            period_s=period_s or float(problem.head["length_s"][0, 0]),
            budget=budget,
            negligible=_NEGLIGIBLE / effort,
            exact=not all(len(own) > _MANY_ALIKE and len(set(own)) == 1 for own in sizes),
            memory=np.zeros(1, MEMORY),
            errors_v=np.zeros((packs, len(problem.plan))),
            trial=problem.plan.copy(),
            runs=np.zeros(packs, RUN),
            items=np.zeros(modules, ITEM),
            spans=np.zeros((packs, MAX_ITEMS + 1, 2), np.int64),
            table=np.zeros((MAX_ITEMS + 1, BINS), np.float32),
            finals=np.zeros((packs, BINS), np.float32),
            rests=np.zeros((packs + 2, GRID)),
            sets=np.zeros((packs + 1, 2 * longest + 2), CANDIDATE),
            hulls=np.zeros((packs, longest), np.int64),
            heap=np.zeros(packs, EDGE),
        )
        self.forget()

    def forget(self) -> None:
        """Make the next `solve` search, whatever the plan costs."""
        self.space.memory["age_s"] = math.inf

    def solve(self, problem: Problem) -> None:
        _solve(problem, self.space)


@stage
def _solve(problem: Problem, space: Space) -> None:
    head = problem.head[0]
    if not _is_due(problem, space):
        head.outcome = Outcome.HELD.value
    elif not math.isfinite(space.memory[0].cost):  # the search would index its bins by it
        head.outcome = Outcome.FAILED.value
    else:
        head.outcome = Outcome.SOLVED.value if _search(problem, space) else Outcome.OUT_OF_BUDGET.value


@kernel
def _is_due(problem: Problem, space: Space) -> bool:
    """Bring the last plan up to date, or replace it by holding, and say whether to search."""
    head, packs, modules, plan = problem.head[0], problem.packs, problem.modules, problem.plan
    trial, memory, errors_v = space.trial, space.memory[0], space.errors_v
    hold(head, modules, trial)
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
            copy_plan(trial, plan)
            score(head, packs, modules, plan)

    memory.age_s, memory.cost = memory.age_s + space.period_s, cost
    if (
        not math.isfinite(memory.age_s + cost)
        or head.violation_v > 0.0
        or (not same and memory.age_s >= memory.due_s)
    ):
        return True
    if same and head.switching_cost > 0.0:  # a limit forces a switch
        return True
    if same and cost <= head.switch_cost:  # no switch could pay for itself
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
def _search(problem: Problem, space: Space) -> bool:
    """First find the best plan that holds until some stage and then switches once. Then improve
    each run of that plan in turn, for as long as one gains. Returns whether the budget sufficed."""
    head, packs, modules, plan = problem.head[0], problem.packs, problem.modules, problem.plan
    trial, memory, errors_v = space.trial, space.memory[0], space.errors_v
    budget, negligible = space.budget, space.negligible
    stages = head.stages
    count = stages * (stages + 1) // 2
    best = score(head, packs, modules, plan)
    work = move = 0
    cut = False
    unchanged = 0  # moves on the best plan since it last gained
    while work < budget and unchanged < count:
        if move < stages:
            first, last = move, stages - 1
            hold(head, modules, trial)
        else:
            first, last = _nth_run((move - stages) % count)
            copy_plan(plan, trial)
            unchanged += 1
        move += 1
        if move > stages and last == stages - 1 and _holds_until(modules, plan, first):
            continue  # one of the first moves was this very one
        if move > 1 and not _is_worth_splitting(head, packs, modules, plan, first, last, best, negligible):
            continue
        needed = score(head, packs, modules, trial) - best + 1e-9 * best
        # A run that cannot meet the limits would use up any budget, and a shorter one may meet them.
        allowed = min(budget - work, budget // 3 if best >= penalty(head, 1e-6) else budget)
        rewritten, done = improve_run(problem, space, first, last, needed, allowed)
        work += done + stages * len(modules)
        cut |= done >= allowed
        if rewritten:
            cost = score(head, packs, modules, trial)
            if cost < best:
                best = cost
                copy_plan(trial, plan)
                unchanged = min(unchanged, 1)

    score(head, packs, modules, plan)
    memory.price_cost, memory.age_s, memory.due_s, memory.work = head.price_cost, 0.0, 0.0, work
    for k in range(1, stages):
        memory.due_s += 0.5 * head.length_s[k - 1]
        if _switches(plan, k):
            break
    for index in range(len(packs)):
        for k in range(stages):
            errors_v[index, k] = packs[index].error_v[k]
    return unchanged >= count and not cut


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
    """Whether a run could gain from a config of its own, when the plan has one for all stages.

    If all stages were alike, no split could beat the best single config, and each would pay for its
    switches over less time. So a gain must come from the way the run differs from the rest.
    """
    horizon_s = inside_s = 0.0
    for k in range(head.stages):
        horizon_s += head.length_s[k]
        inside_s += head.length_s[k] * (first <= k <= last)
        for j in range(len(modules)):
            module = modules[j]
            if plan[k, j] != plan[0, j] or module.low[k] != module.low[0] or module.high[k] != module.high[0]:
                return True
    if cost >= penalty(head, 1e-6):
        return True
    part = min(inside_s, horizon_s - inside_s) / horizon_s

    # Differences from the mean over the horizon, integrated over the run.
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
def _nth_run(n: int) -> tuple[int, int]:
    """Runs in the order of their last stage, and of those that share it, the longest first."""
    last = 0
    while n > last:
        n -= last + 1
        last += 1
    return n, last


@kernel
def _holds_until(modules: Records, plan: States, stage: int) -> bool:
    for k in range(stage):
        for j in range(len(modules)):
            if plan[k, j] != modules[j].previous:
                return False
    return True


@kernel
def _switches(plan: States, stage: int) -> bool:
    changed = False
    for j in range(plan.shape[1]):
        changed |= plan[stage, j] != plan[stage - 1, j]
    return changed
