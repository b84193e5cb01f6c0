"""The inner loop's mixed-integer problem. Every solver works on this one object.

The horizon is divided into horizon stages k, each of which counts as h_k seconds. In this folder, "stage"
alone means a horizon stage. A plan gives the state d_kj of each module j in each stage, and is chosen to
minimise

    G = sum_k h_k [ alpha V_k² + gamma sum_l s_l (e_kl - V_k)² + sum_j price_kj d_kj ]
        + lambda sum_k sum_j |d_kj - d_(k-1)j|

    e_kl = offset_kl + sum_(j in l) u_j d_kj    pack l's voltage at its target current, less the link's target
    V_k  = sum_l s_l e_kl                       the link's voltage error

subject to

    low_kj  <= d_kj        <= high_kj           faults, module limits, dwell; high - low is 0 or 1
    low_kl  <= e_kl - V_k  <= high_kl           pack current: i_l - target_l = g_l (e_kl - V_k)
    low_k   <= V_k         <= high_k            the link's window

Here u_j is module j's voltage at the target current, and g_l is pack l's conductance. s_l is g_l divided by
the sum of all conductances, which is the pack's share of any change in the load (the field `share`). A pack
with s_l = 0 is off line and takes no part.

A plan's violation is the number of volts by which it misses the last two constraints. If no plan meets them,
the plan with the smallest violation wins. Costs are counted above the price floor, which is the lowest sum of
prices that the bounds on the states allow, so they are never negative.
"""

import math
from enum import IntEnum
from typing import Protocol

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Record, Records, States, kernel, record_type
from ...models.site.site import MAX_STAGES

_STAGES = (float, MAX_STAGES)

# The part of the problem that belongs to the whole site.
HEAD = record_type(
    stages=np.int64,  # the number of stages in use
    length_s=_STAGES,  # h
    voltage_weight=float,  # alpha
    current_weight=float,  # gamma
    switch_cost=float,  # lambda
    low_v=_STAGES,  # the bounds on V
    high_v=_STAGES,
    # The cost terms of the plan that was last passed to `score`.
    voltage_cost=float,
    current_cost=float,
    price_cost=float,
    switching_cost=float,
    violation_v=float,
    outcome=np.int64,  # an `Outcome`
)
PACK_TERMS = record_type(
    start=np.int64,
    stop=np.int64,
    share=float,  # s
    offset_v=_STAGES,
    low_v=_STAGES,  # the bounds on e - V
    high_v=_STAGES,
    error_v=_STAGES,  # e under the plan that was last passed to `score`
)
MODULE_TERMS = record_type(
    voltage_v=float,  # u
    size=np.int64,  # in cells, as `Layout.module_sizes` counts them
    previous=np.int8,  # the state in the last command
    low=(np.int8, MAX_STAGES),
    high=(np.int8, MAX_STAGES),
    price=_STAGES,
)

# One volt of violation costs as much as this many seconds of a link error of 1 V, which outweighs any real
# cost.
_PENALTY = 1e9
TERMS = ("voltage", "current", "price", "switching")


class Outcome(IntEnum):
    """How a solver arrived at its plan."""

    HELD = 0  # The last plan is still good enough, and was kept.
    SOLVED = 1
    OUT_OF_BUDGET = 2  # The plan is the best found when the work budget or the time limit ran out.
    FAILED = 3  # There was no usable answer, so the plan is the search's or the last one.


