"""Each pack's part of the load. What one cannot take goes to the others."""

import math

from ...models.compiled.kernel import Record, Records, kernel
from ..limits.packs import NOISE_C
from ..limits.records import PEAK, SUSTAINED
from ..request import CHARGE, CURRENTS, DISCHARGE, FREE, SHARES, Request
from .records import Groups, Targets

_PAYBACK_S, _PAYBACK_PERIODS = 10.0, 10.0  # a pack makes up the charge that it owes over the longer of these,
_PAYBACK_C = 0.03  # with up to this current,
_DITHER = 1.2  # or this many times its ripple, where a step to and fro is small enough to average out
# A pack that is this far outside a corridor of at least this half-width is asked for so many times its
# ripple, if that ripple is under the last figure.
_LEVEL_SOC, _LEVELLING, _LEVELLING_C = 0.01, 1.5, 0.4


@kernel
def share(
    packs: Records,
    pack_limits: Records,
    request: Request,
    groups: Groups,
    targets: Targets,
    load_a: float,
    stage: int,
) -> None:
    """Set each pack's target for one stage of the inner loop."""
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
        site.limited |= stage == 0 and not (within and own.on_line)

    _set_ranges(pack_limits, targets.packs, load_a)
    _fill(targets.packs, load_a)
    for own in targets.packs:
        if stage == 0:
            own.share_a = own.wanted_a
        own.wanted_a -= own.excess_as / _payback_s(groups.weights[0])
    if sharing == FREE:
        _level_packs(packs, pack_limits, groups.packs, targets.packs)
    _fill(targets.packs, load_a)
    for own in targets.packs:
        own.target_a[stage] = own.wanted_a


@kernel
def hold_shares(pack_limits: Records, packs: Records) -> bool:
    """Whether the steps of all packs on line are fine enough for them to carry any shares, on average."""
    fine = True
    for index in range(len(packs)):
        fine &= not packs[index].on_line or pack_limits[index].dither_a == pack_limits[index].ripple_a
    return fine


@kernel
def _level_packs(packs: Records, pack_limits: Records, members: Records, targets: Records) -> None:
    """Under a light load, a pack with one step more than the others settles at a lower SoC, where their
    voltages agree, and no share of that load is worth the step back. So a pack that has left its corridor is
    asked for a current that is, unless its steps are too large for that."""
    mean_soc = 0.0
    for member in members:
        mean_soc += member.portion * member.soc
    for index in range(len(packs)):
        member, own, limits = members[index], targets[index], pack_limits[index]
        if (
            member.portion > 0.0
            and limits.dither_a == 0.0
            and limits.ripple_a < _LEVELLING_C * packs[index].capacity_ah
        ):
            ahead = member.soc - mean_soc
            beyond = abs(ahead) - abs(member.offset_soc) - max(own.corridor_soc, _LEVEL_SOC)
            own.wanted_a += math.copysign(_LEVELLING * limits.ripple_a, ahead) * min(
                max(beyond / _LEVEL_SOC, 0.0), 1.0
            )


@kernel
def _set_ranges(pack_limits: Records, packs: Records, load_a: float) -> None:
    """The sustained ranges, widened toward the peak ones as far as a load that lags its limit needs."""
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
    """Make the wanted currents sum to the load, within each pack's range. What one cannot take goes to
    the others by their size. A load beyond all ranges is spread over all."""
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
