"""Which packs take part. One that a fault has disabled returns by joining, which the guard checks."""

import math

from ...estimators.pack import MISSED_PERIODS
from ...models.kernel import Record, Records, kernel
from ..capability import current_range
from .faults import BYPASS, DISABLE, HOLD, Fault, judge


@kernel
def admit(
    packs: Records,
    totals: Records,
    outlook: Records,
    module_status: Records,
    pack_status: Records,
    site: Record,
    floor_v: float,
    load_a: float,
) -> tuple[float, bool, bool]:
    """Decide which packs are enabled. Returns the load that is left for those on line, whether any
    was enabled before, and whether one that is enabled has fallen silent."""
    others = DISABLE & ~(1 << Fault.PACK_OUT_OF_REACH.value)
    someone = False
    for index in range(len(packs)):
        status = pack_status[index]
        _, status.high_a = current_range(packs[index], totals[index], outlook, module_status, status, floor_v)
        someone |= status.high_a >= 0.0 and status.known and not status.faults & others

    was_on = silent = False
    whole_a = load_a
    for index in range(len(packs)):
        total, status = totals[index], pack_status[index]
        short = status.high_a < 0.0 and (someone or math.isinf(status.high_a))
        if site.limited and not short and math.isnan(site.min_voltage_v):
            short = _holds_back(packs, totals, outlook, module_status, pack_status, site, index, whole_a)
        judge(status, Fault.PACK_OUT_OF_REACH.value, short and status.known, site.step_s)
        judge(status, Fault.GUARD_TRIP.value, False, site.step_s)
        heard = total.unheard_s < MISSED_PERIODS * site.period_s
        allowed = site.wanted and status.known and not status.faults & DISABLE
        was_on |= status.enabled and allowed
        ready = status.heard and site.steady and not status.leapt and status.enabled_s > 1.5 * site.period_s
        status.joining = allowed and ready and not status.enabled
        if status.joining or (status.enabled and not allowed):
            status.enabled, status.enabled_s, status.arrived = status.joining, 0.0, False
            site.ceiling_v = math.inf  # it was that of other packs
        status.on_line = status.enabled and heard
        if status.enabled and not heard:
            silent = True
            load_a -= total.current_a
        if not status.on_line:
            status.share_a = status.excess_as = status.beyond_a = 0.0
    return load_a, was_on, silent


@kernel
def _holds_back(
    packs: Records,
    totals: Records,
    outlook: Records,
    module_status: Records,
    pack_status: Records,
    site: Record,
    index: int,
    load_a: float,
) -> bool:
    """Whether a pack has lost so many modules that it keeps the link from a voltage which the others,
    without it, could hold with ease."""
    lost = 0
    for j in range(packs[index].start, packs[index].stop):
        lost |= module_status[j].faults & (BYPASS | HOLD)
    if not lost:
        return False
    own_a = low_a = high_a = 0.0
    for other in range(len(packs)):
        status = pack_status[other]
        low, high = current_range(packs[other], totals[other], outlook, module_status, status, site.asked_v)
        if other == index:
            own_a = high
        elif status.on_line:
            low_a += low
            high_a += high
    return own_a < 0.0 and low_a < 1.25 * load_a < high_a
