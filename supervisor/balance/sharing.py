"""Dividing the load among the packs. Current that one pack cannot take goes to the others.

A pack's ripple is the current between packs that half of its voltage step causes. A pack can dither if its
steps are small enough for switching back and forth to average that ripple out.
"""

import math

from ...models.compiled.kernel import Record, Records, kernel
from ..limits.packs import NOISE_C
from ..limits.records import PEAK, SUSTAINED
from ..request import CHARGE, CURRENTS, DISCHARGE, FREE, SHARES, Request
from .records import Members, Targets

_PAYBACK_S = 10.0  # A pack pays back the charge that it has given beyond its share over this time.
_PAYBACK_PERIODS = 10.0  # The time is at least this many periods.
_PAYBACK_C = 0.03  # the largest payback current, in C
_DITHER = 1.2  # A pack that can dither may use this many times its ripple, if that is more.
# For `_equalise_packs`. A pack's corridor has at least this half-width, and the extra current reaches its
# full size this far outside the corridor.
_EQUALISE_SOC = 0.01
_EQUALISE_RIPPLES = 1.5  # the full extra current, as a multiple of the pack's ripple
_EQUALISE_MOST_C = 0.4  # A pack whose ripple exceeds this C-rate gets no extra current.


@kernel
def share_load(
    packs: Records,
    pack_limits: Records,
    request: Request,
    groups: Members,
    targets: Targets,
    load_a: float,
    horizon_stage: int,
) -> None:
    """Set each pack's target current for one horizon stage, in which the load is `load_a`."""
    sharing, site = request.site[0].sharing, targets.site[0]
    asked_a = 0.0
    for index in range(len(packs)):
        asked_a += request.packs[index] if sharing == CURRENTS and targets.packs[index].on_line else 0.0
    way, planned_wh = DISCHARGE if load_a >= asked_a else CHARGE, 1e-9
    for index in range(len(packs)):
        planned_wh += (
            targets.packs[index].on_line * targets.packs[index].energy_wh * groups.packs[index].pace[way]
        )
    for index in range(len(packs)):
        own, limits, asked = targets.packs[index], pack_limits[index], request.packs[index]
        part = asked if sharing == SHARES else own.energy_wh * groups.packs[index].pace[way] / planned_wh
        own.wanted_a = own.on_line * (part * (load_a - asked_a) + (asked if sharing == CURRENTS else 0.0))
        noise_a = NOISE_C * packs[index].capacity_ah
        within = limits.low_a[SUSTAINED] - noise_a <= own.wanted_a <= limits.high_a[SUSTAINED] + noise_a
        site.limited |= horizon_stage == 0 and not (within and own.on_line)

    _set_ranges(pack_limits, targets.packs, load_a)
    _fill(targets.packs, load_a)
    for own in targets.packs:
        if horizon_stage == 0:
            own.share_a = own.wanted_a
        own.wanted_a -= own.excess_as / _payback_s(groups.weights[0])
    if sharing == FREE:
        _equalise_packs(packs, pack_limits, groups.packs, targets.packs)
    _fill(targets.packs, load_a)
    for own in targets.packs:
        own.target_a[horizon_stage] = own.wanted_a


@kernel
def can_keep_shares(pack_limits: Records, packs: Records) -> bool:
    """Return whether all packs on line have steps fine enough to carry any shares on average."""
    fine = True
    for index in range(len(packs)):
        fine &= not packs[index].on_line or pack_limits[index].dither_a == pack_limits[index].ripple_a
    return fine


