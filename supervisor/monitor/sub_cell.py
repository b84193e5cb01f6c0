"""A sub-cell stage's readings, and its switches that stick.

Its step in the pack's voltage is too small to be sure of. But its capacitor counts the charge that passes
it, so a switch that is not where it is said to be shows there.
"""

import math

from ...models.compiled.kernel import Record, kernel
from .faults import THRESHOLD, Fault, is_active, judge

_CAPACITANCE_ERROR = 0.4  # of the change that is expected: how far the real one may be from it
_OFFSET_C = 0.02  # a current sensor's offset is under this
_MEMORY_S = 600.0  # a slower error is the capacitor's leakage


@kernel
def screen_sub_cell(
    stage: Record, pack: Record, raw: Record, status: Record, reading: Record, step_s: float
) -> None:
    if raw.state == 0.0 or abs(raw.state) == 1.0:
        reading.sub_cell = round(raw.state)
    reading.sub_cell_v = raw.voltage_v if -0.1 < raw.voltage_v < 1.5 * stage.cell_v else math.nan
    stuck = is_active(status, Fault.SUB_CELL_STUCK.value)

    state = 0 if stuck else reading.sub_cell
    status.stage_added_v -= state * reading.current_a * step_s / stage.capacitance_f
    status.stage_slack_v += abs(state) * _OFFSET_C * pack.capacity_ah * step_s / stage.capacitance_f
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
        status.sub_cell_trapped |= stuck  # it still passes charge, though it has been told to stay out
        judge(status, Fault.SUB_CELL_STUCK.value, True, step_s)
        status.stage_error_v, off = 0.0, False
    status.stage_was_off = off
