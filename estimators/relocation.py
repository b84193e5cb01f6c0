"""Readings that say more than the Kalman filter of `soc` can take in by small steps.

That filter follows the OCV curve's slope from where it believes SoC to be. It fails where the belief is
wrong, and at a sharp bend such as LFP's near full. So each reading is also turned into the range of SoC that
could give it. If that range contradicts the filter, or is far narrower than the filter's own, and stays so,
the filter takes it in as a direct measurement of SoC. It keeps what it knows of how an error in SoC goes with
one in capacity or in the sensor's offset.
"""

import math

from ..models.cells.circuit import soc_at
from ..models.compiled.kernel import Record, kernel
from .hypotheses import WIDE_SOC, merge, split
from .soc import HYSTERESIS, SCALE, SOC, STATES, soc_std

HYSTERESIS_STD = 0.7  # where it is unknown
_STDS = 2.5  # of the filter's SoC: a range that is further off contradicts it
_RANGE_STDS = 3.0  # a range is this many standard deviations wide
_NARROWER = 4.0
_MOST_BLAMED = 0.05  # a contradiction adds up to this to the standard deviation of capacity


@kernel
def soc_range(cell: Record, circuit: Record, error_v: float, slack_v: float) -> tuple[float, float]:
    """For a reading that lies `error_v` above the circuit's voltage, whatever the hysteresis is."""
    read_v = circuit.ocv_v + error_v + 0.5 * circuit.hysteresis_v * circuit.hysteresis
    slack_v += 0.5 * circuit.hysteresis_v
    return soc_at(cell, read_v - slack_v), soc_at(cell, read_v + slack_v)


@kernel
def contradicts(circuit: Record, estimate: Record, socs: tuple[float, float], shift_soc: float) -> bool:
    """`shift_soc` is the standard deviation of the OCV curve's error along SoC."""
    reach, soc = _STDS * math.hypot(soc_std(estimate), shift_soc), min(max(circuit.soc, 0.0), 1.0)
    return not socs[0] - reach <= soc <= socs[1] + reach


@kernel
def is_far_narrower(estimate: Record, socs: tuple[float, float]) -> bool:
    std = math.sqrt(estimate.covariance[SOC, SOC])
    return std > WIDE_SOC and _NARROWER * (socs[1] - socs[0]) / _RANGE_STDS < std


@kernel
def relocate(circuit: Record, estimate: Record, socs: tuple[float, float], contradicted: bool) -> None:
    merge(estimate)
    x, p, link = estimate.means[0], estimate.covariances[0], estimate.link
    error = (socs[0] + socs[1]) / 2.0 - circuit.soc - x[SOC]
    if contradicted:  # the filter was too sure; after work, a wrong capacity may be the cause
        p[SOC, SOC] += error**2
        p[SCALE, SCALE] += min(estimate.worked_soc, 1.0) * min(error**2, _MOST_BLAMED**2)
        p[HYSTERESIS, HYSTERESIS] = max(p[HYSTERESIS, HYSTERESIS], HYSTERESIS_STD**2)
        estimate.reopenings += 1
    total = p[SOC, SOC] + ((socs[1] - socs[0]) / _RANGE_STDS) ** 2 + 1e-6
    for k in range(STATES):
        link[k] = p[k, SOC]
    for k in range(STATES):
        x[k] += link[k] * error / total
        for column in range(STATES):
            p[k, column] -= link[k] * link[column] / total
    if p[SOC, SOC] > WIDE_SOC**2:
        split(estimate)
