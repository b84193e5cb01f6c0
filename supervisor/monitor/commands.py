"""Follows each command to the packs, to learn the command delay and to find switches that do not obey.

The supervisor plans from its last command and not from the last report, because that command will act before
the new one does. Each pack has a ring buffer of its recent commands, whose entries are called slots. A
reported config that matches a recent command is only late. A config that matches no command shows a switch
that has refused to move, or a pack that does not follow commands.
"""

import math

from ...estimators.pack import IDLE_C
from ...estimators.revisions import assume_connected, reread_offset
from ...estimators.site import Model
from ...models.compiled.kernel import Record, Records, States, kernel
from ...models.site.hardware import Hardware
from ..command import NO_REFUSAL, Command
from .faults import BYPASS, HOLD, THRESHOLD, Fault, is_active, update_fault
from .intake import NOT_GIVEN
from .status import HISTORY, Health

_LOST_PERIODS = 6.5  # this many commands in a row may be lost before a switch is blamed
_URGENT_PERIODS = 1.5  # the same, while a limit is exceeded
_MOST_REFUSALS = 2  # after this many refusals, a switch is not tried again
_LINK_JUMP = 0.05  # a larger change of the link's reading is a jump, as a fraction of the link's voltage


@kernel
def command_timeout_s(site: Record) -> float:
    """Return the time within which a healthy pack carries out a command, even if some commands are lost."""
    return max(THRESHOLD[Fault.PACK_UNRESPONSIVE.value], site.delay_s + (_LOST_PERIODS + 1.0) * site.period_s)


@kernel
def follow_reports(packs: Records, model: Model, health: Health, readings: Records) -> None:
    """Match each pack's report to a command, and tell the estimators which packs are connected.

    A match gives a measurement of the command delay. A mismatch shows the modules that did not follow.
    """
    site, link_v = health.site[0], model.link[0].voltage_v
    urgent = is_active(site, Fault.LINK_OVERVOLTAGE.value)
    for index in range(len(packs)):
        urgent |= exceeds_rating(packs[index], readings[index].current_a)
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
                    status.arrived, status.config_mismatch, status.seen = True, False, status.newest
                    reread_offset(total)
                if (
                    status.reported_enabled == 0
                ):  # soon after enabling, the report may still show an earlier command
                    status.arrived, tripped = False, status.enabled_s > command_timeout_s(site)
                elif status.arrived:
                    overdue = _match(modules, status, site, urgent, exceeds_rating(pack, reading.current_a))
        # The pack is in Disable or fully bypassed, so it has to join again.
        if overdue and not _any_inserted(modules):
            status.enabled, status.arrived, status.enabled_s = False, False, 0.0
        # The pack counts as unresponsive until a further command has had the time to become overdue.
        status.since_overdue_s = (
            0.0 if overdue else status.since_overdue_s + site.step_s if status.enabled else math.inf
        )
        unresponsive = status.since_overdue_s <= 2.0 * (command_timeout_s(site) + site.period_s)
        update_fault(status, Fault.PACK_UNRESPONSIVE.value, unresponsive, site.step_s)
        update_fault(status, Fault.PACK_TRIPPED.value, tripped, site.step_s)
        for module in modules:
            if not is_active(module, Fault.SWITCH_STUCK.value):
                module.stuck_state = module.reported
            _check_refused(module, site)

        leaving = not status.heard and status.enabled_s < site.delay_s + 0.5 * site.period_s
        reading.enabled = status.arrived if status.enabled else leaving
        if status.reported_enabled != NOT_GIVEN:
            reading.enabled = status.reported_enabled == 1
        # If the pack carried no current, a jump of the link's reading does not show that it has disconnected.
        idle = total.started and total.conducting and abs(total.current_a) <= IDLE_C * pack.capacity_ah
        link_jumped = idle and abs(site.read_v - link_v) > _LINK_JUMP * link_v
        reading.confirmed = status.reported_enabled == 1 or (link_jumped and reading.enabled)


@kernel
def exceeds_rating(pack: Record, current_a: float) -> bool:
    """Whether a current, positive on discharge, exceeds the pack's rating for its direction."""
    return current_a > pack.max_discharge_a or current_a < -pack.max_charge_a


@kernel
def _check_refused(module: Record, site: Record) -> None:
    """Update a module's `switch_refused` fault.

    A switch that refuses can put a whole module's voltage between the packs, so it is tried only once more.
    After a second refusal, the fault stays active until the switch moves by itself or the site is disabled.
    """
    fault = Fault.SWITCH_REFUSED.value
    module.refusals += module.refusing and not is_active(module, fault)
    if module.reports == 0 and not module.refusing:
        module.refusals = 0
    update_fault(module, fault, module.refusing or module.refusals >= _MOST_REFUSALS, site.step_s)


