"""The fault table, and the functions that debounce its rows.

Each row is one kind of fault. The other files of the monitor test the rows' conditions, and pass the results
to `update_fault` or one of its variants. A row becomes active once its condition has been true for
`debounce_s`, and recovers once the condition has been false for `recovery_s`. Each change gives an `Event`.
The reaction to a fault is defined in this table and nowhere else.

docs/reference/faults.md says what each row means, and a test checks its numbers against this table.
"""

import math
from enum import IntEnum, StrEnum
from typing import NamedTuple

from ...models.compiled.kernel import Record, kernel


class Fault(IntEnum):
    """The kinds of fault. The numbers are bits in SunSpec's registers, so existing ones must not change."""

    # Faults of a module.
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
    # Faults of a pack.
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
    # Faults of the site.
    LINK_OVERVOLTAGE = 25
    LINK_READING_INVALID = 26
    LINK_READING_FROZEN = 27
    TIME_JUMP = 28
    TIME_BACKWARDS = 29
    SOLVE_FAILED = 30
    LINK_OUTSIDE_WINDOW = 31


class Reaction(StrEnum):
    """What the supervisor does while a fault is active."""

    REPORT = "report"
    IGNORE = "ignore the reading"
    NO_CHARGE = "no charge"
    NO_DISCHARGE = "no discharge"
    BYPASS = "bypass the module"
    HOLD = "plan around its state"
    DISABLE = "disable the pack"


class Row(NamedTuple):
    threshold: float  # 0 if the condition has none; the comment on each row gives its unit
    debounce_s: float
    reaction: Reaction
    recovery_s: float


F, R, NEVER = Fault, Reaction, math.inf
TABLE = {
    F.CELL_OVERVOLTAGE: Row(0.025, 0.02, R.NO_CHARGE, 5.0),  # volts above the cell's limit
    F.CELL_UNDERVOLTAGE: Row(0.025, 0.02, R.NO_DISCHARGE, 5.0),  # volts below the cell's limit
    F.OVERTEMPERATURE: Row(0.0, 0.05, R.BYPASS, 10.0),  # kelvins above the cell's limit
    F.UNDERTEMPERATURE: Row(0.0, 0.05, R.BYPASS, 10.0),  # kelvins below the cell's limit
    F.MODULE_FAILED: Row(0.0, 0.0, R.BYPASS, 5.0),
    F.MODULE_READING_INVALID: Row(0.25, 0.0, R.IGNORE, 1.0),  # volts a cell from the model
    F.MODULE_READING_FROZEN: Row(0.04, 2.0, R.IGNORE, 0.0),  # volts a cell that the model has moved
    F.MODULE_UNREADABLE: Row(0.0, 3.0, R.BYPASS, 5.0),
    F.SWITCH_REFUSED: Row(0.0, 0.0, R.HOLD, 30.0),
    F.SWITCH_STUCK: Row(0.2, 0.0, R.HOLD, NEVER),  # tolerance, as a fraction of the module's voltage
    F.MODULE_EXCHANGED: Row(0.0, 0.0, R.REPORT, 1.0),
    F.OVERCURRENT: Row(1.05, 0.1, R.DISABLE, 2.0),  # times the rating
    F.SHORT_CIRCUIT: Row(2.0, 0.015, R.DISABLE, 10.0),  # times the rating
    F.OVERLOAD: Row(0.02, 2.0, R.DISABLE, 5.0),  # C beyond what the pack can carry
    F.MODULE_TRAPPED: Row(0.0, 0.0, R.DISABLE, 5.0),
    F.PACK_READING_INVALID: Row(5.0, 0.0, R.IGNORE, 1.0),  # times the rating
    F.PACK_CURRENT_FROZEN: Row(0.1, 0.0, R.DISABLE, 2.0),  # C that the model has moved
    F.PACK_IMPLAUSIBLE: Row(0.4, 0.0, R.DISABLE, 2.0),  # times the rating, from the model
    F.PACK_SILENT: Row(0.2, 0.0, R.DISABLE, 1.0),  # seconds
    F.PACK_UNRESPONSIVE: Row(0.25, 0.0, R.REPORT, 1.0),  # seconds
    F.PACK_TRIPPED: Row(0.0, 0.0, R.DISABLE, 1.0),
    F.PACK_OUT_OF_REACH: Row(0.0, 0.0, R.DISABLE, 2.0),
    F.PACK_UNMATCHED: Row(0.5, 0.0, R.DISABLE, 1.0),  # times the rating, as uncertainty of the current
    F.INRUSH_TOO_HIGH: Row(1.0, 0.0, R.DISABLE, 1.0),  # times the rating
    F.BAD_FRAME: Row(0.0, 0.0, R.IGNORE, 1.0),
    F.GUARD_TRIP: Row(0.0, 0.0, R.DISABLE, 1.0),
    F.OVERCHARGE: Row(0.003, 2.0, R.DISABLE, 10.0),  # SoC beyond full
    F.OVERDISCHARGE: Row(0.003, 2.0, R.DISABLE, 10.0),  # SoC beyond empty
    F.PACK_STALE: Row(30.0, 0.0, R.DISABLE, 1.0),  # changes that noise should have caused
    F.CURRENT_SENSOR_REVERSED: Row(4.0, 0.0, R.DISABLE, NEVER),  # steps of current
    F.CURRENT_SENSOR_SCALE: Row(6.0, 0.0, R.DISABLE, NEVER),  # steps of current
    F.PACKS_SWAPPED: Row(4.0, 0.0, R.DISABLE, NEVER),  # steps of current, or weighted reports
    F.MODULE_READINGS_MISORDERED: Row(5.0, 0.0, R.DISABLE, NEVER),  # steps of current
    F.SUB_CELL_STUCK: Row(0.05, 0.0, R.BYPASS, NEVER),  # fraction of the stage's nominal voltage
    F.PACK_DERATED: Row(0.2, 0.0, R.DISABLE, 5.0),  # fraction of what another pack may carry
    F.LINK_OVERVOLTAGE: Row(1.0, 0.0, R.NO_CHARGE, 0.5),  # times the link's limit
    F.LINK_READING_INVALID: Row(2.0, 0.0, R.IGNORE, 1.0),  # times the link's limit
    F.LINK_READING_FROZEN: Row(0.003, 0.0, R.IGNORE, 0.0),  # fraction of the link's limit
    F.TIME_JUMP: Row(50.0, 0.0, R.IGNORE, 1.0),  # periods
    F.TIME_BACKWARDS: Row(0.0, 0.0, R.IGNORE, 1.0),
    F.SOLVE_FAILED: Row(0.0, 0.0, R.REPORT, 2.0),
    F.LINK_OUTSIDE_WINDOW: Row(0.0, 0.1, R.REPORT, 1.0),
}


