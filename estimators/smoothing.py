"""Smoothing: the best estimates of SoC and capacity in hindsight, from a whole log.

A Rauch-Tung-Striebel pass runs backward over the filter's results. It uses only the three persistent states:
SoC, 1 / soh and the current sensor's offset. The filter's other states decay within minutes, so they carry
little information backward.
"""

import numpy as np

from ..models.compiled.kernel import Floats, Records, record_type
from ..models.units import HOUR_S
from .soc import OFFSET, OFFSET_DRIFT_C2_PER_S, SCALE, SCALE_DRIFT, SOC, SOC_DRIFT_PER_S

LASTING = (SOC, SCALE, OFFSET)
# The filter's result after each row of a log.
FILTERED = record_type(
    fresh=np.bool_,  # whether the filter has just used readings
    state=(float, len(LASTING)),
    covariance=(float, (len(LASTING), len(LASTING))),
    lasting_std=float,
    reopenings=np.int64,
)

_MOST_NODES = 2000  # The smoother visits about this many rows at most, and counts the charge between them.


def smoothed(
    filtered: Records, step_s: Floats, moved_soc: Floats, doubts: Floats, capacity_ah: float
) -> dict[str, Floats]:
    """Return the smoothed columns `soc`, `soc_std`, `soh` and `soh_std`, or none if the log is too short.

    `moved_soc` is each row's discharge in data-sheet capacities. `doubts` is the variance that a gap before
    each row adds to SoC.
    """
    from filterpy.kalman import rts_smoother

    # Nothing is carried back across a row at which the readings contradicted the filter.
    doubts = doubts + (np.diff(filtered["reopenings"], prepend=0) > 0)
    fresh = np.flatnonzero(filtered["fresh"])
    if len(fresh) < 2:
        return {}
    beside_a_break = np.searchsorted(fresh, np.flatnonzero(doubts))[:, None] + [-1, 0]
    places = np.append(np.linspace(0, len(fresh) - 1, _MOST_NODES).round().astype(int), beside_a_break)
    nodes = fresh[np.unique(places.clip(0, len(fresh) - 1))]
    time_s, charge, throughput, doubt = map(np.cumsum, (step_s, moved_soc, np.abs(moved_soc), doubts))

    def onward(total: Floats) -> Floats:
        return np.diff(total[nodes], append=total[nodes[-1]])

    means, covariances = filtered["state"][nodes], filtered["covariance"][nodes]
    carry = np.tile(np.eye(len(LASTING)), (len(nodes), 1, 1))
    carry[:, 0, 1], carry[:, 0, 2] = -onward(charge), onward(time_s) * means[:, 1] / (HOUR_S * capacity_ah)
    noise = np.column_stack([
        SOC_DRIFT_PER_S * onward(time_s) + onward(doubt),
        SCALE_DRIFT * onward(throughput),
        OFFSET_DRIFT_C2_PER_S * capacity_ah**2 * onward(time_s),
    ])  # fmt: skip
    means, covariances, *_ = rts_smoother(means, covariances, carry, (noise[:, None] + 1e-14) * np.eye(3))

    # Each row's SoC is counted from a neighbouring node on the same side of any gap or contradiction.
    rows = np.arange(len(filtered))
    after = np.searchsorted(nodes, rows).clip(max=len(nodes) - 1)
    near = np.where(doubt[nodes[after]] == doubt, after, (after - 1).clip(min=0))
    soc, scale, offset_a = means[near].T
    sensed = offset_a * (time_s - time_s[nodes[near]]) / (HOUR_S * capacity_ah)
    variances = np.diagonal(covariances, axis1=1, axis2=2).clip(min=0)[near]
    lasting = np.minimum(filtered["lasting_std"][nodes[near]], filtered["lasting_std"][nodes[-1]]) ** 2
    return {
        "soc": np.clip(soc - scale * (charge - charge[nodes[near]] - sensed), 0.0, 1.0),
        "soc_std": np.sqrt(np.minimum(variances[:, 0] + lasting + np.abs(doubt - doubt[nodes[near]]), 0.25)),
        "soh": 1 / scale,
        "soh_std": np.sqrt(variances[:, 1] + lasting) / scale**2,
    }
