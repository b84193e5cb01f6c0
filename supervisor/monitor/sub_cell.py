"""Screens the readings of a sub-cell stage, and detects its switches sticking.

The stage's step in the pack's voltage is too small to detect reliably. However, the voltage of the stage's
capacitor integrates the current through the stage. So a switch that is not in its reported state shows as a
difference between the capacitor's measured and expected change of voltage.
"""

import math

from ...models.compiled.kernel import Record, kernel
from .faults import THRESHOLD, Fault, is_active, update_fault
from .status import SENSOR_ERROR_C

# The capacitor's real change of voltage may differ from the expected by this fraction.
_CAPACITANCE_ERROR = 0.4
_MEMORY_S = 600.0  # the time constant with which the error is forgotten, since a slower error is leakage


@kernel
def screen_sub_cell(
    stage: Record, pack: Record, raw: Record, status: Record, reading: Record, step_s: float
) -> None:
    """Pass the stage's valid readings to the estimators, and update `sub_cell_stuck`."""
    if raw.state == 0.0 or abs(raw.state) == 1.0:
        reading.sub_cell = round(raw.state)
    reading.sub_cell_v = raw.voltage_v if -0.1 < raw.voltage_v < 1.5 * stage.cell_v else math.nan
    stuck = is_active(status, Fault.SUB_CELL_STUCK.value)

    state = 0 if stuck else reading.sub_cell
    status.stage_added_v -= state * reading.current_a * step_s / stage.capacitance_f
    status.stage_slack_v += abs(state) * SENSOR_ERROR_C * pack.capacity_ah * step_s / stage.capacitance_f
    status.stage_error_v *= _MEMORY_S / (_MEMORY_S + step_s)
    if math.isnan(reading.sub_cell_v):
        return
    error_v = reading.sub_cell_v - status.stage_v - status.stage_added_v
    if math.isfinite(error_v):
        status.stage_error_v += error_v
        slack_v = _CAPACITANCE_ERROR * abs(status.stage_added_v) + status.stage_slack_v
        status.stage_error_v -= min(max(status.stage_error_v, -slack_v), slack_v)
    status.stage_v, status.stage_added_v, status.stage_slack_v = reading.sub_cell_v, 0.0, 0.0

    off = abs(status.stage_error_v) > THRESHOLD[Fault.SUB_CELL_STUCK.value] * stage.cell_v / stage.parts
    if off and status.stage_was_off:
        status.sub_cell_trapped |= stuck  # the stage still conducts, although it is commanded to be bypassed
        update_fault(status, Fault.SUB_CELL_STUCK.value, True, step_s)
        status.stage_error_v, off = 0.0, False
    status.stage_was_off = off
