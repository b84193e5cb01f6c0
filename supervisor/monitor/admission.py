"""Admission: which packs take part in this period.

A pack is enabled if the supervisor commands it to be connected. An enabled pack is on line if it also reports
and follows commands, so that the controller can steer it. A pack that a fault has disabled returns by
joining: once the fault has recovered, it is enabled with a config that matches the link, which the guard
checks.
"""

from ...estimators.pack import MISSED_PERIODS, UNREAD_S
from ...estimators.site import Model
from ...models.compiled.kernel import Record, Records, kernel
from ...models.site.hardware import Hardware
from ...models.sub_cell import THIRD
from .commands import command_timeout_s
from .faults import BYPASS, DISABLE, HOLD, Fault, update_fault, update_with_back_off
from .status import SLOWEST_PERIODS, Health

# The faults that disable a pack, apart from being out of reach.
_OTHER_REASONS = DISABLE & ~(1 << Fault.PACK_OUT_OF_REACH.value)
# The faults by which a load drives a pack off the link.
_OVERLOADS = 1 << Fault.OVERLOAD | 1 << Fault.GUARD_TRIP


@kernel
def admit(hardware: Hardware, model: Model, health: Health, request: Record) -> None:
    """Decide which packs are enabled, which are joining and which are on line."""
    packs, site = hardware.packs, health.site[0]
    some_pack_reaches = _some_pack_reaches(packs, model, health, request.low_v)
    may_join = site.steady and not _must_return_together(health.packs)

    site.running = site.silent = some_pack_conducts = False
    site.load_a = model.link[0].load_a
    for index in range(len(packs)):
        total, status = model.packs[index], health.packs[index]
        modules_v = _usable_v(packs[index], model.outlook, health.modules)
        short = modules_v <= 0.0 or (some_pack_reaches and modules_v + total.offset_v < request.low_v)
        update_fault(status, Fault.PACK_OUT_OF_REACH.value, short and status.known, site.step_s)
        update_with_back_off(status, site, Fault.GUARD_TRIP.value, False)  # only the guard raises this fault
        _admit_pack(total, status, site, request.enabled, may_join)
        some_pack_conducts |= status.on_line and total.conducting
        status.distrusted = status.misscaled_steps > 0.0 or status.reversed_steps > 0.0
        status.suspect = status.distrusted or status.config_mismatch or total.doubted or total.jump_v != 0.0
        status.sub_cell_usable = _sub_cell_is_usable(hardware.sub_cells[index], total, status, health)
    for index in range(len(packs)):
        status = health.packs[index]
        status.awaited = status.on_line and some_pack_conducts and not model.packs[index].conducting
    if not request.enabled:  # by disabling the site, an operator has refused switches tried again
        for module in health.modules:
            module.refusals = 0


@kernel
def _some_pack_reaches(packs: Records, model: Model, health: Health, low_v: float) -> bool:
    """Whether any pack that no other fault disables can make `low_v`, the bottom of the link's window."""
    reaches = False
    for index in range(len(packs)):
        status = health.packs[index]
        if status.known and not status.faults & _OTHER_REASONS:
            modules_v = _usable_v(packs[index], model.outlook, health.modules)
            reaches |= modules_v + model.packs[index].offset_v >= low_v
    return reaches


@kernel
def _must_return_together(pack_status: Records) -> bool:
    """Whether no pack is enabled, and some pack is still recovering from an overload that the load caused.

    A load that has driven all packs off the link would overload the first pack to return. So no pack joins
    until all of those packs can.
    """
    some_enabled = some_recovering = False
    for status in pack_status:
        reasons = status.faults & DISABLE
        some_enabled |= status.enabled
        some_recovering |= reasons != 0 and not reasons & ~_OVERLOADS and not status.suspect
    return some_recovering and not some_enabled


@kernel
def _admit_pack(total: Record, status: Record, site: Record, site_enabled: bool, may_join: bool) -> None:
    """Set whether one pack is enabled, joining and on line, and add the pack to the site's record."""
    # A pack that has just failed to carry out a command counts as silent, and the other packs match it.
    heard = total.unheard_s < MISSED_PERIODS * site.period_s and status.since_overdue_s > command_timeout_s(
        site
    )
    allowed = site_enabled and status.known and not status.faults & DISABLE
    site.running |= status.enabled and allowed
    ready = may_join and status.heard and not status.current_jumped and status.enabled_s > 1.5 * site.period_s
    status.joining = allowed and ready and not status.enabled
    if status.joining or (status.enabled and not allowed):
        status.enabled, status.enabled_s, status.arrived = status.joining, 0.0, False
    status.on_line = status.enabled and heard
    if status.enabled and not heard:
        site.silent = True
        site.load_a -= total.current_a


@kernel
def _sub_cell_is_usable(stage: Record, total: Record, status: Record, health: Health) -> bool:
    """Whether a pack's sub-cell stage has a recent voltage reading, and no fault prevents its use."""
    is_read = total.sub_cell_unread_s < max(UNREAD_S, SLOWEST_PERIODS * health.site[0].period_s)
    is_whole = stage.parts == THIRD or not health.modules[stage.last].faults & (BYPASS | HOLD)
    return status.on_line and is_read and is_whole and not status.faults & BYPASS


@kernel
def _usable_v(pack: Record, outlook: Records, module_status: Records) -> float:
    """Return the pack's highest voltage: barred modules are bypassed, and stuck modules stay as they are."""
    voltage_v = 0.0
    for j in range(pack.start, pack.stop):
        own = module_status[j]
        voltage_v += outlook[j].emf_v * (own.stuck_state if own.faults & HOLD else 1 - own.barred)
    return voltage_v
