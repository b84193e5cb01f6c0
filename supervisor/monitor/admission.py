"""Which packs take part. One that a fault has disabled returns by joining, which the guard checks."""

from ...estimators.pack import MISSED_PERIODS
from ...estimators.site import Model
from ...models.compiled.kernel import Record, Records, kernel
from ...models.site.hardware import Hardware
from ...models.sub_cell import THIRD
from .commands import patience_s
from .faults import BYPASS, DISABLE, HOLD, Fault, judge, judge_driven
from .status import Health

_OTHER_REASONS = DISABLE & ~(1 << Fault.PACK_OUT_OF_REACH.value)
_OVERLOADS = 1 << Fault.OVERLOAD | 1 << Fault.GUARD_TRIP
_UNREAD_S, _UNREAD_PERIODS = 2.0, 30  # a sub-cell stage stays out with no voltage for the longer of these


@kernel
def admit(hardware: Hardware, model: Model, health: Health, request: Record) -> None:
    """Decide which packs are enabled, and which of those are on line: they answer, so they can be steered."""
    packs, site = hardware.packs, health.site[0]
    someone_reaches = someone_enabled = someone_waits = False
    for index in range(len(packs)):
        status = health.packs[index]
        reasons = status.faults & DISABLE
        someone_enabled |= status.enabled
        someone_waits |= reasons != 0 and not reasons & ~_OVERLOADS and not status.suspect
        if status.known and not status.faults & _OTHER_REASONS:
            modules_v = _usable_v(packs[index], model.outlook, health.modules)
            someone_reaches |= modules_v + model.packs[index].offset_v >= request.low_v

    site.running = site.silent = someone_conducts = False
    site.load_a = model.link[0].load_a
    for index in range(len(packs)):
        total, status = model.packs[index], health.packs[index]
        modules_v = _usable_v(packs[index], model.outlook, health.modules)
        short = modules_v <= 0.0 or (someone_reaches and modules_v + total.offset_v < request.low_v)
        judge(status, Fault.PACK_OUT_OF_REACH.value, short and status.known, site.step_s)
        judge_driven(status, site, Fault.GUARD_TRIP.value, False)
        # A pack that has just left a command undone counts as silent: the others match it as it is.
        heard = total.unheard_s < MISSED_PERIODS * site.period_s and status.unheeded_s > patience_s(site)
        allowed = request.enabled and status.known and not status.faults & DISABLE
        site.running |= status.enabled and allowed
        ready = status.heard and site.steady and not status.leapt and status.enabled_s > 1.5 * site.period_s
        # A load that has driven all packs out would overload the first to return, so they return together.
        ready &= someone_enabled or not someone_waits
        status.joining = allowed and ready and not status.enabled
        if status.joining or (status.enabled and not allowed):
            status.enabled, status.enabled_s, status.arrived = status.joining, 0.0, False
        status.on_line = status.enabled and heard
        if status.enabled and not heard:
            site.silent = True
            site.load_a -= total.current_a
        someone_conducts |= status.on_line and total.conducting
        status.distrusted = status.misscaled_steps > 0.0 or status.reversed_steps > 0.0
        status.suspect = status.distrusted or status.strayed or total.doubted or total.jump_v != 0.0

        stage = hardware.sub_cells[index]
        is_read = total.sub_cell_unread_s < max(_UNREAD_S, _UNREAD_PERIODS * site.period_s)
        is_whole = stage.parts == THIRD or not health.modules[stage.last].faults & (BYPASS | HOLD)
        status.sub_cell_usable = status.on_line and is_read and is_whole and not status.faults & BYPASS
    for index in range(len(packs)):
        status = health.packs[index]
        status.awaited = status.on_line and someone_conducts and not model.packs[index].conducting
    if not request.enabled:  # an operator's way to have refused switches tried again
        for module in health.modules:
            module.refusals = 0


@kernel
def _usable_v(pack: Record, outlook: Records, module_status: Records) -> float:
    """The voltage of all the pack's modules that no fault keeps out."""
    voltage_v = 0.0
    for j in range(pack.start, pack.stop):
        own = module_status[j]
        voltage_v += outlook[j].emf_v * (own.held if own.faults & HOLD else 1 - own.barred)
    return voltage_v
