"""The fault table. The checks around it say when each row's condition holds.

A row becomes active once its condition has held for `debounce_s`, and recovers once it has been
clear for `recovery_s`. Each change is an `Event`. Reactions are read from this table alone.
"""

import math
from enum import IntEnum, StrEnum
from typing import NamedTuple

from ...models.compiled.kernel import Record, kernel


class Fault(IntEnum):
    """The numbers are bits in SunSpec's registers, so a new row takes the next one that is free."""

    # Of a module.
    CELL_OVERVOLTAGE = 0
    CELL_UNDERVOLTAGE = 1
    OVERTEMPERATURE = 2
    UNDERTEMPERATURE = 3
    MODULE_FAILED = 4
    MODULE_READING_INVALID = 5
    MODULE_READING_FROZEN = 6
    MODULE_UNREADABLE = 7
    SWITCH_REFUSED = 8
    SWITCH_STUCK = 9
    MODULE_EXCHANGED = 41
    # Of a pack.
    OVERCURRENT = 10
    SHORT_CIRCUIT = 11
    OVERLOAD = 12
    MODULE_TRAPPED = 13
    PACK_READING_INVALID = 14
    PACK_CURRENT_FROZEN = 15
    PACK_IMPLAUSIBLE = 16
    PACK_SILENT = 17
    PACK_UNRESPONSIVE = 18
    PACK_TRIPPED = 19
    PACK_OUT_OF_REACH = 20
    PACK_UNMATCHED = 21
    INRUSH_TOO_HIGH = 22
    BAD_FRAME = 23
    GUARD_TRIP = 24
    OVERCHARGE = 32
    OVERDISCHARGE = 33
    PACK_STALE = 34
    CURRENT_SENSOR_REVERSED = 35
    CURRENT_SENSOR_SCALE = 36
    PACKS_SWAPPED = 37
    MODULE_READINGS_MISORDERED = 38
    SUB_CELL_STUCK = 39
    PACK_DERATED = 40
    # Of the site.
    LINK_OVERVOLTAGE = 25
    LINK_READING_INVALID = 26
    LINK_READING_FROZEN = 27
    TIME_JUMP = 28
    TIME_BACKWARDS = 29
    SOLVE_FAILED = 30
    LINK_OUTSIDE_WINDOW = 31


class Reaction(StrEnum):
    REPORT = "report"
    IGNORE = "ignore the reading"
    NO_CHARGE = "no charge"
    NO_DISCHARGE = "no discharge"
    BYPASS = "bypass the module"
    HOLD = "plan around its state"
    DISABLE = "disable the pack"


class Row(NamedTuple):
    condition: str  # with a place for the threshold
    threshold: float
    debounce_s: float
    reaction: Reaction
    recovery_s: float


