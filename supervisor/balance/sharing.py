"""Each pack's part of the load. What one cannot take goes to the others."""

from ...estimators.pack import IDLE_C, total_resistance
from ...models.kernel import Record, Records, kernel
from ..capability import RATED_SHARE, SLACK_C
from ..monitor.faults import THRESHOLD, Fault
from ..monitor.status import CHARGE, CURRENTS, DISCHARGE, SHARES

_TOLERATED = THRESHOLD[Fault.OVERCURRENT] / RATED_SHARE  # of a pack's range, before it is overloaded
_RIPPLE_S = 10.0
_PAYBACK_S = 10.0  # the time over which a pack makes up the charge that it owes


@kernel
def share(
    packs: Records, totals: Records, pack_status: Records, site: Record, load_a: float, stage: int
) -> None:
    asked_a = 0.0
    proven = False
    for index in range(len(packs)):
        status = pack_status[index]
        asked_a += status.asked if site.mode == CURRENTS and status.on_line else 0.0
        proven |= status.on_line and totals[index].conducting
    way = DISCHARGE if load_a >= asked_a else CHARGE
    for index in range(len(packs)):
        status = pack_status[index]
        part = status.asked if site.mode == SHARES else status.outer_share[way]
        status.wanted_a = part * (load_a - asked_a) + (status.asked if site.mode == CURRENTS else 0.0)
        if not status.on_line:
            site.limited |= site.wanted
            status.wanted_a = 0.0
        elif proven and not totals[index].conducting:  # just enough to see whether it is connected
            probe_a = 2.0 * IDLE_C * packs[index].capacity_ah
            status.low_a, status.high_a = max(status.low_a, -probe_a), min(status.high_a, probe_a)
            status.low_a = min(status.low_a, status.high_a)
        slack_a = SLACK_C * packs[index].capacity_ah
        site.limited |= (
            stage == 0 and not status.low_a - slack_a <= status.wanted_a <= status.high_a + slack_a
        )

    _fill(pack_status, load_a)
    for status in pack_status:
        if stage == 0:
            status.share_a = status.wanted_a
            low_a, high_a = min(status.low_a * _TOLERATED, 0.0), max(status.high_a * _TOLERATED, 0.0)
            status.beyond_a = max(status.wanted_a - high_a, low_a - status.wanted_a, 0.0)
        status.wanted_a -= status.excess_as / _payback_s(site)
    _fill(pack_status, load_a)
    for status in pack_status:
        status.target_a[stage] = status.wanted_a


@kernel
def _fill(pack_status: Records, load_a: float) -> None:
    """Make the wanted currents sum to the load, within each pack's range. What one cannot take goes to
    the others by their size. A load beyond all ranges is spread over all."""
    for _ in range(len(pack_status) + 1):
        missing_a, weight = load_a, 0.0
        for status in pack_status:
            status.wanted_a = min(max(status.wanted_a, status.low_a), status.high_a)
            missing_a -= status.wanted_a
        if abs(missing_a) <= 1e-9:
            return
        for status in pack_status:
            weight += status.weight * _has_room(status, missing_a)
        if weight == 0.0:
            break
        for status in pack_status:
            status.wanted_a += missing_a * status.weight / weight * _has_room(status, missing_a)

    missing_a, weight = load_a, 0.0
    for status in pack_status:
        missing_a -= status.wanted_a
        weight += status.on_line * (abs(status.wanted_a) + 1e-3 * status.weight)
    for status in pack_status:
        if status.on_line:
            status.wanted_a += missing_a * (abs(status.wanted_a) + 1e-3 * status.weight) / weight


@kernel
def _has_room(status: Record, missing_a: float) -> bool:
    return status.wanted_a < status.high_a if missing_a > 0.0 else status.wanted_a > status.low_a


@kernel
def settle_accounts(packs: Records, totals: Records, pack_status: Records, site: Record) -> None:
    """Count the charge that each pack has given beyond its part, relative to the others."""
    common_a = weight = 0.0
    for index in range(len(packs)):
        if pack_status[index].on_line and totals[index].conducting:
            common_a += totals[index].current_a - pack_status[index].share_a
            weight += pack_status[index].weight
    for index in range(len(packs)):
        total, status = totals[index], pack_status[index]
        if status.on_line and total.conducting:
            error_a = total.current_a - status.share_a - common_a * status.weight / weight
            status.ripple_a = max(status.ripple_a * _RIPPLE_S / (_RIPPLE_S + site.step_s), abs(error_a))
            most_as = 0.1 * packs[index].capacity_ah * _payback_s(site)
            status.excess_as = min(max(status.excess_as + error_a * site.step_s, -most_as), most_as)


@kernel
def _payback_s(site: Record) -> float:
    return max(_PAYBACK_S, 10.0 * site.period_s)


@kernel
def bound_ripple(
    cells: Records, modules: Records, packs: Records, total: Record, status: Record, index: int
) -> None:
    """Ripple comes from the packs' steps in voltage. More than half a cell's worth is a passing error."""
    cell_v = cells[modules[packs[index].start].cell].max_voltage_v
    most_a = 0.5 * cell_v / total_resistance(total, total.modules_ohm) * (1.0 - 1.0 / len(packs))
    status.ripple_a = min(status.ripple_a, most_a)
