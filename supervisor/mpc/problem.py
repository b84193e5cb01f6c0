"""The inner loop's mixed-integer problem. Every solver works on this one object.

Over stages k that count as h_k seconds, choose the state d_kj of each module j to minimise

    G = sum_k h_k [ alpha V_k² + gamma sum_l s_l (e_kl - V_k)² + sum_j price_kj d_kj ]
        + lambda sum_k sum_j |d_kj - d_(k-1)j|

    e_kl = offset_kl + sum_(j in l) u_j d_kj    pack l's voltage at its target current, less the link's target
    V_k  = sum_l s_l e_kl                       the link's voltage error; s_l is l's share of the conductance

subject to

    low_kj  <= d_kj        <= high_kj           faults, module limits, dwell; high - low is 0 or 1
    low_kl  <= e_kl - V_k  <= high_kl           pack current: i_l - target_l = g_l (e_kl - V_k)
    low_k   <= V_k         <= high_k            the link's window

A pack with no share is off line and takes no part. Where no plan meets the last two lines, the one
that misses them by the fewest volts wins.
"""

import math
from enum import IntEnum
from typing import Protocol

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Record, Records, States, kernel, record_type
from ...models.site.site import MAX_STAGES

_STAGES = (float, MAX_STAGES)

HEAD = record_type(
    stages=np.int64,
    length_s=_STAGES,
    voltage_weight=float,  # alpha
    current_weight=float,  # gamma
    switch_cost=float,  # lambda
    low_v=_STAGES,
    high_v=_STAGES,
    # The cost of the plan that `score` saw last.
    voltage_cost=float,
    current_cost=float,
    price_cost=float,
    switching_cost=float,
    violation_v=float,
    outcome=np.int64,  # how the solver came by the plan
)
PACK_TERMS = record_type(
    start=np.int64,
    stop=np.int64,
    share=float,
    offset_v=_STAGES,
    low_v=_STAGES,
    high_v=_STAGES,
    error_v=_STAGES,  # e, under the plan that `score` saw last
)
MODULE_TERMS = record_type(
    voltage_v=float,
    size=np.int64,  # in cells of the pack's lowest voltage
    previous=np.int8,
    low=(np.int8, MAX_STAGES),
    high=(np.int8, MAX_STAGES),
    price=_STAGES,
)

# What a volt of violation costs, in seconds of a volt of error squared. It outweighs any real cost.
_PENALTY = 1e9
TERMS = ("voltage", "current", "price", "switching")


class Outcome(IntEnum):
    """How a solver came by its plan."""

    HELD = 0  # the last plan is as good as it was
    SOLVED = 1
    OUT_OF_BUDGET = 2  # the best found when the work budget or the time limit ended
    FAILED = 3  # no usable answer: the plan is the search's, or else the last one


class Problem(Bundle):
    """Record arrays, and the `plan`: a row of states per stage, which a solver improves in place."""

    head: Records
    packs: Records
    modules: Records
    plan: States

    @property
    def stages(self) -> int:
        """Those in use. The plan may have more rows."""
        return self.head["stages"].item()

    @property
    def outcome(self) -> Outcome:
        return Outcome(self.head["outcome"].item())

    def copy(self) -> "Problem":
        return Problem(self.head.copy(), self.packs.copy(), self.modules.copy(), self.plan.copy())

    def cost(self, plan: States | None = None) -> float:
        """G above the prices' floor, which is never negative; infinite if a constraint is broken."""
        plan = np.ascontiguousarray(self.plan if plan is None else plan, np.int8)[: self.stages]
        low, high = self.modules["low"].T[: len(plan)], self.modules["high"].T[: len(plan)]
        cost = score(self.head[0], self.packs, self.modules, plan)
        within = np.all((low <= plan) & (plan <= high)) and self.head["violation_v"][0] == 0
        return cost if within else math.inf


class Solver(Protocol):
    def solve(self, problem: Problem) -> None:
        """Improve the plan, and write the outcome. It is a stage, or is marked `in_python`."""
        ...


def new_problem(starts: np.ndarray, stops: np.ndarray, lengths_s: np.ndarray) -> Problem:
    """A problem with no costs and no limits, and modules that may be bypassed or inserted."""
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
    """A plan's cost above the prices' floor, with its penalty. The terms are left in `head`."""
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
def hold(head: Record, modules: Records, plan: States) -> None:
    """The plan that switches only where it has to."""
    for j in range(len(modules)):
        module = modules[j]
        state = module.previous
        for k in range(head.stages):
            state = min(max(state, module.low[k]), module.high[k])
            plan[k, j] = state


@kernel
def copy_plan(problem: Problem, source: States, target: States) -> None:
    """Either may have room for a larger problem."""
    for k in range(problem.head[0].stages):
        for j in range(len(problem.modules)):
            target[k, j] = source[k, j]
