"""The part of a module's SoC that its weakest cell leaves usable.

The circuit follows the module's typical cell. A cell with less capacity, or one that is out of balance,
reaches an end while the typical cell still has some way to go. That way is `lost_soc`, for the empty end and
for the full one. The gap from the typical cell's voltage to the lowest or the highest shows it, and the
nearer that cell is to its end, the better. So the best sight of each end is kept from one cycle to the next.
"""

import math

from ..models.cells.circuit import ocv_at, soc_at
from ..models.compiled.kernel import Record, kernel

# Its part of `module.ESTIMATE`. The empty end comes first.
FIELDS = {
    "lost_soc": (float, 2),
    "lost_variance": (float, 2),
    "unsighted_soc": float,  # the throughput since the ends were last looked at
}

UNSEEN_VARIANCE = 1.0
_EVERY_SOC = 0.002
_METER_V = 0.002  # a gap up to this may be the error of the cells' own sensors,
_DROP_SHARE = 0.15  # and this share of the voltage drop may be a difference of resistance
_UNLIKE = 0.4  # the standard deviation of an outer cell's capacity, as a share of the typical one's
_DRIFT = 2e-4  # variance for each capacity of throughput, as cells age or are balanced
_MOST_LOST = 0.9


@kernel
def usable_share(estimate: Record) -> float:
    """Of the typical cell's capacity."""
    return 1.0 - estimate.lost_soc[0] - estimate.lost_soc[1]


@kernel
def usable_capacity_ah(cell: Record, circuit: Record, estimate: Record) -> float:
    return cell.capacity_ah * circuit.soh * usable_share(estimate)


@kernel
def usable_soc(circuit: Record, estimate: Record) -> float:
    """It is 0 when the lowest cell is empty, and 1 when the highest is full."""
    return (circuit.soc - estimate.lost_soc[0]) / usable_share(estimate)


@kernel
def sight_ends(
    cell: Record, circuit: Record, estimate: Record, gaps_v: tuple[float, float], drop_v: float
) -> None:
    """Take in how far the lowest cell is below the typical one, and the highest above it, or NaN."""
    if estimate.unsighted_soc < _EVERY_SOC:
        return
    for end in range(2):
        estimate.lost_variance[end] += _DRIFT * min(estimate.unsighted_soc, 1.0)
        if math.isnan(gaps_v[end]):
            continue
        sign, typical = 2.0 * end - 1.0, min(max(circuit.soc, 0.0), 1.0)
        typical_v, gap_v = ocv_at(cell, circuit, typical), max(gaps_v[end], 0.0)
        # The outer cell's SoC, if the gap is all charge, and if as little of it is as can be.
        slack_v = _METER_V + _DROP_SHARE * abs(drop_v)
        outer = soc_at(cell, typical_v + sign * max(gap_v - slack_v, 0.0))
        furthest = soc_at(cell, typical_v + sign * (gap_v + slack_v))
        to_go = 1.0 - outer if end else outer
        lost, variance = abs(outer - typical), (_UNLIKE * to_go) ** 2 + (furthest - outer) ** 2
        kept, kept_variance = estimate.lost_soc[end], estimate.lost_variance[end]
        if variance <= kept_variance or (lost - kept) ** 2 > 4.0 * (variance + kept_variance):
            estimate.lost_soc[end] = min(lost, _MOST_LOST - estimate.lost_soc[1 - end])
            estimate.lost_variance[end] = variance
    estimate.unsighted_soc = 0.0
