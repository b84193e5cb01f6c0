"""The AC battery's power path: switched cells, an inductor, and a load or a grid behind a relay.

A cell's state is its half bridge times its slave's H-bridge. With e and R summed over the inserted cells:

    (L + L_load) di/dt = e - (R + R_path + R_load) i - v_grid

The path's resistance does not depend on the states: one switch of each cell and two of each H-bridge
always conduct. Switching losses are left out; at a few volts and a few hundred hertz they are negligible.
"""

import math

import numpy as np

from ..compiled.kernel import Floats, Ints, Record, Records, States, kernel, record_type
from .sections import Ac

_TABLE = 4096
OPEN, IMPEDANCE, CURRENT_SOURCE, GRID = range(4)

PORT = record_type(
    tick_s=float,
    path_ohm=float,
    inductance_h=float,
    kind=np.int64,  # what is connected: OPEN, IMPEDANCE, CURRENT_SOURCE or GRID
    load_ohm=float,
    load_h=float,
    source_a=float,  # rms
    grid_v=float,  # rms
    phase=float,  # of the grid or the current source, in cycles
    phase_step=float,
    # At the end of the last tick.
    current_a=float,
    stack_v=float,
    # Sums over the ticks.
    out_w=float,
    loss_w=float,
)


def shape_table(ac: Ac) -> Floats:
    """One cycle of the output, with an rms of 1."""
    phase = np.arange(_TABLE) / _TABLE
    if ac.waveform == "sine":
        return math.sqrt(2) * np.sin(2 * np.pi * phase)
    points = (1.0,) if ac.waveform == "dc" else ac.waveform
    table = np.interp(phase, np.arange(len(points)) / len(points), points, period=1)
    table /= np.abs(table).max()
    return table / np.sqrt(np.mean(table**2))


def grid_table(harmonics: dict[int, float]) -> Floats:
    """One cycle of the grid, with a fundamental whose rms is 1."""
    angle = 2 * np.pi * np.arange(_TABLE) / _TABLE
    return math.sqrt(2) * (np.sin(angle) + sum(share * np.sin(n * angle) for n, share in harmonics.items()))


@kernel
def sample(table: Floats, phase: float) -> float:
    place = (phase - math.floor(phase)) * len(table)
    n = int(place) % len(table)
    return table[n] + (place - math.floor(place)) * (table[(n + 1) % len(table)] - table[n])


@kernel
def tick(port: Record, sources: Records, states: States, table: Floats) -> tuple[float, float]:
    """Solve one tick (1 / `rate_hz`) exactly. Returns the output's mean voltage and current."""
    emf_v, stack_ohm = 0.0, port.path_ohm
    for j in range(len(states)):
        if states[j] and not sources[j].failed:  # a failed cell has collapsed to 0 V
            emf_v += states[j] * sources[j].emf_v
            stack_ohm += sources[j].resistance_ohm

    start_a, middle = port.current_a, sample(table, port.phase + port.phase_step / 2.0)
    port.phase = (port.phase + port.phase_step) % 1.0
    if port.kind == OPEN:
        start_a = mean_a = end_a = 0.0
    elif port.kind == CURRENT_SOURCE:
        start_a = mean_a = end_a = port.source_a * middle
    else:
        total_ohm = max(stack_ohm + port.load_ohm, 1e-6)
        settled_a = (emf_v - port.grid_v * middle) / total_ohm
        rate = total_ohm * port.tick_s / max(port.inductance_h + port.load_h, 1e-12)
        reached = -math.expm1(-rate)
        end_a = start_a + (settled_a - start_a) * reached
        mean_a = settled_a - (settled_a - start_a) * reached / rate
    output_v = emf_v - stack_ohm * mean_a - port.inductance_h * (end_a - start_a) / port.tick_s
    port.current_a, port.stack_v = end_a, emf_v - stack_ohm * end_a
    port.out_w += output_v * mean_a
    port.loss_w += port.path_ohm * mean_a**2

    for j in range(len(states)):
        if states[j] and not sources[j].failed:
            _take(sources[j], states[j] * mean_a, 1.0, 1.0)
    return output_v, mean_a


@kernel
def average(port: Record, sources: Records, order: Ints, voltages_v: Floats, currents_a: Floats) -> float:
    """Average one cycle. At each sample, cells are inserted in `order`, and the last cell for only a fraction
    of the time. Returns the number of level changes, or NaN if the cells cannot make the voltage."""
    travel = first = last = 0.0
    for k in range(len(voltages_v)):
        wanted_v = voltages_v[k] + port.path_ohm * currents_a[k]
        sign, left_v, level = math.copysign(1.0, wanted_v), abs(wanted_v), 0.0
        for j in order:
            if left_v <= 1e-9:
                break
            source: Record = sources[j]
            cell_v = source.emf_v - source.resistance_ohm * sign * currents_a[k]
            share = min(left_v / cell_v, 1.0) if cell_v > 0.0 else 0.0
            _take(source, sign * currents_a[k], share, 1.0 / len(voltages_v))
            left_v -= share * cell_v
            level += sign * share
        if left_v > 1e-6:
            return math.nan
        port.out_w += voltages_v[k] * currents_a[k] / len(voltages_v)
        port.loss_w += port.path_ohm * currents_a[k] ** 2 / len(voltages_v)
        if k == 0:
            first = last = level
        travel, last = travel + abs(level - last), level
    return travel + abs(first - last)


@kernel
def _take(source: Record, current_a: float, share: float, weight: float) -> None:
    source.mean_a += weight * share * current_a
    source.square_a2 += weight * share * current_a**2
    source.duty += weight * share
    if abs(current_a) > abs(source.peak_a):
        source.peak_a = current_a
