"""Commands on their way to the packs: the delay, and switches that do not follow.

The supervisor plans from its last command, not from the last report, since that command will act
first. A ring of recent commands tells a late report from a wrong one.
"""

import math

from ...estimators.pack import IDLE_C
from ...estimators.revisions import assume_connected, reread_offset
from ...estimators.site import Model
from ...models.compiled.kernel import Record, Records, States, kernel
from ...models.site.hardware import Hardware
from ..command import NO_REFUSAL, Command
from .faults import BYPASS, HOLD, THRESHOLD, Fault, is_active, judge
from .intake import UNSAID
from .status import HISTORY, Health

_LOST_PERIODS = 6.5  # commands that may be lost in a row before a switch is blamed
_URGENT_PERIODS = 1.5  # and while a limit is passed
_MOST_REFUSALS = 2
_LEAP = 0.05  # of the link's voltage


@kernel
def patience_s(site: Record) -> float:
    """The time within which any command is carried out, even if some are lost."""
    return max(THRESHOLD[Fault.PACK_UNRESPONSIVE.value], site.delay_s + (_LOST_PERIODS + 1.0) * site.period_s)


@kernel
def follow_reports(packs: Records, model: Model, health: Health, readings: Records) -> None:
    """Match each report to a command. Learn the delay from it, or find the modules that did not follow.
    Tell the estimators which packs are connected."""
    site, link_v = health.site[0], model.link[0].voltage_v
    urgent = is_active(site, Fault.LINK_OVERVOLTAGE.value)
    for index in range(len(packs)):
        urgent |= _is_overloaded(packs[index], readings[index])
        urgent |= health.packs[index].excess_a > THRESHOLD[Fault.OVERLOAD.value] * packs[index].capacity_ah
    for index in range(len(packs)):
        pack, total, status, reading = packs[index], model.packs[index], health.packs[index], readings[index]
        modules = health.modules[pack.start : pack.stop]
        status.enabled_s += site.period_s
        status.oldest_s += site.period_s
        for slot in range(HISTORY):
            status.history_s[slot] += site.period_s
        for module in modules:
            module.dwelt_s += site.step_s
            module.refusing = False

        overdue = tripped = False
        if status.heard:
            if not status.known or site.shadow:
                _take_over(modules, total, status, site)
            elif status.enabled:
                if not status.arrived and _has_arrived(pack, modules, status, site, reading):
                    status.arrived, status.strayed, status.seen = True, False, status.newest
                    reread_offset(total)
                if status.says == 0:  # at first, that may be the work of an earlier command
                    status.arrived, tripped = False, status.enabled_s > patience_s(site)
                elif status.arrived:
                    overdue = _match(modules, status, site, urgent, _is_overloaded(pack, reading))
        if overdue and not _any_inserted(modules):  # it is in Disable, or as good as, so it has to join anew
            status.enabled, status.arrived, status.enabled_s = False, False, 0.0
        # It stays so until a further command has had the time to become overdue.
        status.unheeded_s = (
            0.0 if overdue else status.unheeded_s + site.step_s if status.enabled else math.inf
        )
        unheeded = status.unheeded_s <= 2.0 * (patience_s(site) + site.period_s)
        judge(status, Fault.PACK_UNRESPONSIVE.value, unheeded, site.step_s)
        judge(status, Fault.PACK_TRIPPED.value, tripped, site.step_s)
        for module in modules:
            if not is_active(module, Fault.SWITCH_STUCK.value):
                module.held = module.reported
            _judge_refused(module, site)

        leaving = not status.heard and status.enabled_s < site.delay_s + 0.5 * site.period_s
        reading.enabled = status.arrived if status.enabled else leaving
        if status.says != UNSAID:
            reading.enabled = status.says == 1
        # With no current before it, a leap of the link's reading is no sign that the pack has let go.
        idle = total.started and total.conducting and abs(total.current_a) <= IDLE_C * pack.capacity_ah
        leap = idle and abs(site.read_v - link_v) > _LEAP * link_v
        reading.confirmed = status.says == 1 or (leap and reading.enabled)


@kernel
def _is_overloaded(pack: Record, reading: Record) -> bool:
    return reading.current_a > pack.max_discharge_a or reading.current_a < -pack.max_charge_a


@kernel
def _judge_refused(module: Record, site: Record) -> None:
    """A switch that refuses can drive a module's whole voltage between the packs, so it is tried only once
    more. After that it is held until it moves by itself, or the site is disabled."""
    fault = Fault.SWITCH_REFUSED.value
    module.refusals += module.refusing and not is_active(module, fault)
    if module.reports == 0 and not module.refusing:
        module.refusals = 0
    judge(module, fault, module.refusing or module.refusals >= _MOST_REFUSALS, site.step_s)


@kernel
def _take_over(modules: Records, total: Record, status: Record, site: Record) -> None:
    """Go on from whatever the pack is doing. With every module bypassed it is in Disable, or as good as."""
    _adopt(modules, status)
    status.enabled = status.arrived = _any_inserted(modules) if status.says == UNSAID else status.says == 1
    if site.commanded and not site.shadow:  # it was heard too late, and has been told to stop
        status.enabled = status.arrived = False
        status.enabled_s = 0.0
    if not status.known:
        assume_connected(total, status.enabled)
    status.known = True


@kernel
def _any_inserted(modules: Records) -> bool:
    inserted = False
    for module in modules:
        inserted |= module.reported != 0
    return inserted


