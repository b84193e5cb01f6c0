"""The outer loop's plan: each module's duty within its pack, and each pack's pace within the site.

This file fills the members' records from the estimates, and then calls `wear`, `steering` and `pace`.
"""

import math

from ...estimators.site import Model
from ...estimators.soc import SCALE
from ...estimators.weakest import usable_capacity_ah, usable_soc
from ...models.compiled.kernel import Record, Records, kernel
from ...models.site.hardware import Hardware
from ...models.units import HOUR_S
from ..limits.records import Limits
from ..monitor.status import SENSOR_ERROR_C
from ..request import CHARGE, DISCHARGE
from .corridor import set_corridor
from .pace import TEMPERATURE_C, heating, set_paces, soc_left, span_soc
from .records import FREE_PACE, LEAST_TYPICAL_C, Members, Targets
from .sharing import can_keep_shares
from .steering import steer
from .wear import follow_site_wear, heat_weight, set_sparing

_MOST_SPARE = 1.5  # Steering assumes that a module's pace can exceed 1 by at most this much.
_PACK_SPARE = 0.2  # the same for a pack
# The fraction of the link's voltage kept for the drop under load and for errors, on discharge and on charge.
_RESERVE = (0.05, 0.02)
_PACK_PACE = (0.02, 3.0)  # the bounds on a pack's pace; its current limits apply as well
_USUAL_S = 300.0  # the time constant of `drift_a`, `size_a` and `square_a2`
# A mean current below this C-rate is taken for the sensor's noise. If it is true, it needs 1000 hours to
# empty the pack.
_LEAST_DRIFT_C = 0.001
_NEARLY_EMPTY = 0.1  # A resting pack with less SoC left than this plans for a charge.
_TYPICAL_S = 60.0  # the time constant of `typical_a`
# A difference in SoC that is within its uncertainty does not justify a lower level in a band. A difference is
# ignored up to this many standard deviations.
_IGNORED_STDS = 2.0
_IGNORED_FRACTION = 0.03  # It must also be within this fraction of the SoC that is left.
_IGNORED_SOC = 0.001  # A difference up to this SoC is always ignored.
_IGNORED_TO_RISE = 0.6  # For the level to rise, only this fraction of that difference is ignored.


@kernel
def follow_load(site: Record, load_a: float, step_s: float) -> None:
    """Update the running means of a current. `site` is the record of the site or of one pack."""
    gain = -math.expm1(-step_s / _USUAL_S)
    site.drift_a += gain * (load_a - site.drift_a)
    site.size_a += gain * (abs(load_a) - site.size_a)
    site.square_a2 += gain * (load_a**2 - site.square_a2)
    site.typical_a += (abs(load_a) - site.typical_a) * step_s / (step_s + _TYPICAL_S)


@kernel
def is_resting(own: Record, current_a: float, capacity_ah: float, running_s: float) -> bool:
    """Return whether a pack's present and recent currents are no more than its sensor's noise.

    The running means start at zero, so they prove nothing until the supervisor has been running for their
    time constant.
    """
    is_small = max(own.size_a, abs(current_a)) < SENSOR_ERROR_C * capacity_ah
    return running_s > _USUAL_S and is_small and abs(own.drift_a) < _LEAST_DRIFT_C * capacity_ah


