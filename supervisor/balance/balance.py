"""The outer loop's work in each period: from the limits and the setpoint to the inner loop's targets."""

import numpy as np
from numpy.typing import NDArray

from ...estimators.site import Model
from ...models.compiled.stage import stage
from ...models.site.hardware import Hardware
from ...models.site.layout import Layout
from ..command import Command
from ..limits.records import Limits
from ..monitor.status import Health
from ..request import FREE, Request
from .calibration import lead_modules, set_goals
from .corridor import count_debts, set_prices
from .plan import follow_load, is_resting, plan_pack, plan_site
from .records import FREE_PACE, Members, Targets
from .sharing import count_excess, share_load
from .voltage import set_target_voltage

_PLAN_S = 1.0  # Each pack is planned once in this time. The packs take turns, which spreads the work.


class Balance:
    """The outer loop. It owns `targets`, which each call of `update` brings up to date."""

    def __init__(self, layout: Layout) -> None:
        self._hardware, self._groups = Hardware.of(layout), Members.of(layout)
        self.targets = Targets.of(layout)
        set_goals(layout, self._groups)

    @property
    def calibrating(self) -> NDArray[np.bool_]:
        """True for each module that is being led or is resting for its calibration."""
        return self._groups.modules["led"] != FREE_PACE

    def update(
        self, model: Model, health: Health, limits: Limits, request: Request, last: Command
    ) -> Targets:
        _update(self._hardware, model, health, limits, request, last, self._groups, self.targets)
        return self.targets


@stage
def _update(
    hardware: Hardware,
    model: Model,
    health: Health,
    limits: Limits,
    request: Request,
    last: Command,
    groups: Members,
    targets: Targets,
) -> None:
    packs, asked, weights, site = hardware.packs, request.site[0], groups.weights[0], targets.site[0]
    load_a, step_s = health.site[0].load_a, health.site[0].step_s
    every = max(round(_PLAN_S / weights.period_s), 1)
    link_v = site.target_v if asked.band and asked.low_v <= site.target_v <= asked.high_v else asked.asked_v
    link_v, seconds = max(link_v, 1.0), every * weights.period_s

    running_s = site.periods * weights.period_s
    follow_load(site, load_a, step_s)
    for index in range(len(packs)):
        own = targets.packs[index]
        is_new, own.on_line = health.packs[index].on_line and not own.on_line, health.packs[index].on_line
        follow_load(own, model.packs[index].current_a, step_s)
        own.resting = is_resting(own, model.packs[index].current_a, packs[index].capacity_ah, running_s)
        if site.periods:
            count_debts(packs[index], model, limits, targets, index, step_s)
        if is_new or (site.periods + index) % every == 0:
            lead_modules(hardware, model, limits, asked, groups, targets, index, seconds)
            plan_pack(hardware, model, limits, asked, groups, targets, index, link_v, seconds)
    if site.periods % every == 0:
        plan_site(limits, groups, targets, asked.sharing == FREE, link_v, seconds)
    site.periods += 1

    site.limited = not asked.low_v <= model.link[0].voltage_v <= asked.high_v and asked.low_v > 0.0
    for status in health.packs:
        site.limited |= status.awaited
    set_target_voltage(hardware, model, health, limits, asked, last, targets)
    count_excess(packs, model.packs, limits.packs, weights, targets.packs, step_s)
    for k in range(asked.stages):
        share_load(packs, limits.packs, request, groups, targets, load_a + asked.coming_a[k], k)
    for index in range(len(packs)):
        set_prices(hardware, model, limits, weights, targets, index, last.states, asked.balance_first)
