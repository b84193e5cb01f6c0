"""The threshold rule: the rule-based control of US 2025/0266693 A1, as a baseline.

The rule works on each pack's level, which is its number of inserted cells:

- If the link's voltage error exceeds a threshold, all packs change their levels together (paragraph 144).
- Otherwise, if a pack's current error does, the pack that gives the most steps down or the pack that gives
  the least steps up, whichever also helps the voltage (paragraph 143).
- At most every 100 ms, modules swap places at the same level to balance them (paragraph 116).
- If either of the first two changes would exceed a limit, the packs keep their levels.

The rule has the same inputs as the MPC: the estimates, delay compensation, limits, prices and accumulated
charge error. It makes each level with the fewest switches, and with the modules whose prices are lowest.
"""

import math

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Floats, Ints, Record, Records, States, kernel
from ...models.compiled.stage import stage
from ..mpc.problem import Outcome, Problem, copy_plan, keep_states, score

_SWAP_S = 0.1  # the time between swaps for balancing


class _Rule(Bundle):
    hysteresis: float
    swap_periods: int
    periods: Ints  # a single counter
    # Work space.
    costs: Floats
    taken: np.ndarray
    kept: States


class ThresholdRule:
    """The rule as a solver for the inner loop. Its threshold is half a cell plus `hysteresis` cells."""

    def __init__(self, problem: Problem, period_s: float, hysteresis: float) -> None:
        sizes = np.add.reduceat(problem.modules["size"], problem.packs["start"])
        longest = np.max(problem.packs["stop"] - problem.packs["start"])
        self._rule = _Rule(
            hysteresis,
            max(round(_SWAP_S / period_s), 1),
            np.zeros(1, np.int64),
            np.zeros(sizes.max() + 1),
            np.zeros((longest, sizes.max() + 1), np.bool_),
            problem.plan.copy(),
        )

    def solve(self, problem: Problem) -> None:
        _solve(problem, self._rule)


@stage
def _solve(problem: Problem, rule: _Rule) -> None:
    rule.periods[0] += 1
    applied = _apply_rules(problem, rule, rule.periods[0] % rule.swap_periods == 0)
    problem.head[0].outcome = Outcome.SOLVED.value if applied else Outcome.HELD.value


@kernel
def _apply_rules(problem: Problem, rule: _Rule, swap: bool) -> bool:
    """Write the rule's choice into the plan. Returns False if the rule left the plan as it was."""
    head, packs, modules, plan = problem.head[0], problem.packs, problem.modules, problem.plan
    hysteresis, costs, taken, kept = rule.hysteresis, rule.costs, rule.taken, rule.kept
    keep_states(head, modules, plan)
    score(head, packs, modules, plan)
    link_v = cell_v = 0.0
    for pack in packs:
        link_v += pack.share * pack.error_v[0]
        cell_v += pack.share * _cell_voltage(pack, modules)
    most = least = -1
    most_v = least_v = 0.0
    for index in range(len(packs)):
        pack = packs[index]
        if 0.0 < pack.share < 1.0:
            apart_v = (pack.error_v[0] - link_v) / (1.0 - pack.share)  # the step that would cancel its error
            if apart_v > most_v:
                most, most_v = index, apart_v
            if apart_v < least_v:
                least, least_v = index, apart_v

    together = (
        abs(link_v) > (0.5 + hysteresis) * cell_v or max(most_v, -least_v) > (1.5 + hysteresis) * cell_v
    )
    together |= head.switching_cost > 0.0  # A limit has forced a module out.
    step_down = most_v > (0.5 + hysteresis) * cell_v and (
        link_v > 0.0 or -least_v <= (0.5 + hysteresis) * cell_v
    )
    changed = False
    for index in range(len(packs)):
        pack = packs[index]
        wanted_v = -pack.error_v[0] if together else 0.0
        if not together and index == (most if step_down else least):
            wanted_v = -most_v if step_down else -least_v
        wanted = wanted_v / _cell_voltage(pack, modules)
        spare = 0.0 if together else hysteresis
        if pack.share > 0.0 and (swap or abs(wanted) > 0.5 + spare):
            changed |= _change_level(head, pack, modules, plan, wanted, spare, costs, taken)
    score(head, packs, modules, plan)
    if head.violation_v > 0.0:
        rule_violation_v = head.violation_v
        copy_plan(problem, plan, kept)
        _keep_levels(head, packs, modules, plan, costs, taken)
        score(head, packs, modules, plan)
        if head.violation_v > rule_violation_v:
            copy_plan(problem, kept, plan)
            score(head, packs, modules, plan)
        return True
    return changed


@kernel
def _keep_levels(
    head: Record, packs: Records, modules: Records, plan: States, costs: Floats, taken: np.ndarray
) -> None:
    """Restore each pack's previous level as nearly as the modules' limits allow."""
    keep_states(head, modules, plan)
    for pack in packs:
        if pack.share > 0.0:
            lost = 0
            for j in range(pack.start, pack.stop):
                lost += modules[j].size * (modules[j].previous - plan[0, j])
            _change_level(head, pack, modules, plan, float(lost), 0.0, costs, taken)


@kernel
def _cell_voltage(pack: Record, modules: Records) -> float:
    voltage_v = cells = 0.0
    for j in range(pack.start, pack.stop):
        voltage_v += modules[j].voltage_v
        cells += modules[j].size
    return voltage_v / cells


@kernel
def _change_level(
    head: Record,
    pack: Record,
    modules: Records,
    plan: States,
    wanted: float,
    hysteresis: float,
    costs: Floats,
    taken: np.ndarray,
) -> bool:
    """Move a pack to the reachable level nearest to `wanted` more cells, with the cheapest choice of modules.

    Returns whether any module's state changed.
    """
    horizon_s = 0.0
    for k in range(head.stages):
        horizon_s += head.length_s[k]
    costs[0] = 0.0
    top = count = 0
    for j in range(pack.start, pack.stop):
        module = modules[j]
        if module.low[0] < module.high[0]:
            raised = plan[0, j] == module.high[0]
            count += raised * module.size
            cost = horizon_s * module.price[0] + (head.switch_cost + 1e-9) * (-1.0 if raised else 1.0)
            for level in range(top + module.size, -1, -1):
                without = costs[level] if level <= top else math.inf
                within = costs[level - module.size] + cost if level >= module.size else math.inf
                costs[level], taken[j - pack.start, level] = min(without, within), within < without
            top += module.size

    best, best_miss = count, abs(wanted) - 2.0 * hysteresis
    for level in range(top + 1):
        if costs[level] < math.inf and abs(level - count - wanted) < best_miss:
            best, best_miss = level, abs(level - count - wanted)
    changed = False
    for j in range(pack.stop - 1, pack.start - 1, -1):
        module = modules[j]
        if module.low[0] < module.high[0]:
            raised = taken[j - pack.start, best]
            best -= raised * module.size
            state = module.high[0] if raised else module.low[0]
            changed |= state != plan[0, j]
            for k in range(head.stages):
                plan[k, j] = min(max(state, module.low[k]), module.high[k])
    return changed