@kernel
def plan_pack(
    hardware: Hardware,
    model: Model,
    limits: Limits,
    request: Record,
    groups: Members,
    targets: Targets,
    index: int,
    link_v: float,
    seconds: float,
) -> None:
    """Plan the duties of one pack's modules for the coming `seconds`, at its present share of the load."""
    pack, own, weights = hardware.packs[index], targets.packs[index], groups.weights[0]
    members = groups.modules[pack.start : pack.stop]
    usual_a = max(own.typical_a, LEAST_TYPICAL_C * pack.capacity_ah)
    all_v, last_v, all_ah_v = _describe_modules(
        hardware, model, limits.modules, groups, targets, index, usual_a
    )
    _describe_pack(members, model.packs[index], groups.packs[index], usual_a, link_v)
    if own.energy_wh <= 0.0:
        return
    made_v = min(link_v, all_v)
    soc_per_as = made_v / (HOUR_S * all_ah_v)
    step_v = limits.packs[index].step_v if request.band else 0.0
    least_v = limits.site[0].low_v if request.band else link_v
    down_v = _needed_v(least_v * all_v / last_v, step_v, DISCHARGE)
    up_v = _needed_v(least_v, step_v, CHARGE)
    for j in range(pack.start, pack.stop):
        member = groups.modules[j]
        member.fastest = 1.0 / (HOUR_S * soc_per_as * targets.modules[j].capacity_ah)
        member.slowest = hardware.modules[j].lowest * member.fastest
        for way, needed_v in enumerate((down_v, up_v)):
            member.spare[way] = min(max(member.fastest * made_v / needed_v - 1.0, 0.0), _MOST_SPARE)

    moved_soc = own.share_a * seconds * soc_per_as
    own.spare = max(all_v / down_v - 1.0, 0.0)
    set_sparing(members, groups.packs[index], targets.site[0])
    steer(members, weights, heat_weight(targets.site[0], weights), moved_soc)
    for way in range(2):  # Within a pack, heat is steered by timing and by the offsets, not by the pace.
        set_paces(members, weights, way, 2.0 * abs(moved_soc), usual_a * soc_per_as, 0.0)

    drift = DISCHARGE if own.drift_a >= 0.0 else CHARGE
    if own.resting:  # The sign of its current is random, so plan for the work that is likely to come next.
        drift = DISCHARGE if soc_left(groups.packs[index].soc, weights, DISCHARGE) > _NEARLY_EMPTY else CHARGE
    left = soc_left(groups.packs[index].soc, weights, drift)
    set_corridor(
        own,
        targets.modules[pack.start : pack.stop],
        drift,
        left,
        abs(own.share_a) * weights.period_s * soc_per_as,
    )
    span = span_soc(left, 0.0)
    for j in range(pack.start, pack.stop):
        member, target = groups.modules[j], targets.modules[j]
        for way in range(2):
            target.duty[way] = member.pace[way] / member.fastest if member.portion > 0.0 else 0.0
        target.set_aside = member.led != FREE_PACE
        above = (member.temperature_c - groups.packs[index].temperature_c) / TEMPERATURE_C
        target.warmth_soc = weights.temperature * heating(member, span, usual_a * soc_per_as) * above * span
    own.mean_duty = made_v / all_v
    _set_together_v(hardware, model, groups, targets, index, drift)


@kernel
def _needed_v(least_v: float, step_v: float, way: int) -> float:
    """Return the voltage that must stay inserted while a module catches up with its pack.

    In a band, the level can fall by whole steps for that purpose.
    """
    needed_v = max(least_v, 1.0) * (1.0 + _RESERVE[way])
    return step_v * math.ceil(needed_v / step_v) if step_v > 0.0 else needed_v


@kernel
def _describe_modules(
    hardware: Hardware,
    model: Model,
    module_limits: Records,
    groups: Members,
    targets: Targets,
    index: int,
    usual_a: float,
) -> tuple[float, float, float]:
    """Fill the `MEMBER` records of one pack's modules from the estimates.

    Returns three sums over the usable modules: their OCV, their OCV near empty, and OCV times capacity.
    """
    pack, own = hardware.packs[index], targets.packs[index]
    all_v = last_v = all_ah_v = own.energy_wh = 0.0
    for j in range(pack.start, pack.stop):
        module, circuit, member, target = (
            hardware.modules[j],
            model.circuits[j],
            groups.modules[j],
            targets.modules[j],
        )
        cell, estimate, usable = hardware.cells[module.cell], model.estimates[j], module_limits[j].usable
        target.capacity_ah = usable_capacity_ah(cell, circuit, estimate)
        member.portion = usable * module.cells * circuit.ocv_v * target.capacity_ah
        member.soc = usable_soc(circuit, estimate) + target.debt_ah / target.capacity_ah
        member.soc_std, member.temperature_c = model.outlook[j].soc_std, circuit.temperature_c
        member.soh, member.soh_variance = circuit.soh, estimate.covariance[SCALE, SCALE]
        member.loss = usual_a * circuit.r0_ohm / circuit.ocv_v
        member.heating_c_s = circuit.r0_ohm * usual_a**2 / cell.heat_capacity_j_k
        all_v += usable * module.cells * circuit.ocv_v
        last_v += usable * member.last_v
        all_ah_v += member.portion
        own.energy_wh += usable * member.rated_wh * target.capacity_ah / cell.capacity_ah
    for j in range(pack.start, pack.stop):
        groups.modules[j].portion /= max(all_ah_v, 1e-300)
    return all_v, last_v, all_ah_v


