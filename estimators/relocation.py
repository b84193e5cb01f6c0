"""Relocation: moving a module's SoC in one step, where the Kalman filter's small corrections would fail.

The filter of `soc` follows the slope of the OCV curve at its present estimate of SoC. That fails if the
estimate is far wrong, and at a sharp bend such as LFP's near full. Each reading is therefore also converted
into the range of SoC that could explain it. If that range keeps contradicting the filter, or stays far
narrower than the filter's own uncertainty, the filter uses it as a direct measurement of SoC. The
correlations of SoC with capacity and with the current sensor's offset are kept.
"""

import math

from ..models.cells.circuit import soc_at
from ..models.compiled.kernel import Record, kernel
from .hypotheses import WIDE_SOC, merge, split
from .soc import HYSTERESIS, SCALE, SOC, STATES, soc_std

HYSTERESIS_STD = 0.7  # the standard deviation of a hysteresis state that is unknown
_STDS = 2.5  # A range that is more standard deviations than this from the filter's SoC contradicts it.
_RANGE_STDS = 3.0  # A range counts as this many standard deviations wide.
_NARROWER = 4.0  # A range is far narrower if its standard deviation is this many times smaller.
_MOST_CAPACITY_STD = 0.05  # A contradiction adds at most this to the relative standard deviation of capacity.


@kernel
def soc_range(cell: Record, circuit: Record, error_v: float, slack_v: float) -> tuple[float, float]:
    """Return the range of SoC that could give a reading `error_v` above the circuit's voltage.

    The range allows for a tolerance of `slack_v`, and for an unknown hysteresis state.
    """
    read_v = circuit.ocv_v + error_v + 0.5 * circuit.hysteresis_v * circuit.hysteresis
    slack_v += 0.5 * circuit.hysteresis_v
    return soc_at(cell, read_v - slack_v), soc_at(cell, read_v + slack_v)


@kernel
def contradicts(circuit: Record, estimate: Record, socs: tuple[float, float], shift_soc: float) -> bool:
    """Return whether the range `socs` is too far from the filter's SoC for both to be right.

    `shift_soc` is the standard deviation of the OCV curve's shift along SoC.
    """
    reach, soc = _STDS * math.hypot(soc_std(estimate), shift_soc), min(max(circuit.soc, 0.0), 1.0)
    return not socs[0] - reach <= soc <= socs[1] + reach


@kernel
def is_far_narrower(estimate: Record, socs: tuple[float, float]) -> bool:
    std = math.sqrt(estimate.covariance[SOC, SOC])
    return std > WIDE_SOC and _NARROWER * (socs[1] - socs[0]) / _RANGE_STDS < std


@kernel
def relocate(circuit: Record, estimate: Record, socs: tuple[float, float], contradicted: bool) -> None:
    """Update the filter with the range `socs` as a direct measurement of SoC."""
    merge(estimate)
    x, p, soc_covariance = estimate.means[0], estimate.covariances[0], estimate.link
    error = (socs[0] + socs[1]) / 2.0 - circuit.soc - x[SOC]
    if contradicted:  # The filter was overconfident. If charge has moved, a wrong capacity may be the cause.
        p[SOC, SOC] += error**2
        p[SCALE, SCALE] += min(estimate.worked_soc, 1.0) * min(error**2, _MOST_CAPACITY_STD**2)
        p[HYSTERESIS, HYSTERESIS] = max(p[HYSTERESIS, HYSTERESIS], HYSTERESIS_STD**2)
        estimate.reopenings += 1
    total = p[SOC, SOC] + ((socs[1] - socs[0]) / _RANGE_STDS) ** 2 + 1e-6
    for k in range(STATES):
        soc_covariance[k] = p[k, SOC]
    for k in range(STATES):
        x[k] += soc_covariance[k] * error / total
        for column in range(STATES):
            p[k, column] -= soc_covariance[k] * soc_covariance[column] / total
    if p[SOC, SOC] > WIDE_SOC**2:
        split(estimate)
