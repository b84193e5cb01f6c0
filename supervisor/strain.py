"""What to do when the modules that may be in cannot match the packs closely enough.

Near an end of the SoC window a pack bears little ripple, and has few modules to choose from. The current
limits are then met only at a far lower voltage, and always at none. The link must not be given up for them:
they are widened instead, and the guard disables a pack that does come to harm. While this lasts, the tighter
of the limits that are stated to the load shrinks, so that a load that heeds it ends in good order.
"""

import math

import numpy as np

from .monitor.observer import Observer
from .monitor.status import CHARGE, DISCHARGE
from .mpc.problem import Problem
from .overflow import Overflow

_COLLAPSE, _COLLAPSE_CELLS = 0.1, 2.0  # a plan that is further below the target than both gives up the link
_WIDEST_CELLS = 4.0
_WIDE_S = 10.0  # how long the limits stay wide
_PATIENCE_S, _SHRINK_S, _RECOVER_S, _FEWEST_PERIODS = 1.0, 3.0, 60.0, 5


class Strain:
    def __init__(self, observer: Observer, problem: Problem) -> None:
        self._layout, self._problem = observer.layout, problem
        self._period_s, self._cell_v = self._layout.site.control.period_s, self._layout.nominal_v.max()
        self._target_v, self._load_a = observer.site["target_v"], observer.estimator.link["load_a"]
        self._violation_v = problem.head["violation_v"]
        self._slack_v = self._wide_s = self._strained_s = 0.0
        self._most_a = [math.inf, math.inf]
        self._overflow = Overflow(observer)
        self._ratings_a = [self._layout.packs[key].sum() for key in ("max_discharge_a", "max_charge_a")]

    def widen(self) -> None:
        """Call before solving."""
        if self._wide_s > 0:
            self._problem.packs["high_v"] += self._slack_v
            self._problem.packs["low_v"] -= self._slack_v
            self._wide_s -= self._period_s

    def keep_link(self) -> bool:
        """Call after a search. Returns whether its plan has been replaced by the states as they are."""
        modules, plan = self._problem.modules, self._problem.plan
        least_v = -max(_COLLAPSE * self._target_v.item(), _COLLAPSE_CELLS * self._cell_v)
        if (planned_v := self._problem.packs["share"] @ self._errors_v(plan[0])) >= least_v:
            return False
        if (self._errors_v(modules["high"][:, 0]) < 0)[self._problem.packs["share"] > 0].any():
            return False  # no plan could do better
        held = np.clip(modules["previous"], modules["low"][:, 0], modules["high"][:, 0])
        better = self._problem.packs["share"] @ self._errors_v(held) > planned_v
        if better and self._problem.copy().cost(np.tile(held, (len(plan), 1))) < math.inf:
            return False  # the limits are not to blame, so this is for the guard
        doubled_v = 2 * self._slack_v if self._wide_s > 0 else self._cell_v / 2
        self._slack_v = min(doubled_v, _WIDEST_CELLS * self._cell_v)
        self._wide_s = self._span_s(_WIDE_S)
        if better:
            plan[:] = held
        return bool(better)

    def limits_a(self, discharge_a: float, charge_a: float) -> tuple[float, float]:
        """Call once a period, with the limits that the packs would otherwise have."""
        strained = self._wide_s > 0 or self._violation_v.item() > 0
        self._strained_s = self._strained_s + self._period_s if strained else 0.0
        most_a = self._most_a
        if self._strained_s > self._span_s(_PATIENCE_S):
            way = (
                DISCHARGE
                if discharge_a * self._ratings_a[CHARGE] < charge_a * self._ratings_a[DISCHARGE]
                else CHARGE
            )
            kept = math.exp(-self._period_s / self._span_s(_SHRINK_S))
            most_a[way] = kept * min(most_a[way], 1.5 * abs(self._load_a.item()))
        elif not strained and min(most_a) < math.inf:
            rise_a = self._layout.packs["capacity_ah"].sum() * self._period_s / _RECOVER_S
            self._most_a = most_a = [a + rise_a if a < max(self._ratings_a) else math.inf for a in most_a]
        self._overflow.step()
        no_discharge, no_charge = self._overflow.blocked
        return (
            0.0 if no_discharge else min(discharge_a, most_a[DISCHARGE]),
            0.0 if no_charge else min(charge_a, most_a[CHARGE]),
        )

    def _errors_v(self, states: np.ndarray) -> np.ndarray:
        problem = self._problem
        return problem.packs["offset_v"][:, 0] + self._layout.pack_sums(problem.modules["voltage_v"] * states)

    def _span_s(self, span_s: float) -> float:
        return max(span_s, _FEWEST_PERIODS * self._period_s)