@kernel
def _describe_pack(members: Records, total: Record, whole: Record, usual_a: float, link_v: float) -> None:
    """Fill a pack's `MEMBER` record, `whole`, with the energy-weighted means of its modules."""
    whole.soc = whole.soc_std = whole.soh = whole.soh_variance = whole.temperature_c = whole.heating_c_s = 0.0
    for member in members:
        whole.soc += member.portion * member.soc
        whole.soc_std += member.portion * member.soc_std
        whole.soh += member.portion * member.soh
        whole.soh_variance += member.portion * member.soh_variance
        whole.temperature_c += member.portion * member.temperature_c
        whole.heating_c_s += member.portion * member.heating_c_s
    whole.loss = usual_a * max(total.modules_ohm + total.resistance_ohm, 0.0) / link_v
    whole.slowest, whole.fastest = _PACK_PACE


@kernel
def _set_together_v(
    hardware: Hardware, model: Model, groups: Members, targets: Targets, index: int, way: int
) -> None:
    """Find the highest voltage at which a pack's modules can all reach the end of the SoC window together.

    Let q_j be the charge that module j has left. The module with the most, q_max, can at best be always
    inserted. Module j is then inserted for the fraction q_j / q_max of the time, so the highest mean voltage
    is sum_j v_j q_j / q_max.

    A module that is away for its calibration counts as if it were back at the pack's mean SoC. While a module
    is being led, the voltage must be low enough to leave it bypassed.
    """
    pack, own = hardware.packs[index], targets.packs[index]
    work_ah_v = most_ah = surely_ah = all_v = led_v = 0.0
    for j in range(pack.start, pack.stop):
        if groups.modules[j].portion > 0.0:
            member, emf_v = groups.modules[j], model.outlook[j].emf_v
            soc = (
                groups.packs[index].soc if member.away else usable_soc(model.circuits[j], model.estimates[j])
            )
            left = max(soc_left(soc, groups.weights[0], way), 0.0)
            all_v, led_v = all_v + emf_v, max(led_v, emf_v * (member.led != FREE_PACE))
            capacity_ah = targets.modules[j].capacity_ah
            ignored_soc = max(
                min(_IGNORED_STDS * model.outlook[j].soc_std, _IGNORED_FRACTION * left), _IGNORED_SOC
            )
            work_ah_v += emf_v * left * capacity_ah
            most_ah = max(most_ah, (left - ignored_soc) * capacity_ah)
            surely_ah = max(surely_ah, (left - _IGNORED_TO_RISE * ignored_soc) * capacity_ah)
    own.together_v = work_ah_v / most_ah if most_ah > 0.0 else math.inf
    own.surely_together_v = work_ah_v / surely_ah if surely_ah > 0.0 else 0.0
    if led_v > 0.0:
        own.together_v = min(own.together_v, all_v - 0.5 * led_v)
        own.surely_together_v = min(own.surely_together_v, own.together_v)


@kernel
def plan_site(
    limits: Limits, groups: Members, targets: Targets, is_free: bool, link_v: float, seconds: float
) -> None:
    """Plan the paces of the packs that are on line.

    Packs are steered for wear and heat only if the setpoint leaves their shares open (`is_free`), and if
    their voltage steps are fine enough to keep those shares.
    """
    energy_wh = load_a = 0.0
    spare_up = spare_down = _PACK_SPARE * (is_free and can_keep_shares(limits.packs, targets.packs))
    for own in targets.packs:
        if own.on_line:
            energy_wh += own.energy_wh
            load_a += own.share_a
            spare_down = min(spare_down, own.spare)  # A pack without spare voltage cannot take more current.
    if energy_wh <= 0.0:
        return
    for index in range(len(groups.packs)):
        member, own = groups.packs[index], targets.packs[index]
        member.portion = own.on_line * own.energy_wh / energy_wh
        member.spare[DISCHARGE], member.spare[CHARGE] = spare_down, spare_up
    weights, soc_per_as = groups.weights[0], link_v / (HOUR_S * energy_wh)
    moved_soc = load_a * seconds * soc_per_as
    soc_per_s = max(targets.site[0].typical_a * soc_per_as, LEAST_TYPICAL_C / HOUR_S)
    follow_site_wear(groups.packs, targets.site[0], weights, moved_soc)
    steer(groups.packs, weights, heat_weight(targets.site[0], weights), moved_soc)
    for way in range(2):
        set_paces(groups.packs, weights, way, 4.0 * abs(moved_soc), soc_per_s, weights.temperature)