def _mask(reaction: Reaction) -> int:
    return sum(1 << fault for fault, row in TABLE.items() if row.reaction is reaction)


# Bit masks of the faults that have each reaction. A module with a HOLD fault is stuck in one state.
NO_CHARGE, NO_DISCHARGE = _mask(R.NO_CHARGE), _mask(R.NO_DISCHARGE)
BYPASS, HOLD, DISABLE = _mask(R.BYPASS), _mask(R.HOLD), _mask(R.DISABLE)
# The table's columns as tuples, indexed by `Fault`, which compiled code can read.
THRESHOLD = tuple(TABLE[fault].threshold for fault in sorted(Fault))
DEBOUNCE_S = tuple(TABLE[fault].debounce_s for fault in sorted(Fault))
_RECOVERY_S = tuple(TABLE[fault].recovery_s for fault in sorted(Fault))
# After each return to the same load, a recovery takes _BACK_OFF times longer, for up to _MOST_RETURNS
# returns.
_BACK_OFF, _MOST_RETURNS = 4.0, 4.0
_REACTION_PERIODS = 3.5  # the periods that the controller needs, after the command delay, to end an overload
SILENT_PERIODS = (
    1.5  # a pack is silent after this many periods, or after the row's threshold if that is longer
)

# The fields that the record of a module, a pack or the site needs for `update_fault`. The first three have
# a bit for each fault: it is active, it was active at the last event, and its timer is running.
FLAGS = {"faults": int, "announced": int, "timing": int, "timer_s": (float, len(Fault))}


@kernel
def update_fault(unit: Record, fault: int, holds: bool, step_s: float) -> bool:
    """Debounce one fault of a `unit`, which is a module, a pack or the site. Returns whether it is active.

    `holds` says whether the fault's condition is true, and `step_s` is the time since the last call.
    """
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
def update_reading_fault(unit: Record, fault: int, holds: bool, step_s: float, fresh: bool) -> bool:
    """Like `update_fault`, for a condition on a reading that is not new in every period.

    The fault becomes active only at a second `fresh` reading, so that one wrong sample cannot raise it.
    """
    bit = 1 << fault
    if not holds or unit.faults & bit or (fresh and unit.timing & bit):
        return update_fault(unit, fault, holds, step_s)
    unit.timer_s[fault] = step_s + (unit.timer_s[fault] if unit.timing & bit else 0.0)
    unit.timing |= bit
    return False


@kernel
def update_load_fault(unit: Record, site: Record, fault: int, holds: bool) -> bool:
    """Like `update_fault`, for a condition that a load can cause.

    If the period is so long that the controller could not react within the debounce time, that time is
    stretched.
    """
    pace = min(DEBOUNCE_S[fault] / (site.delay_s + _REACTION_PERIODS * site.period_s), 1.0)
    return update_fault(unit, fault, holds, pace * min(site.step_s, site.period_s) if holds else site.step_s)


@kernel
def update_with_back_off(status: Record, site: Record, fault: int, holds: bool) -> bool:
    """Like `update_load_fault`, for a fault by which a load drives a pack off the link.

    The pack can find out whether the load continues only by returning, and if it does, each return harms the
    pack. So the recovery time grows with each return.
    """
    if not is_active(status, fault):
        status.returns += update_load_fault(status, site, fault, holds)
        return is_active(status, fault)
    return update_fault(
        status, fault, holds, site.step_s / _BACK_OFF ** min(max(status.returns - 1.0, 0.0), _MOST_RETURNS)
    )


@kernel
def is_active(unit: Record, fault: int) -> bool:
    return bool(unit.faults >> fault & 1)
