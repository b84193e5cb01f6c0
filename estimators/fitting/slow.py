"""Finding the capacity and a first OCV curve from slow, whole discharges and charges.

A leg is one discharge from full to empty, or one charge from empty to full.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...models.compiled.kernel import Floats
from ...models.errors import InputError
from ...models.units import HOUR_S
from ..logs import Log, filled

# The grid of SoC is finer at the ends, where the curve bends.
_END = np.array([0.0, 0.002, 0.005, 0.01, 0.015])
SOC = np.concatenate([_END, np.linspace(0.02, 0.98, 97), 1 - _END[::-1]]).round(4)

_WHOLE = 0.8  # A leg is whole if it moves this fraction of the longest leg's charge.
_FEWEST_ROWS = 10
_SLOW_C = 0.21  # A test above this C-rate gets a warning.
_SAME_C = 5.0  # Legs within this many kelvin of the one nearest to 25 °C are used too.


@dataclass(frozen=True)
class Leg:
    """One discharge or charge. `voltage_v` is on the grid `SOC`."""

    name: str
    charge_ah: float
    current_a: float  # the mean current, negative on charge
    temperature_c: float
    voltage_v: Floats
    rested_v: float  # the voltage at rest just before the leg, or NaN


@dataclass(frozen=True)
class SlowTests:
    capacity_ah: float
    ocv_v: Floats  # midway between discharge and charge
    half_gap_v: float  # half the gap between them, from hysteresis and resistance; NaN with one direction
    current_a: float
    voltage_range_v: tuple[float, float]
    warnings: tuple[str, ...]


def read_slow_tests(logs: Sequence[Log]) -> SlowTests:
    """Evaluate the slow tests, using the slowest whole legs at the temperature nearest to 25 °C."""
    legs = [leg for log in logs for leg in _legs(log)]
    longest_ah = max(leg.charge_ah for leg in legs)
    legs = [leg for leg in legs if leg.charge_ah >= _WHOLE * longest_ah]
    ways = [_best([leg for leg in legs if sign * leg.current_a > 0]) for sign in (1, -1)]
    down, up = ways
    capacity_ah = max(leg.charge_ah for leg in down or up)
    curves = [np.mean([leg.voltage_v for leg in way], axis=0) for way in ways if way]
    ocv_v = np.mean(curves, axis=0)
    current_a = float(np.mean([abs(leg.current_a) for leg in down + up]))
    # A charge ends under load, but the rest before a discharge shows the true OCV at full.
    full_v = [leg.rested_v for leg in down if leg.rested_v > ocv_v[-3]]
    if full_v:
        ocv_v[-1] = np.mean(full_v)

    warnings = []
    if not (down and up):
        warnings.append(
            f"The slow tests contain no whole {'charge' if down else 'discharge'}, so OCV and hysteresis "
            "cannot be told apart; add one."
        )
    elif abs((returned_ah := max(leg.charge_ah for leg in up)) / capacity_ah - 1) > 0.03:
        warnings.append(
            f"The slow charge moves {returned_ah:.4g} Ah and the discharge {capacity_ah:.4g} Ah. Each is "
            "taken to span the whole range of SoC, and the capacity is taken from the discharge."
        )
    if current_a > _SLOW_C * capacity_ah:
        warnings.append(f"The slow tests run at {current_a / capacity_ah:.2g} C; C/20 gives a better OCV.")
    half_gap_v = float(np.median(curves[1] - curves[0])) / 2 if down and up else np.nan
    extent_v = (min(float(curve[0]) for curve in curves), max(float(curve.max()) for curve in curves))
    return SlowTests(capacity_ah, ocv_v, half_gap_v, current_a, extent_v, tuple(warnings))


def _best(legs: list[Leg]) -> list[Leg]:
    slowest_a = min((abs(leg.current_a) for leg in legs), default=0.0)
    legs = [leg for leg in legs if abs(leg.current_a) <= 2 * slowest_a]
    nearest_c = min((abs(leg.temperature_c - 25) for leg in legs), default=0.0)
    return [leg for leg in legs if abs(leg.temperature_c - 25) <= nearest_c + _SAME_C]


def _legs(log: Log) -> list[Leg]:
    current_a, step_s = log.carried_a(use_counter=True), log.step_s
    moved_ah = current_a * step_s / HOUR_S
    charge_ah = np.cumsum(moved_ah)
    voltage_v = filled(log.time_s, log.voltage_v, np.nan)
    temperature_c = filled(log.time_s, log.temperature_c, 25.0)
    legs = []
    for start, stop in _swings(charge_ah, 0.05 * float(np.ptp(charge_ah))):
        total_ah = charge_ah[stop] - charge_ah[start]
        rows = np.arange(start + 1, stop + 1)
        mean_a = np.average(current_a[rows], weights=np.abs(moved_ah[rows]))
        rows = rows[current_a[rows] / mean_a > 0.2]  # Rests and sensor offsets are left out.
        if len(rows) < _FEWEST_ROWS:
            continue
        along = np.maximum.accumulate((charge_ah[rows] - charge_ah[start]) / total_ah)
        curve_v = np.interp(1 - SOC if total_ah > 0 else SOC, along, voltage_v[rows])
        if curve_v[-1] <= curve_v[0]:
            raise InputError(
                f"{log.name}: the voltage rises as charge is drawn, but current must be positive on "
                "discharge; reverse the sign of the current"
            )
        rested_v = float(voltage_v[rows[0] - 1]) if abs(current_a[rows[0] - 1] / mean_a) < 0.05 else np.nan
        legs.append(Leg(log.name, abs(total_ah), mean_a, temperature_c[rows].mean(), curve_v, rested_v))
    if not legs:
        raise InputError(
            f"{log.name}: the log has no discharge or charge of at least {_FEWEST_ROWS} rows; give an OCV "
            "test that runs slowly between full and empty"
        )
    return legs


def _swings(values: Floats, least: float) -> list[tuple[int, int]]:
    """Return the first and last index of each rise or fall, ignoring reversals of up to `least`."""
    turns: list[int] = []
    low = high = direction = 0
    series = values.tolist()
    for index, value in enumerate(series):
        high = index if value > series[high] else high
        low = index if value < series[low] else low
        if direction <= 0 and value > series[low] + least:
            turns.append(low)
            direction, high = 1, index
        elif direction >= 0 and value < series[high] - least:
            turns.append(high)
            direction, low = -1, index
    return list(zip(turns, [*turns[1:], high if direction > 0 else low], strict=False))