class Problem(Bundle):
    """The problem's record arrays, and its `plan`: a row of states for each stage, which solvers rewrite."""

    head: Records
    packs: Records
    modules: Records
    plan: States

    @property
    def stages(self) -> int:
        """The number of stages in use. `plan` may have more rows."""
        return self.head["stages"].item()

    @property
    def outcome(self) -> Outcome:
        return Outcome(self.head["outcome"].item())

    def copy(self) -> "Problem":
        return Problem(self.head.copy(), self.packs.copy(), self.modules.copy(), self.plan.copy())

    def cost(self, plan: States | None = None) -> float:
        """Return a plan's cost G above the price floor, or infinity if the plan breaks a constraint."""
        plan = np.ascontiguousarray(self.plan if plan is None else plan, np.int8)[: self.stages]
        low, high = self.modules["low"].T[: len(plan)], self.modules["high"].T[: len(plan)]
        cost = score(self.head[0], self.packs, self.modules, plan)
        within = np.all((low <= plan) & (plan <= high)) and self.head["violation_v"][0] == 0
        return cost if within else math.inf


class Solver(Protocol):
    def solve(self, problem: Problem) -> None:
        """Improve the plan and write the outcome, either in loop stages or marked `in_python`."""
        ...


def new_problem(starts: np.ndarray, stops: np.ndarray, lengths_s: np.ndarray) -> Problem:
    """Return a problem with no costs and no limits, in which every module may be bypassed or inserted."""
    head, packs = np.zeros(1, HEAD), np.zeros(len(starts), PACK_TERMS)
    modules = np.zeros(stops[-1], MODULE_TERMS)
    head["stages"] = len(lengths_s)
    head["length_s"][0, : len(lengths_s)] = lengths_s
    head["high_v"] = packs["high_v"] = math.inf
    head["low_v"] = packs["low_v"] = -math.inf
    packs["start"], packs["stop"] = starts, stops
    modules["high"] = 1
    return Problem(head, packs, modules, np.zeros((len(lengths_s), len(modules)), np.int8))


@kernel
def penalty(head: Record, violation_v: float) -> float:
    return _PENALTY * head.voltage_weight * violation_v


@kernel
def score(head: Record, packs: Records, modules: Records, plan: States) -> float:
    """Return a plan's cost above the price floor, including its penalty. The terms are left in `head`."""
    head.voltage_cost = head.current_cost = head.price_cost = head.violation_v = 0.0
    switches = 0
    for k in range(head.stages):
        link_v = prices = spread = 0.0
        for pack in packs:
            error_v = 0.0
            if pack.share > 0.0:
                error_v = pack.offset_v[k]
                for j in range(pack.start, pack.stop):
                    module, state = modules[j], plan[k, j]
                    price = module.price[k]
                    error_v += module.voltage_v * state
                    prices += price * state - min(price * module.low[k], price * module.high[k])
                    switches += abs(state - (plan[k - 1, j] if k else module.previous))
            pack.error_v[k] = error_v
            link_v += pack.share * error_v

        violation_v = max(link_v - head.high_v[k], head.low_v[k] - link_v, 0.0)
        for pack in packs:
            if pack.share > 0.0:
                apart_v = pack.error_v[k] - link_v
                spread += pack.share * apart_v * apart_v
                violation_v = max(violation_v, apart_v - pack.high_v[k], pack.low_v[k] - apart_v)
        head.voltage_cost += head.length_s[k] * head.voltage_weight * link_v * link_v
        head.current_cost += head.length_s[k] * head.current_weight * spread
        head.price_cost += head.length_s[k] * prices
        head.violation_v += violation_v
    head.switching_cost = head.switch_cost * switches
    cost = head.voltage_cost + head.current_cost + head.price_cost + head.switching_cost
    return cost + penalty(head, head.violation_v)


@kernel
def keep_states(head: Record, modules: Records, plan: States) -> None:
    """Fill `plan` with the last command's states, changed only where their bounds force a switch."""
    for j in range(len(modules)):
        module = modules[j]
        state = module.previous
        for k in range(head.stages):
            state = min(max(state, module.low[k]), module.high[k])
            plan[k, j] = state


@kernel
def copy_plan(problem: Problem, source: States, target: States) -> None:
    """Copy the stages in use from one plan to another. Either array may be larger than the problem."""
    for k in range(problem.head[0].stages):
        for j in range(len(problem.modules)):
            target[k, j] = source[k, j]