@kernel
def _take_over(modules: Records, total: Record, status: Record, site: Record) -> None:
    """Continue from the config that the pack reports: at its first report, and always in shadow mode.

    If the report does not say whether the pack is enabled, a pack with every module bypassed counts as
    disabled.
    """
    _adopt(modules, status)
    status.enabled = status.arrived = (
        _any_inserted(modules) if status.reported_enabled == NOT_GIVEN else status.reported_enabled == 1
    )
    if site.commanded and not site.shadow:  # the first report came after a command that disabled the pack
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
    """Whether the command that enabled a pack has been carried out, or should have been by now."""
    if status.reported_enabled == 1 or status.enabled_s > command_timeout_s(site):
        return True
    if status.reported_enabled == 0 or status.enabled_s < site.delay_s + 0.5 * site.period_s:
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
    """Whether a module's reported state differs from the command in `slot`.

    A stuck module does not count, and nor does a failed module that its pack controller has bypassed.
    """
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
    """Compare a pack's report with its recent commands. Returns whether the whole pack is overdue.

    If only one or two modules differ, they are marked as `refusing` and the pack is not overdue. `urgent`
    says that a limit is exceeded somewhere. A command is then overdue sooner, because the other packs may
    have carried out their commands and so differ in voltage from this pack. `overloaded` says that this
    pack's current exceeds its rating.
    """
    most_s = command_timeout_s(site)
    # A pack never goes back to a command that is older than one that it has already reported.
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
        # A pack without a common sync may report half way through a change. So a first mismatch counts only
        # if an overload or an earlier refusal supports it.
        corroborated = overloaded
        for module in modules:
            corroborated |= module.refusals > 0 and _differs(module, nearest)
        if not (status.config_mismatch or (corroborated and fewest == 1)):
            status.config_mismatch = True
            return False
        slot = nearest
    else:
        if nearest != status.seen and status.history_s[nearest] <= most_s:
            site.delays += 1
            delay_s = max(status.history_s[nearest] - site.period_s, 0.0)
            site.delay_s += max(1.0 / site.delays, 0.1) * (delay_s - site.delay_s)
        status.seen, status.config_mismatch = nearest, False
        slot = (nearest + 1) % HISTORY
        if superseded_s > 0.0 and site.delays > 1 and _differing(modules, slot) == 1:
            most_s = site.delay_s + _LOST_PERIODS * site.period_s
        if urgent and site.delays > 1:
            most_s = site.delay_s + _URGENT_PERIODS * site.period_s
        if superseded_s <= most_s:
            return False

    # A report that matches no command cannot be merely late, so up to two switches may be blamed for it.
    if _differing(modules, slot) <= 1 + (fewest > 0):
        for module in modules:
            module.refusing = _differs(module, slot)
        return False
    _adopt(modules, status)
    return True


@kernel
def _adopt(modules: Records, status: Record) -> None:
    """Discard the pack's command history, and take the reported config as its last command."""
    for slot in range(HISTORY):
        status.history_s[slot] = math.inf
    status.seen, status.oldest_s = status.newest, math.inf
    for module in modules:
        module.commanded = module.history[status.newest] = module.reported


@kernel
def write_last_commands(hardware: Hardware, health: Health, last: Command, fallback: Command) -> None:
    """Write `last`, the command that the packs have, and `fallback`, which also bypasses barred modules."""
    for index in range(len(hardware.packs)):
        pack, status = hardware.packs[index], health.packs[index]
        last.packs[index].enabled = status.enabled and not status.joining
        last.packs[index].sub_cell = status.sub_cell
        fallback.packs[index].sub_cell = status.sub_cell * status.sub_cell_usable
        for j in range(pack.start, pack.stop):
            module = health.modules[j]
            last.states[j] = module.stuck_state if module.faults & HOLD else module.commanded
            fallback.states[j] = last.states[j] if module.faults & HOLD or not module.barred else 0


@kernel
def record_command(packs: Records, command: Command, health: Health, sent: States) -> None:
    """Add a new command to the history, and write the states that go out to `sent`.

    A module that must be bypassed is always sent state 0, even if it is known to be stuck in another state.
    """
    site = health.site[0]
    site.commanded, site.solve_failed = True, command.site[0].solve_failed
    site.expected_v = command.site[0].predicted_v
    for index in range(len(packs)):
        pack, status, own = packs[index], health.packs[index], command.packs[index]
        if own.refusal != NO_REFUSAL:
            status.returns += own.refusal == Fault.GUARD_TRIP.value
            update_fault(status, own.refusal, True, site.step_s)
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
