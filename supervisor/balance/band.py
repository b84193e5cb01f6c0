"""A setpoint that gives the link a band instead of a voltage ([0066]): choose the target within it.

Ordinarily the link floats, as a fixed pack's does, and nothing switches for its sake until it nears an edge.
With `balance_first` ([0123]), the target is the highest at which all modules can still end together. The
module with the most charge to go is then always in, and module j for the share q_j / q_max of the time:

    V = sum_j v_j q_j / q_max        for each pack; the lowest counts
"""

import math

import numpy as np

from ...estimators.pack import IDLE_C
from ..monitor.observer import Observer
from ..monitor.status import CHARGE, DISCHARGE
from ..mpc.problem import Problem

_REVIEW_S = 1.0
_SPARE = 0.97  # of that voltage, so that there is still a choice of modules
_UNREACHED = 0.007  # of SoC: the limits stop a module about this far from the end of its window
_FLOOR = 0.95  # of the target
_SLEW_PER_S = 0.02  # of the band's top
_LOOSE_CELLS = 3.0  # the distance kept from the band's edges when balance comes first; else one cell
_LOOSE_WEIGHT, _LOOSE_PRICE = 0.05, 4.0  # factors on the voltage's weight, and on the modules' prices


class Band:
    """Call `aim` before the targets are set, and `confine` once the problem has been written."""

    def __init__(
        self, observer: Observer, problem: Problem, edges_v: tuple[float, float], loose: bool
    ) -> None:
        self._observer, self._problem, self._loose = observer, problem, loose
        layout = observer.layout
        low_v, self._edge_v = edges_v
        if low_v < (least_v := layout.site.link.min_voltage_v or 0.0) < self._edge_v:
            low_v = least_v
        margin_v = min((_LOOSE_CELLS if loose else 1.0) * layout.nominal_v.max(), (self._edge_v - low_v) / 2)
        self._low_v, self._high_v = low_v + margin_v, self._edge_v - margin_v
        self.voltage_weight = _LOOSE_WEIGHT if loose else 1.0
        self._site, self._period_s = observer.site[0], layout.site.control.period_s
        self._best_v, self._review_s, self._way = self._high_v, 0.0, CHARGE

    def aim(self) -> None:
        site = self._site
        asked_v = site["asked_v"]
        if math.isnan(site["target_v"]):  # the first period: go on from where the link is
            asked_v = self._observer.estimator.link["voltage_v"][0]
        most_v = _SLEW_PER_S * self._edge_v * self._period_s
        if self._loose:
            self._review_s -= self._period_s
            if self._review_s < 0:
                self._best_v, self._review_s = self._balanced_v(), _REVIEW_S
            asked_v += min(max(self._best_v - asked_v, -most_v), most_v)
        elif site["ceiling_v"] < asked_v:  # the packs cannot hold it under this load
            asked_v = max(asked_v - most_v, site["ceiling_v"])
        site["asked_v"] = min(asked_v, self._high_v) if asked_v > self._low_v else self._low_v
        # The limits are stated for this voltage, and the target gives way no further.
        site["min_voltage_v"] = max(self._low_v, _FLOOR * site["asked_v"])

    def confine(self) -> None:
        """Let the target float, and make the band's top a limit once the link is below it."""
        site, head, packs = self._site, self._problem.head[0], self._problem.packs
        if self._loose:
            self._problem.modules["price"] *= _LOOSE_PRICE
        elif site["target_v"] == site["asked_v"] and not site["silent"]:
            modules = self._problem.modules
            held_v = self._observer.layout.pack_sums(modules["voltage_v"] * modules["previous"])
            floating_v = site["target_v"] + packs["share"] @ (packs["offset_v"][:, 0] + held_v)
            change_v = min(max(floating_v, self._low_v), self._high_v) - site["target_v"]
            packs["offset_v"] -= change_v
            head["high_v"] -= change_v
            site["asked_v"] = site["target_v"] = site["target_v"] + change_v
        if site["target_v"] < self._edge_v:
            np.minimum(head["high_v"], self._edge_v - site["target_v"], out=head["high_v"])

    def _balanced_v(self) -> float:
        seen = self._observer
        layout, known, control = seen.layout, seen.estimator, seen.layout.site.control
        load_a = known.link["load_a"][0]
        if abs(load_a) > IDLE_C * layout.packs["capacity_ah"].sum():
            self._way = DISCHARGE if load_a > 0 else CHARGE
        soc = known.circuits["soc"]
        left = soc - control.min_soc if self._way == DISCHARGE else control.max_soc - soc
        left -= min(max(left.min(), 0.0), _UNREACHED)
        usable = seen.modules["limit_a"][:, self._way] > 0
        left_ah = usable * np.maximum(left, 0) * layout.of_cell("capacity_ah") * known.circuits["soh"]
        most_ah = np.maximum.reduceat(left_ah, layout.packs["start"])
        counted = seen.packs["on_line"] & (most_ah > 0)
        if not counted.any():
            return self._best_v
        sums = layout.pack_sums(known.outlook["emf_v"] * left_ah)
        return _SPARE * float(np.min(sums[counted] / most_ah[counted]))