F, R, NEVER = Fault, Reaction, math.inf
# fmt: off
TABLE = {
    F.CELL_OVERVOLTAGE: Row("highest cell over its limit by {} V", 0.025, 0.02, R.NO_CHARGE, 5.0),
    F.CELL_UNDERVOLTAGE: Row("lowest cell under its limit by {} V", 0.025, 0.02, R.NO_DISCHARGE, 5.0),
    F.OVERTEMPERATURE: Row("over the cell's limit by {} K", 0.0, 0.05, R.BYPASS, 10.0),
    F.UNDERTEMPERATURE: Row("under the cell's limit by {} K", 0.0, 0.05, R.BYPASS, 10.0),
    F.MODULE_FAILED: Row("the pack flags the module", 0.0, 0.0, R.BYPASS, 5.0),
    F.MODULE_READING_INVALID: Row("NaN, out of range, or {} V a cell off", 0.25, 0.0, R.IGNORE, 1.0),
    F.MODULE_READING_FROZEN: Row("unchanged, where the model moved {} V a cell", 0.04, 2.0, R.IGNORE, 0.0),
    F.MODULE_UNREADABLE: Row("its readings stay invalid or frozen", 0.0, 3.0, R.BYPASS, 5.0),
    F.SWITCH_REFUSED: Row("it reports a state that was not commanded", 0.0, 0.0, R.HOLD, 30.0),
    F.SWITCH_STUCK: Row("the pack's voltage is off by the module's, to {} of it", 0.2, 0.0, R.HOLD, NEVER),
    F.MODULE_EXCHANGED: Row("it alone is unlike its saved state", 0.0, 0.0, R.REPORT, 1.0),
    F.OVERCURRENT: Row("current over {} of the rating", 1.05, 0.1, R.DISABLE, 2.0),
    F.SHORT_CIRCUIT: Row("current over {} of the rating", 2.0, 0.015, R.DISABLE, 10.0),
    F.OVERLOAD: Row("the load keeps it {} C beyond what it can carry", 0.02, 2.0, R.DISABLE, 5.0),
    F.MODULE_TRAPPED: Row("a module that must be bypassed is stuck in", 0.0, 0.0, R.DISABLE, 5.0),
    F.PACK_READING_INVALID: Row("NaN, no such state, or {} times the rating", 5.0, 0.0, R.IGNORE, 1.0),
    F.PACK_CURRENT_FROZEN: Row("unchanged, where the model moved {} C", 0.1, 0.0, R.DISABLE, 2.0),
    F.PACK_IMPLAUSIBLE: Row("it alone leaves its model, by {} of the rating", 0.4, 0.0, R.DISABLE, 2.0),
    F.PACK_SILENT: Row("no valid reading for {} s", 0.2, 0.0, R.DISABLE, 1.0),
    F.PACK_UNRESPONSIVE: Row("a command is not carried out within {} s", 0.25, 0.0, R.REPORT, 1.0),
    F.PACK_TRIPPED: Row("it reports Disable, which was not commanded", 0.0, 0.0, R.DISABLE, 1.0),
    F.PACK_OUT_OF_REACH: Row("it cannot make the link's voltage; others can", 0.0, 0.0, R.DISABLE, 2.0),
    F.PACK_UNMATCHED: Row("out, and unsure of its match by {} of the rating", 0.5, 0.0, R.DISABLE, 1.0),
    F.INRUSH_TOO_HIGH: Row("its least step charges the link at {} of the rating", 1.0, 0.0, R.DISABLE, 1.0),
    F.BAD_FRAME: Row("a wrong counter or CRC", 0.0, 0.0, R.IGNORE, 1.0),
    F.GUARD_TRIP: Row("the guard finds no safe config", 0.0, 0.0, R.DISABLE, 1.0),
    F.OVERCHARGE: Row("a cell is driven to its limit, or {} of SoC past full", 0.003, 2.0, R.DISABLE, 10.0),
    F.OVERDISCHARGE: Row("the same, at the lower limit and {} past empty", 0.003, 2.0, R.DISABLE, 10.0),
    F.PACK_STALE: Row("all its readings stand still, where {} changes were due", 30.0, 0.0, R.DISABLE, 1.0),
    F.CURRENT_SENSOR_REVERSED: Row("{} steps of current go against the voltage", 4.0, 0.0, R.DISABLE, NEVER),
    F.CURRENT_SENSOR_SCALE: Row("{} steps of current are far from the voltage's", 6.0, 0.0, R.DISABLE, NEVER),
    F.PACKS_SWAPPED: Row("it reports another's current or config, {} times", 4.0, 0.0, R.DISABLE, NEVER),
    F.MODULE_READINGS_MISORDERED: Row("{} steps show in the wrong reading", 5.0, 0.0, R.DISABLE, NEVER),
    F.SUB_CELL_STUCK: Row("its capacitor is {} off the charge it was to pass", 0.05, 0.0, R.BYPASS, NEVER),
    F.PACK_DERATED: Row("its temperature allows {} of another's current", 0.2, 0.0, R.DISABLE, 5.0),
    F.LINK_OVERVOLTAGE: Row("over {} of the link's limit", 1.0, 0.0, R.NO_CHARGE, 0.5),
    F.LINK_READING_INVALID: Row("NaN, {} times the limit, or unlike every pack", 2.0, 0.0, R.IGNORE, 1.0),
    F.LINK_READING_FROZEN: Row("unchanged, where the model moved {} of it", 0.003, 0.0, R.IGNORE, 0.0),
    F.TIME_JUMP: Row("a step of more than {} periods", 50.0, 0.0, R.IGNORE, 1.0),
    F.TIME_BACKWARDS: Row("time does not advance, or is NaN", 0.0, 0.0, R.IGNORE, 1.0),
    F.SOLVE_FAILED: Row("a solver gives no usable answer; the last one stands in", 0.0, 0.0, R.REPORT, 2.0),
    F.LINK_OUTSIDE_WINDOW: Row("the link is outside its window", 0.0, 0.1, R.REPORT, 1.0),
}
# fmt: on


