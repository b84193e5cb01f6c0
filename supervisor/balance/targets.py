"""From a setpoint to targets that the packs can meet: who takes part, the link's voltage, each current.

The link's voltage comes first: a pack that cannot take its share gives the rest to the others. Only
when all of them together cannot carry the load does the voltage give way, and no further than it must.
"""

import math

from ...estimators.pack import total_resistance
from ...models.kernel import Record, Records, kernel
from ..capability import RATED_SHARE, SLACK_C, confine_ripple, current_range, rank_modules
from ..monitor.admission import admit
from ..monitor.faults import NO_CHARGE
from ..monitor.inrush import judge_joining, lowest_voltage
from ..monitor.status import CHARGE, DISCHARGE
from .sharing import bound_ripple, settle_accounts, share

_FLOOR = 0.95  # of the asked voltage: where the limits are stated, unless the site has min_voltage_v
_STATED_SHARE = 0.97
_LOWEST = 0.5  # and how far it gives way, to protect the cells from a load that ignores them
_RECOVERY_PER_S = 0.02  # how fast the voltage returns after giving way
_TYPICAL_S = 60.0


@kernel
def set_targets(
    cells: Records,
    modules: Records,
    packs: Records,
    links: Records,
    outlook: Records,
    totals: Records,
    link_estimates: Records,
    module_status: Records,
    pack_status: Records,
    sites: Records,
    stages: int,
) -> None:
    site, link = sites[0], link_estimates[0]
    stated = not math.isnan(site.min_voltage_v) and site.min_voltage_v <= site.asked_v
    floor_v = site.min_voltage_v if stated else _FLOOR * site.asked_v
    for index in range(len(packs)):
        bound_ripple(cells, modules, packs, totals[index], pack_status[index], index)
        rank_modules(cells, modules, packs[index], outlook, module_status, pack_status[index])
    judge_joining(modules, packs, links[0], outlook, totals, link, module_status, pack_status, site)
    load_a, was_on, silent = admit(
        packs, totals, outlook, module_status, pack_status, site, floor_v, link.load_a
    )
    site.typical_a += (abs(load_a) - site.typical_a) * site.step_s / (site.step_s + _TYPICAL_S)

    _ranges(packs, totals, outlook, module_status, pack_status, floor_v)
    low_a = high_a = 0.0
    for status in pack_status:
        low_a += _stated(status.low_a, status.rating_a[CHARGE])
        high_a += _stated(status.high_a, status.rating_a[DISCHARGE])
    site.limit_a[DISCHARGE] = max(high_a, 0.0)
    site.limit_a[CHARGE] = 0.0 if site.faults & NO_CHARGE else -low_a

    lowest_v = floor_v if stated else _LOWEST * site.asked_v
    goal_v = _holdable(packs, totals, outlook, module_status, pack_status, site, load_a, lowest_v)
    goal_v = max(goal_v, min(lowest_voltage(packs, links[0], totals, pack_status), site.target_v))
    site.limited = goal_v != site.asked_v
    if not was_on or math.isnan(site.target_v):
        site.target_v = link.voltage_v if was_on or site.steady else site.asked_v
    if silent and not site.silent and math.isfinite(site.predicted_v):
        site.target_v = site.predicted_v  # the pack keeps its config, so the link must stay where that suits
    site.silent = silent
    if was_on and not silent and _any_arrived(pack_status):
        most_v = _largest_step(packs, links[0], totals, pack_status, link)
        site.target_v += min(max(goal_v - site.target_v, -most_v), most_v)
    highest_v = min(site.highest_v, links[0].max_voltage_v + _misread_v(pack_status))
    highest_v -= 0.005 * (links[0].max_voltage_v - site.asked_v)
    site.target_v = max(min(site.target_v, highest_v), 0.0)
    if site.target_v > goal_v or site.limited:
        # While the target is still on its way down, the modules that make it must stay in.
        _ranges(packs, totals, outlook, module_status, pack_status, max(goal_v, site.target_v))

    settle_accounts(packs, totals, pack_status, site)
    for k in range(stages):
        site.load_a[k] = link.load_a + site.coming_a[k]
        share(packs, totals, pack_status, site, load_a + site.coming_a[k], k)
    for index in range(len(packs)):
        confine_ripple(cells, modules, packs[index], outlook, module_status, pack_status[index])