@kernel
def _has_arrived(pack: Record, modules: Records, status: Record, site: Record, reading: Record) -> bool:
    """Whether the command that enabled a pack has been carried out, or should have been."""
    if status.says == 1 or status.enabled_s > patience_s(site):
        return True
    if status.says == 0 or status.enabled_s < site.delay_s + 0.5 * site.period_s:
        return False
    for back in range(HISTORY):
        slot = (status.newest - back) % HISTORY
        if _differing(modules, slot) == 0:
            return True
        if status.history_s[slot] >= status.enabled_s - 0.5 * site.period_s:
            break
    return abs(reading.current_a) > 3.0 * IDLE_C * pack.capacity_ah


@kernel
def _differs(module: Record, slot: int) -> bool:
    """A module that is held does not count, nor a failed one that its pack has bypassed by itself."""
    excused = module.faults & HOLD or (module.failed and module.reported == 0)
    return module.history[slot] != module.reported and not excused


@kernel
def _differing(modules: Records, slot: int) -> int:
    count = 0
    for module in modules:
        count += _differs(module, slot)
    return count


@kernel
def _match(modules: Records, status: Record, site: Record, urgent: bool, overloaded: bool) -> bool:
    """Returns whether the pack as a whole has left a command undone for too long. That is sooner while a
    limit is passed, which is `urgent`: the others may have carried out theirs, and be at odds with it."""
    most_s = patience_s(site)
    # A pack does not go back to a command from before one that it has reported.
    reach_s = min(most_s + 1.5 * site.period_s, status.oldest_s - 0.5 * site.period_s)
    nearest, fewest, superseded_s = status.newest, len(modules) + 1, 0.0
    for back in range(HISTORY):
        slot = (status.newest - back) % HISTORY
        differing = _differing(modules, slot)
        if differing < fewest:
            nearest, fewest = slot, differing
            superseded_s = status.history_s[(slot + 1) % HISTORY] if back else 0.0
        if differing == 0:
            status.oldest_s = status.history_s[slot]
        if not status.history_s[slot] < reach_s:
            break

    if fewest:
        # A pack with no common sync may be caught half way, so one report needs something to bear it out.
        borne_out = overloaded
        for module in modules:
            borne_out |= module.refusals > 0 and _differs(module, nearest)
        if not (status.strayed or (borne_out and fewest == 1)):
            status.strayed = True
            return False
        slot = nearest
    else:
        if nearest != status.seen and status.history_s[nearest] <= most_s:
            site.delays += 1
            delay_s = max(status.history_s[nearest] - site.period_s, 0.0)
            site.delay_s += max(1.0 / site.delays, 0.1) * (delay_s - site.delay_s)
        status.seen, status.strayed = nearest, False
        slot = (nearest + 1) % HISTORY
        if superseded_s > 0.0 and site.delays > 1 and _differing(modules, slot) == 1:
            most_s = site.delay_s + _LOST_PERIODS * site.period_s
        if urgent and site.delays > 1:
            most_s = site.delay_s + _URGENT_PERIODS * site.period_s
        if superseded_s <= most_s:
            return False

    # A report that is no command at all cannot be a late one, so it may blame two switches.
    if _differing(modules, slot) <= 1 + (fewest > 0):
        for module in modules:
            module.refusing = _differs(module, slot)
        return False
    _adopt(modules, status)
    return True


@kernel
def _adopt(modules: Records, status: Record) -> None:
    """Start afresh from what the pack reports."""
    for slot in range(HISTORY):
        status.history_s[slot] = math.inf
    status.seen, status.oldest_s = status.newest, math.inf
    for module in modules:
        module.commanded = module.history[status.newest] = module.reported


@kernel
def recall(hardware: Hardware, health: Health, last: Command, fallback: Command) -> None:
    """Write the command that the packs have, and the nearest to it that today's faults allow."""
    for index in range(len(hardware.packs)):
        pack, status = hardware.packs[index], health.packs[index]
        last.packs[index].enabled = status.enabled and not status.joining
        last.packs[index].sub_cell = status.sub_cell
        fallback.packs[index].sub_cell = status.sub_cell * status.sub_cell_usable
        for j in range(pack.start, pack.stop):
            module = health.modules[j]
            last.states[j] = module.held if module.faults & HOLD else module.commanded
            fallback.states[j] = last.states[j] if module.faults & HOLD or not module.barred else 0


@kernel
def remember(packs: Records, command: Command, health: Health, sent: States) -> None:
    """Note a new command, and write the states that go out. A stuck module that must be bypassed is told
    so, whatever it does."""
    site = health.site[0]
    site.commanded, site.solve_failed = True, command.site[0].solve_failed
    site.expected_v = command.site[0].predicted_v
    for index in range(len(packs)):
        pack, status, own = packs[index], health.packs[index], command.packs[index]
        if own.refusal != NO_REFUSAL:
            status.returns += own.refusal == Fault.GUARD_TRIP.value
            judge(status, own.refusal, True, site.step_s)
        if status.enabled and not own.enabled:
            status.enabled, status.joining, status.arrived, status.enabled_s = False, False, False, 0.0
        status.sub_cell, status.excess_a = own.sub_cell, own.excess_a
        changed = False
        for j in range(pack.start, pack.stop):
            module = health.modules[j]
            if command.states[j] != module.commanded:
                module.commanded, module.dwelt_s, changed = command.states[j], 0.0, True
            sent[j] = 0 if module.faults & BYPASS else module.commanded
        if changed:
            status.newest = (status.newest + 1) % HISTORY
            status.history_s[status.newest] = 0.0
            for j in range(pack.start, pack.stop):
                health.modules[j].history[status.newest] = sent[j]
