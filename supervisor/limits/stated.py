"""The stated limits: the currents that the load is told that it may draw and feed.

Derating the load in this way keeps the link's voltage within its window.

The load may rise before any command can react. Packs with coarse steps then share the rise according to their
voltages and resistances. So the calculation starts from what the commanded configs can carry without any
further switching:

    carried(tier) = the load at which the first pack reaches its limit in that tier,
                    or at which the link reaches the edge of its window

The stated limit is the larger of `carried(SUSTAINED)` and the current that the packs can sustain after they
have switched. It is capped so that the load cannot exceed `carried(PEAK)` before the next command acts.
"""

import math

from ...estimators.site import Model
from ...models.compiled.kernel import Record, kernel
from ...models.compiled.stage import stage
from ...models.site.hardware import Hardware
from ..command import Command, pack_source
from ..monitor.faults import NO_CHARGE, NO_DISCHARGE
from ..monitor.status import Health
from ..request import CHARGE, DISCHARGE
from .modules import pack_current_limit
from .packs import rating_a
from .records import PEAK, SUSTAINED, Limits

# The fraction of the room below `carried(PEAK)` that is offered to the load. The rest allows for errors in
# the packs' resistances, which decide how a rise is shared.
_TRUSTED_SHARING = 0.95
# Above this fraction of the current that the packs can sustain, the load is not relied on to lag.
_AT_ITS_LIMIT = 0.9
# The fraction that is offered of the rise in load that would take the link to the edge of its window.
_TRUSTED_SAG = 0.8


@stage
def state_limits(
    hardware: Hardware, model: Model, health: Health, limits: Limits, last: Command, command: Command
) -> None:
    """Write the stated limits for both directions. `last` is the command in force until `command` acts."""
    stated_a = limits.site[0].stated_a
    for way in range(2):
        stated_a[way] = _stated_a(hardware, model, health, limits, last, command, way)
    if health.site[0].faults & NO_CHARGE:
        stated_a[CHARGE] = 0.0


@kernel
def _stated_a(
    hardware: Hardware,
    model: Model,
    health: Health,
    limits: Limits,
    last: Command,
    command: Command,
    way: int,
) -> float:
    sustained_a, peak_a = carried_a(hardware, model, health, limits, command, way)
    if math.isnan(peak_a):
        return 0.0
    if health.site[0].delay_s > 0.0 or health.site[0].delays == 0:
        before_a = carried_a(hardware, model, health, limits, last, way)[1]
        peak_a = before_a if before_a < peak_a else peak_a
    load_a = max(health.site[0].load_a * (1.0 if way == DISCHARGE else -1.0), 0.0)
    lasting_a = max(sustained_a, _after_switching_a(health, limits, command, way))
    response = 1.0 if load_a > _AT_ITS_LIMIT * lasting_a else limits.site[0].response
    safe_a = min(peak_a, load_a) + max(peak_a - load_a, 0.0) * _TRUSTED_SHARING / response
    stated_a = min(safe_a, lasting_a)
    return stated_a if stated_a > 0.0 else 0.0


@kernel
def _counts(command: Record, status: Record) -> bool:
    """Whether a pack counts towards the stated limits. A joining pack counts once it is seen to conduct."""
    return command.enabled and status.on_line and not status.awaited


@kernel
def _after_switching_a(health: Health, limits: Limits, command: Command, way: int) -> float:
    """Return the total current that the packs can sustain once each has switched to a share that suits it.

    The packs' voltages can be matched only to half a step, and the resulting current between the packs must
    fit under their peak limits. If a pack cannot sustain even that current, the result is 0, so the stated
    limit is only what the commanded configs carry.
    """
    total_a = 0.0
    for index in range(len(limits.packs)):
        own = limits.packs[index]
        if _counts(command.packs[index], health.packs[index]):
            lasting_a = own.capability_a[way] - (own.ripple_a - own.dither_a)
            own_a = min(lasting_a, own.peak_capability_a[way] - own.ripple_a)
            if own_a < 0.0:
                return 0.0
            total_a += own_a
    return total_a


@kernel
def carried_a(
    hardware: Hardware, model: Model, health: Health, limits: Limits, command: Command, way: int
) -> tuple[float, float]:
    """Return `carried(SUSTAINED)` and `carried(PEAK)` for a command, in the direction `way`.

    Each is the lower of its values just after the switch and at the end of the period. Both are NaN if no
    pack counts towards the stated limits.
    """
    sign, site = 1.0 if way == DISCHARGE else -1.0, limits.site[0]
    load_a = max(sign * health.site[0].load_a, 0.0)
    # Voltages are multiplied by `sign`, so that more load always lowers them.
    at_switch = at_end = (0.0, 0.0, -math.inf, -math.inf)
    for index in range(len(hardware.packs)):
        pack, total, own = hardware.packs[index], model.packs[index], command.packs[index]
        if _counts(own, health.packs[index]):
            tiers_a = _config_limits_a(hardware, health, limits, command, index, way)
            source = pack_source(pack, total, model.outlook, command.states, own.sub_cell, True)
            at_switch = _add_pack(at_switch, sign * source[0], source[1], tiers_a)
            source = pack_source(pack, total, model.outlook, command.states, own.sub_cell, False)
            at_end = _add_pack(at_end, sign * source[0], source[1], tiers_a)
    sustained_a = peak_a = math.inf
    for conductance, source_a, sustained_v, peak_v in (at_switch, at_end):
        if conductance == 0.0:
            return math.nan, math.nan
        edge_v = site.low_v if way == DISCHARGE else -site.high_v
        edge_a = (source_a - conductance * edge_v) / (1.0 + conductance * hardware.link[0].resistance_ohm)
        edge_a = min(edge_a, load_a + _TRUSTED_SAG * (edge_a - load_a))
        sustained_a = min(sustained_a, source_a - conductance * sustained_v, edge_a)
        peak_a = min(peak_a, source_a - conductance * peak_v, edge_a)
    return sustained_a, peak_a


@kernel
def _add_pack(
    sums: tuple[float, float, float, float], emf_v: float, ohm: float, tiers_a: tuple[float, float]
) -> tuple[float, float, float, float]:
    """Add one pack to the sums for the packs in parallel.

    The sums are the conductance, the short-circuit current, and the lowest node voltage that the SUSTAINED
    tier and the PEAK tier allow.
    """
    lowest_v = max(sums[2], emf_v - ohm * tiers_a[SUSTAINED]), max(sums[3], emf_v - ohm * tiers_a[PEAK])
    return sums[0] + 1.0 / ohm, sums[1] + emf_v / ohm, lowest_v[0], lowest_v[1]


@kernel
def _config_limits_a(
    hardware: Hardware, health: Health, limits: Limits, command: Command, index: int, way: int
) -> tuple[float, float]:
    """Return a pack's SUSTAINED and PEAK limits with the config that a command gives it.

    A faulty module that the newest command already bypasses is ignored, because the load could not react
    before the module is out.
    """
    pack = hardware.packs[index]
    sustained_a, peak_a = rating_a(pack, SUSTAINED, way), rating_a(pack, PEAK, way)
    for j in range(pack.start, pack.stop):
        state, status, own = command.states[j], health.modules[j], limits.modules[j]
        faulty = status.barred or status.faults & (NO_CHARGE | NO_DISCHARGE)
        if state and not (faulty and status.commanded == 0):
            sustained_a = min(sustained_a, pack_current_limit(own, SUSTAINED, way, state))
            peak_a = min(peak_a, pack_current_limit(own, PEAK, way, state))
    return sustained_a, peak_a