@kernel
def _stated(current_a: float, rating_a: float) -> float:
    """What the cells allow shrinks as they are used, so a load that follows it needs some to spare."""
    return current_a if abs(current_a) >= 0.999 * RATED_SHARE * rating_a else _STATED_SHARE * current_a


@kernel
def _any_arrived(pack_status: Records) -> bool:
    """Until a pack is known to hold the link, any command may be the one that connects it."""
    arrived = False
    for status in pack_status:
        arrived |= status.arrived
    return arrived


@kernel
def _misread_v(pack_status: Records) -> float:
    """A fall that all packs saw and no switch explains may be the link's sensor. The link's limit is to
    hold even so."""
    misread_v = -math.inf
    for status in pack_status:
        if status.on_line:
            misread_v = max(misread_v, status.unexplained_v)
    return 1.2 * misread_v if -math.inf < misread_v < 0.0 else 0.0


@kernel
def _ranges(
    packs: Records,
    totals: Records,
    outlook: Records,
    module_status: Records,
    pack_status: Records,
    voltage_v: float,
) -> tuple[float, float, bool]:
    """Set each pack's range at a voltage. Returns their sums, and whether every pack reaches it."""
    low_a = high_a = 0.0
    reached = True
    for index in range(len(packs)):
        status = pack_status[index]
        status.low_a = status.high_a = 0.0
        if status.on_line:
            low, high = current_range(packs[index], totals[index], outlook, module_status, status, voltage_v)
            reached &= high >= 0.0
            status.low_a, status.high_a = min(low, high), high
            low_a += low
            high_a += high
    return low_a, high_a, reached


@kernel
def _holdable(
    packs: Records,
    totals: Records,
    outlook: Records,
    module_status: Records,
    pack_status: Records,
    site: Record,
    load_a: float,
    lowest_v: float,
) -> float:
    """The highest voltage, up to the asked one, at which the packs carry as much of the load as they can."""
    slack_a = 0.0
    for pack in packs:
        slack_a += SLACK_C * pack.capacity_ah
    needed_a = load_a - min(max(load_a, -slack_a), slack_a)
    site.ceiling_v += _RECOVERY_PER_S * site.asked_v * site.step_s
    if site.ceiling_v >= site.asked_v:
        site.ceiling_v = math.inf
    below_v = above_v = max(min(site.asked_v, site.ceiling_v), lowest_v)
    for attempt in range(16):
        middle_v = lowest_v if attempt == 1 else (below_v + above_v) / 2.0
        low_a, high_a, reached = _ranges(packs, totals, outlook, module_status, pack_status, middle_v)
        if attempt == 1:  # no voltage can do better than the lowest
            below_v, needed_a = lowest_v, min(max(needed_a, 0.999 * low_a), 0.999 * max(high_a, 0.0))
        elif reached and low_a <= needed_a <= high_a:
            below_v = middle_v
            if attempt == 0:
                return middle_v
        elif attempt:
            above_v = middle_v
    if above_v >= site.asked_v:  # only the ratings are in the way, and a lower voltage does not help
        _ranges(packs, totals, outlook, module_status, pack_status, site.asked_v)
        return site.asked_v
    site.ceiling_v = max(0.998 * below_v, lowest_v)
    return site.ceiling_v


@kernel
def _largest_step(
    packs: Records, link: Record, totals: Records, pack_status: Records, estimate: Record
) -> float:
    """How far the target may move in one period, for the capacitor's inrush to stay within the ratings."""
    conductance = stiffness = 0.0
    for index in range(len(packs)):
        if pack_status[index].on_line:
            conductance += 1.0 / total_resistance(totals[index], totals[index].modules_ohm)
            stiffness += 1.0 / packs[index].inductance_h
    if conductance == 0.0:
        return 0.0
    inrush_a = math.inf
    for index in range(len(packs)):
        total, status = totals[index], pack_status[index]
        if status.on_line:
            rating_a = min(packs[index].max_discharge_a, packs[index].max_charge_a)
            spare_a = max(0.6 * (rating_a - abs(status.share_a)), 0.05 * rating_a)
            inrush_a = min(inrush_a, spare_a * conductance * total_resistance(total, total.modules_ohm))
    surge_ohm = math.sqrt((1.0 / stiffness + link.inductance_h) / link.capacitance_f)
    return inrush_a * (1.0 / conductance + link.resistance_ohm + surge_ohm) * (1.0 - estimate.lag)
