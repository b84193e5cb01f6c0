"""The AC battery's fast loops: the voltage to ask of the cells at each tick (1 / `rate_hz`).

A command takes effect one tick after the readings that it is based on, and lasts for one tick, so every
reference is taken one and a half ticks ahead.
"""

import math

import numpy as np

from ...models.architectures.ac import sample
from ...models.compiled.kernel import Floats, Ints, Record, Records, States, kernel, record_type
from .ac_nearest_level import select

LOOPS = record_type(
    tick_s=float,
    inductance_h=float,
    path_ohm=float,
    on_grid=bool,
    target_v=float,  # rms
    target_a=float,  # rms, on a grid
    limit_a=float,  # peak
    shaping=float,  # the fraction of a rounding error that the next tick makes up for
    phase=float,  # in cycles
    phase_step=float,
    # The last two commands, as a source and a resistance, and how far the measured voltage is from them.
    emf_v=(float, 2),
    resistance_ohm=(float, 2),
    offset_v=float,
    rounding_v=float,
    last_a=float,
    last_grid_v=float,
    # Sums and peaks over the present cycle.
    cycle=float,
    ticks=float,
    in_phase_v=float,
    quadrature_v=float,
    mismatch_v2=float,
    grid_peak_v=(float, 2),  # this cycle's and the last's
    # The current limit.
    rise_a=float,  # in a tick, smoothed
    scale=(float, 2),  # on the voltage, in the last two commands
    full_peak_a=(float, 2),  # what the load would draw at full voltage, in this cycle and the last
    # The grid.
    locked=bool,
    relay=bool,
    ramp_a=float,
)

_OFFSET_GAIN = 0.2
_LIMIT_SHARE, _RISE_GAIN, _AHEAD_TICKS = 0.95, 0.2, 3.0
_LOCK_RAD, _LOCK_MISMATCH = 0.01, 0.02
_PHASE_GAIN, _FREQUENCY_GAIN = 1.0, 0.4  # an error falls to 0.45 in each cycle
_CURRENT_GAIN = 0.5  # of a dead-beat correction
_RAMP_S = 0.005


@kernel
def control(
    loops: Record,
    bus: Record,
    known: Records,
    order: Ints,
    usable: np.ndarray,
    shape: Floats,
    states: States,
    stack_v: float,
    current_a: float,
    grid_v: float,
) -> None:
    """Run one tick: take three readings, and set `states` and `loops.relay`."""
    expected_v = loops.emf_v[1] - loops.resistance_ohm[1] * current_a
    loops.offset_v += _OFFSET_GAIN * (stack_v - expected_v - loops.offset_v)
    if loops.on_grid:
        wanted_v, coming_a = _follow_grid(loops, shape, stack_v, current_a, grid_v)
    else:
        coming_a = current_a
        wanted_v = _limit(loops, stack_v, current_a) * loops.target_v
        wanted_v *= sample(shape, loops.phase + 1.5 * loops.phase_step)
    wanted_v += loops.path_ohm * coming_a - loops.offset_v + loops.shaping * loops.rounding_v

    made_v = select(bus, known, order, usable, states, wanted_v, coming_a)
    cell_v = known[int(order[0])].emf_v  # a larger error is the bus's slew rate, not rounding
    loops.rounding_v = min(max(wanted_v - made_v, -cell_v), cell_v)
    loops.emf_v[1], loops.resistance_ohm[1] = loops.emf_v[0], loops.resistance_ohm[0]
    loops.emf_v[0], loops.resistance_ohm[0] = bus.emf_v, bus.resistance_ohm + loops.path_ohm
    loops.last_a, loops.last_grid_v = current_a, grid_v

    loops.phase = (loops.phase + loops.phase_step) % 1.0
    loops.cycle += loops.phase_step
    if loops.cycle >= 1.0:
        loops.cycle -= 1.0
        loops.full_peak_a[1], loops.full_peak_a[0] = loops.full_peak_a[0], 0.0
        if loops.on_grid:
            _synchronise(loops)


@kernel
def _limit(loops: Record, stack_v: float, current_a: float) -> float:
    """The factor on the voltage that keeps the current's peak within its limit. It falls at once and
    holds for a cycle, so a steady overload gets a smaller wave of the same shape."""
    loops.rise_a += _RISE_GAIN * (abs(current_a) - abs(loops.last_a) - loops.rise_a)
    if stack_v * current_a > 0.0:
        coming_a = abs(current_a) + _AHEAD_TICKS * max(loops.rise_a, 0.0)  # it goes on rising in the delay
        loops.full_peak_a[0] = max(loops.full_peak_a[0], coming_a / loops.scale[1])
    peak_a = max(loops.full_peak_a[0], loops.full_peak_a[1], 1e-9)
    loops.scale[1] = loops.scale[0]
    loops.scale[0] = min(max(_LIMIT_SHARE * loops.limit_a / peak_a, 1e-3), 1.0)
    return loops.scale[0]


@kernel
def _follow_grid(
    loops: Record, shape: Floats, stack_v: float, current_a: float, grid_v: float
) -> tuple[float, float]:
    """Copy the grid's voltage, harmonics and all, and add what the inductor needs for a sine of current."""
    loops.ticks += 1.0
    loops.in_phase_v += grid_v * sample(shape, loops.phase)
    loops.quadrature_v += grid_v * sample(shape, loops.phase + 0.25)
    loops.mismatch_v2 += (stack_v - (grid_v + loops.last_grid_v) / 2.0) ** 2
    loops.grid_peak_v[0] = max(loops.grid_peak_v[0], abs(grid_v))
    slope_v = grid_v - loops.last_grid_v
    if not loops.relay:
        loops.relay = loops.locked and grid_v * loops.last_grid_v <= 0.0
        return grid_v + 1.5 * slope_v, 0.0

    loops.ramp_a += (loops.target_a - loops.ramp_a) * loops.tick_s / (_RAMP_S + loops.tick_s)
    start_a = loops.ramp_a * sample(shape, loops.phase + loops.phase_step)
    end_a = loops.ramp_a * sample(shape, loops.phase + 2.0 * loops.phase_step)
    per_ampere_v = loops.inductance_h / loops.tick_s
    across_v = loops.emf_v[0] - loops.resistance_ohm[0] * current_a + loops.offset_v - grid_v - slope_v / 2.0
    next_a = current_a + across_v / (per_ampere_v + loops.resistance_ohm[0] / 2.0)
    change_a = end_a - start_a + _CURRENT_GAIN * (start_a - next_a)
    return grid_v + 1.5 * slope_v + per_ampere_v * change_a, next_a + change_a / 2.0


@kernel
def _synchronise(loops: Record) -> None:
    """A phase-locked loop. It is updated once a cycle, from sums in which the harmonics cancel."""
    error_rad = math.atan2(loops.quadrature_v, loops.in_phase_v)
    loops.phase += _PHASE_GAIN * error_rad / math.tau
    if abs(error_rad) < 1.0:  # a large error is the unknown starting phase, not an error of frequency
        loops.phase_step *= 1.0 + _FREQUENCY_GAIN * error_rad / math.tau
    matched = math.sqrt(loops.mismatch_v2 / loops.ticks) < _LOCK_MISMATCH * loops.target_v
    loops.locked = abs(error_rad) < _LOCK_RAD and matched and loops.in_phase_v > 0.0
    loops.grid_peak_v[1], loops.grid_peak_v[0] = loops.grid_peak_v[0], 0.0
    loops.ticks = loops.in_phase_v = loops.quadrature_v = loops.mismatch_v2 = 0.0