def _mask(reaction: Reaction) -> int:
    return sum(1 << fault for fault, row in TABLE.items() if row.reaction is reaction)


NO_CHARGE, NO_DISCHARGE = _mask(R.NO_CHARGE), _mask(R.NO_DISCHARGE)
BYPASS, HOLD, DISABLE = _mask(R.BYPASS), _mask(R.HOLD), _mask(R.DISABLE)
THRESHOLD = tuple(TABLE[fault].threshold for fault in sorted(Fault))
DEBOUNCE_S = tuple(TABLE[fault].debounce_s for fault in sorted(Fault))
_RECOVERY_S = tuple(TABLE[fault].recovery_s for fault in sorted(Fault))
_BACK_OFF, _MOST_RETURNS = 4.0, 4.0  # a recovery takes so many times longer after each return, up to so many
_REPLY_PERIODS = 3.5  # beyond the delay: what the controller needs to see an overload and end it

# The fields that a module's, a pack's or the site's status needs for `judge`.
FLAGS = {"faults": int, "announced": int, "timing": int, "timer_s": (float, len(Fault))}


@kernel
def judge(unit: Record, fault: int, holds: bool, step_s: float) -> bool:
    """Debounce one row's condition for one module, pack or site. Returns whether the row is active."""
    bit = 1 << fault
    if holds == bool(unit.faults & bit):
        unit.timing &= ~bit
        return holds
    unit.timer_s[fault] = step_s + (unit.timer_s[fault] if unit.timing & bit else 0.0)
    unit.timing |= bit
    if unit.timer_s[fault] < (DEBOUNCE_S[fault] if holds else _RECOVERY_S[fault]) - 1e-9:
        return not holds
    unit.faults ^= bit
    unit.timing &= ~bit
    return holds


@kernel
def judge_reading(unit: Record, fault: int, holds: bool, step_s: float, fresh: bool) -> bool:
    """The same, for a condition on a reading that comes less often than the period, or is repeated. The row
    becomes active only with a `fresh` reading after the first, so that one wrong sample is not enough."""
    bit = 1 << fault
    if not holds or unit.faults & bit or (fresh and unit.timing & bit):
        return judge(unit, fault, holds, step_s)
    unit.timer_s[fault] = step_s + (unit.timer_s[fault] if unit.timing & bit else 0.0)
    unit.timing |= bit
    return False


@kernel
def judge_load(unit: Record, site: Record, fault: int, holds: bool) -> bool:
    """The same, for a condition that a load can cause. The debounce is stretched where the period is so long
    that the controller could not reply within it."""
    pace = min(DEBOUNCE_S[fault] / (site.delay_s + _REPLY_PERIODS * site.period_s), 1.0)
    return judge(unit, fault, holds, pace * min(site.step_s, site.period_s) if holds else site.step_s)


@kernel
def judge_driven(status: Record, site: Record, fault: int, holds: bool) -> bool:
    """The same, for a load that drives a pack out. Only by returning can the pack learn whether that goes on,
    and each return harms it if so. So it waits longer each time."""
    if not is_active(status, fault):
        status.returns += judge_load(status, site, fault, holds)
        return is_active(status, fault)
    return judge(
        status, fault, holds, site.step_s / _BACK_OFF ** min(max(status.returns - 1.0, 0.0), _MOST_RETURNS)
    )


@kernel
def is_active(unit: Record, fault: int) -> bool:
    return bool(unit.faults >> fault & 1)