@kernel
def _equalise_packs(packs: Records, pack_limits: Records, members: Records, targets: Records) -> None:
    """Add a current to the target of each pack whose SoC has left its corridor about the site's mean.

    Under a light load, a pack with one voltage step more than the others settles at a lower SoC, where the
    voltages agree. No share of that light load is large enough to make the inner loop take the step back. The
    added current is large enough. Packs whose steps are too large for this are left alone.
    """
    mean_soc = 0.0
    for member in members:
        mean_soc += member.portion * member.soc
    for index in range(len(packs)):
        member, own, limits = members[index], targets[index], pack_limits[index]
        if (
            member.portion > 0.0
            and limits.dither_a == 0.0
            and limits.ripple_a < _EQUALISE_MOST_C * packs[index].capacity_ah
        ):
            ahead = member.soc - mean_soc
            beyond = abs(ahead) - abs(member.offset_soc) - max(own.corridor_soc, _EQUALISE_SOC)
            own.wanted_a += math.copysign(_EQUALISE_RIPPLES * limits.ripple_a, ahead) * min(
                max(beyond / _EQUALISE_SOC, 0.0), 1.0
            )


@kernel
def _set_ranges(pack_limits: Records, packs: Records, load_a: float) -> None:
    """Set each pack's range of current.

    It is the sustained range, widened toward the peak range as far as a load that lags its limit requires.
    """
    sustained_a = peak_a = 0.0
    for limits in pack_limits:
        sustained_a += limits.high_a[SUSTAINED] if load_a > 0.0 else -limits.low_a[SUSTAINED]
        peak_a += limits.high_a[PEAK] if load_a > 0.0 else -limits.low_a[PEAK]
    widened = min(max((abs(load_a) - sustained_a) / max(peak_a - sustained_a, 1e-9), 0.0), 1.0)
    for index in range(len(packs)):
        low_a, high_a = pack_limits[index].low_a, pack_limits[index].high_a
        packs[index].low_a = low_a[SUSTAINED] + widened * (low_a[PEAK] - low_a[SUSTAINED])
        packs[index].high_a = high_a[SUSTAINED] + widened * (high_a[PEAK] - high_a[SUSTAINED])


@kernel
def _fill(packs: Records, load_a: float) -> None:
    """Make the wanted currents sum to the load, within each pack's range.

    Current that one pack cannot take goes to the others in proportion to their energy. A load that exceeds
    all ranges together is spread over all packs on line.
    """
    for _ in range(len(packs) + 1):
        missing_a, weight = load_a, 0.0
        for own in packs:
            own.wanted_a = min(max(own.wanted_a, own.low_a), own.high_a)
            missing_a -= own.wanted_a
        if abs(missing_a) <= 1e-9:
            return
        for own in packs:
            weight += own.weight * _has_room(own, missing_a)
        if weight == 0.0:
            break
        for own in packs:
            own.wanted_a += missing_a * own.weight / weight * _has_room(own, missing_a)

    missing_a, weight = load_a, 0.0
    for own in packs:
        missing_a -= own.wanted_a
        weight += own.on_line * (abs(own.wanted_a) + 1e-3 * own.weight)
    for own in packs:
        if own.on_line:
            own.wanted_a += missing_a * (abs(own.wanted_a) + 1e-3 * own.weight) / weight


@kernel
def _has_room(own: Record, missing_a: float) -> bool:
    return own.wanted_a < own.high_a if missing_a > 0.0 else own.wanted_a > own.low_a


@kernel
def count_excess(
    packs: Records, totals: Records, pack_limits: Records, weights: Record, targets: Records, step_s: float
) -> None:
    """Count the charge that each pack has given beyond its share, relative to the others."""
    common_a = weight = 0.0
    for index in range(len(packs)):
        if targets[index].on_line and totals[index].conducting:
            common_a += totals[index].current_a - targets[index].share_a
            weight += targets[index].weight
    for index in range(len(packs)):
        total, own = totals[index], targets[index]
        if not own.on_line:
            own.excess_as = 0.0
        elif total.conducting:
            error_a = total.current_a - own.share_a - common_a * own.weight / weight
            most_a = max(_PAYBACK_C * packs[index].capacity_ah, _DITHER * pack_limits[index].dither_a)
            most_as = most_a * _payback_s(weights)
            own.excess_as = min(max(own.excess_as + error_a * step_s, -most_as), most_as)


@kernel
def _payback_s(weights: Record) -> float:
    return max(_PAYBACK_S, _PAYBACK_PERIODS * weights.period_s)
