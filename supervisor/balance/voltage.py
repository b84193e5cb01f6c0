"""Setting the link's target voltage.

The goal is the requested voltage on a held link, or the chosen level's voltage in a band. The target moves
toward the goal no faster than the packs' ratings allow for the capacitor's inrush current.
"""

import math

from ...estimators.site import Model
from ...models.compiled.kernel import Record, kernel
from ...models.site.hardware import Hardware
from ..command import Command, pack_source
from ..limits.records import Limits
from ..monitor.inrush import lowest_voltage
from ..monitor.status import Health
from .level import change_of_level_v
from .records import Targets

_INRUSH_FRACTION = 0.6  # The inrush may take this fraction of a pack's unused rating.
_LEAST_INRUSH = 0.05  # It may always take this fraction of the whole rating.


@kernel
def set_target_voltage(
    hardware: Hardware,
    model: Model,
    health: Health,
    limits: Limits,
    request: Record,
    last: Command,
    targets: Targets,
) -> None:
    """Move the link's target voltage toward its goal for one period."""
    site, status, link, bounds = targets.site[0], health.site[0], model.link[0], limits.site[0]
    fell_silent, site.silent = status.silent and not site.silent, status.silent
    site.floating, site.moving, site.level_s = False, True, site.level_s + status.step_s
    if not status.running or math.isnan(site.target_v):
        site.target_v = link.voltage_v if status.running or status.steady else request.asked_v
        site.goal_v = math.nan
    if fell_silent and math.isfinite(status.expected_v):
        # The silent pack keeps its config, so the link must stay at the voltage that suits that config.
        site.target_v = status.expected_v
    if status.silent:
        site.target_v = _match_unresponsive(hardware, model, health, last, site.target_v)
    if status.running and not status.silent and _any_arrived(health):
        most_v = _largest_step(hardware, model, health, limits, targets)
        if request.band:
            goal_v = _goal_in_band(hardware, model, health, limits, request, last, targets)
            most_v = max(most_v, bounds.step_v * (1.0 - link.lag))
        else:
            goal_v, site.goal_v = _goal_when_held(bounds, request), math.nan
            site.limited |= bounds.ceiling_v < request.asked_v
        lowest_v = lowest_voltage(hardware.packs, hardware.link[0], model.packs, health.packs)
        site.limited |= goal_v < lowest_v
        goal_v = max(goal_v, min(lowest_v, site.target_v))
        if abs(goal_v - site.target_v) <= 1.001 * most_v:
            site.target_v, site.goal_v, site.moving = goal_v, math.nan, False
        else:
            site.target_v += math.copysign(most_v, goal_v - site.target_v)
    site.target_v = max(min(site.target_v, status.highest_v), 0.0)


@kernel
def _match_unresponsive(
    hardware: Hardware, model: Model, health: Health, last: Command, target_v: float
) -> float:
    """Return the link voltage at which unresponsive packs take their share of the load.

    An unresponsive pack still reports, but carries out no commands. The result is `target_v` if there is no
    such pack.
    """
    capacity_ah = stuck_ah = conductance = source_a = 0.0
    for index in range(len(hardware.packs)):
        pack, status = hardware.packs[index], health.packs[index]
        capacity_ah += pack.capacity_ah * status.enabled
        if status.enabled and status.heard and not status.on_line:
            sub_cell = last.packs[index].sub_cell
            emf_v, ohm = pack_source(pack, model.packs[index], model.outlook, last.states, sub_cell, False)
            stuck_ah += pack.capacity_ah
            conductance += 1.0 / ohm
            source_a += emf_v / ohm
    if conductance == 0.0 or not math.isfinite(source_a):
        return target_v
    return (source_a - model.link[0].load_a * stuck_ah / capacity_ah) / conductance


@kernel
def _goal_when_held(bounds: Record, request: Record) -> float:
    """Return the goal on a held link.

    It is half a step inside the window, so the nearest level is inside too.
    """
    half_v = min(bounds.step_v, max(bounds.high_v - bounds.low_v, 0.0)) / 2.0
    goal_v = max(request.asked_v, bounds.low_v + half_v) if request.asked_v > 0.0 else 0.0
    return min(goal_v, bounds.high_v - half_v, bounds.ceiling_v)


@kernel
def _goal_in_band(
    hardware: Hardware,
    model: Model,
    health: Health,
    limits: Limits,
    request: Record,
    last: Command,
    targets: Targets,
) -> float:
    """Return the goal in a band: the voltage of the last command, plus any change of level."""
    site, status = targets.site[0], health.site[0]
    if math.isfinite(site.goal_v):
        return min(site.goal_v, limits.site[0].high_v)
    conductance = source_a = 0.0
    for index in range(len(hardware.packs)):
        own = last.packs[index]
        if own.enabled and health.packs[index].on_line:
            emf_v, ohm = pack_source(
                hardware.packs[index], model.packs[index], model.outlook, last.states, own.sub_cell, False
            )
            conductance += 1.0 / ohm
            source_a += emf_v / ohm
    if not source_a < math.inf or conductance == 0.0 or not limits.site[0].step_v > 0.0:
        return site.target_v
    load_a, open_v = status.load_a + request.coming_a[0], source_a / conductance
    site.target_v = open_v - limits.site[0].source_ohm * load_a
    change_v = change_of_level_v(hardware.packs, limits, targets, request, open_v, load_a, status.step_s)
    site.floating = change_v == 0.0
    if not site.floating:
        site.goal_v, site.level_s = site.target_v + change_v, 0.0
    return site.target_v + change_v


@kernel
def _any_arrived(health: Health) -> bool:
    """Return whether any pack has carried out the command that enabled it.

    Until then the target must not move, because any command may be the one that connects a pack to the link.
    """
    arrived = False
    for status in health.packs:
        arrived |= status.arrived
    return arrived


@kernel
def _largest_step(
    hardware: Hardware, model: Model, health: Health, limits: Limits, targets: Targets
) -> float:
    """Return how far the target may move in one period with the capacitor's inrush within the ratings."""
    link, source_ohm = hardware.link[0], limits.site[0].source_ohm
    inrush_a, stiffness = math.inf, 0.0
    for index in range(len(hardware.packs)):
        pack = hardware.packs[index]
        if health.packs[index].on_line:
            rating_a = min(pack.max_discharge_a, pack.max_charge_a)
            spare_a = max(
                _INRUSH_FRACTION * (rating_a - abs(targets.packs[index].share_a)), _LEAST_INRUSH * rating_a
            )
            inrush_a = min(
                inrush_a, spare_a * limits.packs[index].present_ohm / (source_ohm - link.resistance_ohm)
            )
            stiffness += 1.0 / pack.inductance_h
    if stiffness == 0.0:
        return 0.0
    surge_ohm = math.sqrt((1.0 / stiffness + link.inductance_h) / link.capacitance_f)
    return inrush_a * (source_ohm + surge_ohm) * (1.0 - model.link[0].lag)
