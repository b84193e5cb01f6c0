"""Searching a site that has many packs in parts of a few packs each.

An exact move on all packs at once would take longer than a period. The first part is therefore searched as if
it were the whole site, and the link voltage that it chooses applies to the other parts. Each later part is a
small problem with one extra pack that has no modules. That pack stands for all the others, at the mean
voltage of the packs searched so far.

A round over all parts takes a few periods. A violation or a large error of the link cannot wait that long, so
the descent corrects it at once on all packs together.
"""

import math

import numpy as np

from ....models.compiled.kernel import Records, kernel
from ..problem import Problem, copy_plan, keep_states, new_problem, score
from .space import Space
from .stages import move, search_stages

MOST_WHOLE = 24  # A site with more packs than this is searched in parts.
_PART = 8  # the packs in one part
# The descent on all packs must gain this many switches for each pack. A smaller gain waits for the parts,
# which find better choices.
_URGENT = 30.0


def new_part(problem: Problem) -> Problem:
    """Return an empty problem with room for one part, and for the pack that stands for the others."""
    longest = np.max(problem.packs["stop"] - problem.packs["start"]) * (len(problem.packs) > MOST_WHOLE)
    stops = np.full(_PART + 1, _PART * longest)
    return new_problem(stops, stops, problem.head["length_s"][0, : len(problem.plan)])


@kernel
def search_parts(problem: Problem, space: Space) -> None:
    """Continue the present round over the parts, or begin one, for as long as `work_left` allows."""
    head, packs, modules, plan = problem.head[0], problem.packs, problem.modules, problem.plan
    memory, cost = space.memory[0], score(head, packs, modules, plan)
    needed = _URGENT * head.switch_cost * len(packs)
    if head.violation_v > 0.0 or (memory.next_pack == 0 and head.voltage_cost > needed):
        keep_states(head, modules, space.trial)
        move(problem, space, 0, head.stages - 1)
        if score(head, packs, modules, space.trial) < cost - needed:
            copy_plan(problem, space.trial, plan)
            memory.next_pack, memory.goes_on = 0, True
        score(head, packs, modules, plan)

    violation_v, work_left = head.violation_v, memory.work_left
    copy_plan(problem, plan, space.before)
    while work_left > 0:
        memory.work_left, memory.is_cut = space.budget * head.stages, False
        _search_part(problem, space, memory.next_pack, min(memory.next_pack + _PART, len(packs)))
        work_left -= space.budget * head.stages - memory.work_left
        memory.next_pack = min(memory.next_pack + _PART, len(packs)) % len(packs)
        if memory.next_pack == 0:
            break
    memory.is_cut |= memory.next_pack != 0
    score(head, packs, modules, plan)
    if head.violation_v > violation_v:
        copy_plan(problem, space.before, plan)


@kernel
def _search_part(problem: Problem, space: Space, first: int, stop: int) -> None:
    """Search the packs from `first` up to `stop`.

    Their `error_v` must match the plan, and is kept up to date.
    """
    part, searched_share = space.part, 0.0
    head, others, share = part.head[0], part.packs[_PART], _copy_in(problem, part, first, stop)
    for pack in problem.packs[:first]:
        searched_share += pack.share
    if searched_share > 0.0:
        others.share = max(1.0 - share, 0.0)
        for k in range(head.stages):  # A later part is not responsible for the link's window.
            others.offset_v[k] = _link_v(problem.packs[:first], k) / searched_share
            head.low_v[k], head.high_v[k] = -math.inf, math.inf
    else:
        others.share = 0.0
        head.voltage_weight, head.current_weight = share * head.voltage_weight, share * head.current_weight
        for own in part.packs:
            own.share /= max(share, 1e-300)

    search_stages(part, space)
    score(head, part.packs, part.modules, part.plan)
    start = problem.packs[first].start
    for k in range(head.stages):
        for index in range(first, stop):
            problem.packs[index].error_v[k] = part.packs[index - first].error_v[k]
        for j in range(start, problem.packs[stop - 1].stop):
            problem.plan[k, j] = part.plan[k, j - start]


@kernel
def _copy_in(problem: Problem, part: Problem, first: int, stop: int) -> float:
    """Copy packs into `part`, and return the sum of their shares. Inactive copies fill any unused room."""
    part.head[0], start, share = problem.head[0], problem.packs[first].start, 0.0
    count = problem.packs[stop - 1].stop - start
    for j in range(len(part.modules)):
        part.modules[j] = problem.modules[start + min(j, count - 1)]
        for k in range(problem.head[0].stages):
            part.plan[k, j] = problem.plan[k, start + min(j, count - 1)]
    for n in range(_PART):
        part.packs[n] = problem.packs[min(first + n, stop - 1)]
        own = part.packs[n]
        own.start, own.stop, own.share = own.start - start, own.stop - start, own.share * (first + n < stop)
        share += own.share
    return share


@kernel
def _link_v(packs: Records, k: int) -> float:
    link_v = 0.0
    for pack in packs:
        link_v += pack.share * pack.error_v[k]
    return link_v
