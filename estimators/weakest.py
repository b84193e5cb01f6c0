"""Estimating how much of a module's SoC range its weakest cells leave usable.

The circuit follows the module's typical cell, which is the mean of its cells without the lowest and the
highest. A cell that has less capacity, or is out of balance, becomes empty or full while the typical cell
still has some SoC to go. That remaining SoC is `lost_soc`, with one value for each end. The voltage gap from
the typical cell to the lowest or the highest cell shows it, and shows it best when that cell is near its end.
The most certain observation of each end is therefore kept from one cycle to the next.
"""

import math

from ..models.cells.circuit import ocv_at, soc_at
from ..models.compiled.kernel import Record, kernel

# The fields that this file adds to `module.ESTIMATE`. In each pair, the empty end comes first.
FIELDS = {
    "lost_soc": (float, 2),
    "lost_variance": (float, 2),
    "unsighted_soc": float,  # the throughput since the ends were last observed
}

UNSEEN_VARIANCE = 1.0  # the variance of `lost_soc` before the first observation
_EVERY_SOC = 0.002  # the throughput between two observations
_METER_V = 0.002  # A gap up to this voltage may be an error of the cells' sensors.
# A further gap of this fraction of the voltage drop may be a difference in resistance.
_DROP_TOLERANCE = 0.15
_CAPACITY_STD = 0.4  # the standard deviation of an outer cell's capacity, relative to the typical cell's
_DRIFT = 2e-4  # the variance added for each capacity of throughput, as cells age or are balanced
_MOST_LOST = 0.9  # the largest sum of the two values of `lost_soc`


@kernel
def usable_fraction(estimate: Record) -> float:
    """Return the usable fraction of the typical cell's capacity."""
    return 1.0 - estimate.lost_soc[0] - estimate.lost_soc[1]


@kernel
def usable_capacity_ah(cell: Record, circuit: Record, estimate: Record) -> float:
    return cell.capacity_ah * circuit.soh * usable_fraction(estimate)


@kernel
def usable_soc(circuit: Record, estimate: Record) -> float:
    """Return the SoC on a scale that is 0 when the lowest cell is empty and 1 when the highest is full."""
    return (circuit.soc - estimate.lost_soc[0]) / usable_fraction(estimate)


@kernel
def observe_ends(
    cell: Record, circuit: Record, estimate: Record, gaps_v: tuple[float, float], drop_v: float
) -> None:
    """Update `lost_soc` from the voltage gaps of the lowest and the highest cell.

    `gaps_v` has how far the lowest cell is below the typical cell, and how far the highest is above it.
    Either may be NaN. `drop_v` is the typical cell's present voltage drop.
    """
    if estimate.unsighted_soc < _EVERY_SOC:
        return
    for end in range(2):
        estimate.lost_variance[end] += _DRIFT * min(estimate.unsighted_soc, 1.0)
        if math.isnan(gaps_v[end]):
            continue
        sign, typical = 2.0 * end - 1.0, min(max(circuit.soc, 0.0), 1.0)
        typical_v, gap_v = ocv_at(cell, circuit, typical), max(gaps_v[end], 0.0)
        # Find the outer cell's SoC twice: with the smallest and with the largest part of the gap that a
        # difference of charge may explain.
        slack_v = _METER_V + _DROP_TOLERANCE * abs(drop_v)
        outer = soc_at(cell, typical_v + sign * max(gap_v - slack_v, 0.0))
        furthest = soc_at(cell, typical_v + sign * (gap_v + slack_v))
        to_go = 1.0 - outer if end else outer
        lost, variance = abs(outer - typical), (_CAPACITY_STD * to_go) ** 2 + (furthest - outer) ** 2
        kept, kept_variance = estimate.lost_soc[end], estimate.lost_variance[end]
        if variance <= kept_variance or (lost - kept) ** 2 > 4.0 * (variance + kept_variance):
            estimate.lost_soc[end] = min(lost, _MOST_LOST - estimate.lost_soc[1 - end])
            estimate.lost_variance[end] = variance
    estimate.unsighted_soc = 0.0
