"""Managing the set of Kalman filters that `soc` runs. Each filter is a hypothesis about a module's SoC.

The hypotheses start spread over the range of SoC, and each is weighted by how well it predicts the readings.
Hypotheses that predict badly are dropped, and hypotheses that agree are merged. On a sloping OCV curve, only
one is soon left. A single hypothesis that has grown wide is split again. The mixture is the weighted sum of
all hypotheses.
"""

import math

from ..models.compiled.kernel import Record, kernel
from .soc import (
    BIAS,
    BIAS_V,
    HYPOTHESES,
    HYSTERESIS,
    OFFSET,
    OFFSET_DRIFT_C2_PER_S,
    OHMIC,
    POLAR,
    SCALE,
    SLOW,
    SOC,
    STATES,
    clear_pending,
)

SCALE_RANGE = (0.05, 20.0)  # the bounds of the factors on resistance
WIDE_SOC = 0.02  # A larger standard deviation of SoC needs more than one hypothesis.
_NARROW_SOC = 0.01  # Below this standard deviation, the hypotheses are merged.
_LEAST_WEIGHT = 1e-6  # A hypothesis is dropped at this fraction of the best one's weight.
# They are also merged once their means' spread is under this fraction of the SoC's variance.
_AGREEMENT = 0.02
_LOWEST_SOH, _HIGHEST_SOH = 0.2, 1.5


@kernel
def spread(circuit: Record, estimate: Record, std: float, slow_std_a: float, hysteresis_std: float) -> None:
    """Restart the hypotheses about the circuit's SoC, with the standard deviation `std`.

    The estimate of capacity and its variance are kept.
    """
    middle = min(max(circuit.soc, 0.0), 1.0)
    low, high = max(middle - 3.5 * std, 0.0), min(middle + 3.5 * std, 1.0)
    estimate.alive = HYPOTHESES if std > WIDE_SOC else 1
    gap = (high - low) / (HYPOTHESES - 1)
    for n in range(estimate.alive):
        x, p = estimate.means[n], estimate.covariances[n]
        for row in range(STATES):
            x[row] = 0.0
            for column in range(STATES):
                p[row, column] = 0.0
        estimate.weights[n], p[SOC, SOC] = 1.0, std**2
        if estimate.alive > 1:
            x[SOC] = low + n * gap - circuit.soc
            estimate.weights[n], p[SOC, SOC] = math.exp(-0.5 * (x[SOC] / std) ** 2), (gap / 2.0) ** 2
        p[BIAS, BIAS] = BIAS_V**2
        p[SCALE, SCALE] = estimate.covariance[SCALE, SCALE]
        p[SLOW, SLOW] = slow_std_a**2
        p[HYSTERESIS, HYSTERESIS] = hysteresis_std**2
        p[OHMIC, OHMIC], p[POLAR, POLAR] = estimate.ohmic_variance, estimate.covariance[POLAR, POLAR]
        x[OFFSET], p[OFFSET, OFFSET] = estimate.offset_a, estimate.offset_variance
    clear_pending(estimate)
    _find_moments(estimate)


@kernel
def split(estimate: Record) -> None:
    """Split a single hypothesis into several along SoC, keeping the mixture's mean and covariance."""
    x, p, along = estimate.means[0], estimate.covariances[0], estimate.link
    for k in range(STATES):  # how each state moves with one standard deviation of SoC
        along[k] = p[k, SOC] / math.sqrt(p[SOC, SOC])
    total = between = 0.0
    for n in range(HYPOTHESES):
        estimate.weights[n] = math.exp(-0.5 * _place(n) ** 2 / 0.93)
        total += estimate.weights[n]
        between += estimate.weights[n] * _place(n) ** 2
    for n in range(HYPOTHESES - 1, -1, -1):  # Hypothesis 0 is the original, so it is overwritten last.
        estimate.weights[n] /= total
        for row in range(STATES):
            estimate.means[n, row] = x[row] + _place(n) * along[row]
            for column in range(STATES):
                estimate.covariances[n, row, column] = (
                    p[row, column] - between / total * along[row] * along[column]
                )
    estimate.alive = HYPOTHESES


@kernel
def merge(estimate: Record) -> None:
    """Merge all hypotheses into one that has the mixture's mean and covariance."""
    _find_moments(estimate)
    estimate.alive, estimate.weights[0] = 1, 1.0
    for row in range(STATES):
        estimate.means[0, row] = estimate.row[row]
        for column in range(STATES):
            estimate.covariances[0, row, column] = estimate.covariance[row, column]


@kernel
def _place(n: int) -> float:
    """Return the distance of hypothesis `n` from the mean after a split, in standard deviations."""
    return 0.55 * (n - (HYPOTHESES - 1) / 2.0)


@kernel
def adopt_offset(cell: Record, estimate: Record) -> None:
    """Set the OFFSET state to the pack's mean and variance, and move the correlated states with it.

    The modules of a pack have one current sensor in common and nothing else. This step therefore gives a
    module all that the other modules have learnt, just as one large filter for the whole pack would.
    """
    drift = OFFSET_DRIFT_C2_PER_S * cell.capacity_ah**2 * estimate.pending_s
    variance, mean_a, slope = estimate.covariance[OFFSET, OFFSET] + drift, 0.0, estimate.link
    for k in range(STATES):
        slope[k] = 1.0 if k == OFFSET else estimate.covariance[k, OFFSET] / variance
    for n in range(estimate.alive):
        mean_a += estimate.weights[n] * estimate.means[n, OFFSET]
    shrink = math.sqrt(estimate.offset_variance / variance) - 1.0
    for n in range(estimate.alive):
        x, p = estimate.means[n], estimate.covariances[n]
        p[OFFSET, OFFSET] += drift
        moved_a = estimate.offset_a - mean_a + shrink * (x[OFFSET] - mean_a)
        # OFFSET is the last state, so its row and column are read before they change.
        for row in range(STATES):
            x[row] += slope[row] * moved_a
            for column in range(STATES):
                p[row, column] += shrink * slope[row] * p[OFFSET, column]
        for row in range(STATES):
            for column in range(STATES):
                p[row, column] += shrink * slope[column] * p[row, OFFSET]


@kernel
def conclude(cell: Record, circuit: Record, estimate: Record) -> float:
    """Apply the mixture's mean to the circuit, and update its covariance. Returns the BIAS state."""
    within = _find_moments(estimate)
    mean, covariance = estimate.row, estimate.covariance
    agree = within > (1.0 - _AGREEMENT) * covariance[SOC, SOC] or covariance[SOC, SOC] < _NARROW_SOC**2
    if estimate.alive > 1 and agree:
        merge(estimate)

    # Any part of a correction that these bounds cut off stays in the hypotheses.
    scale = min(max(1.0 / circuit.soh + mean[SCALE], 1.0 / _HIGHEST_SOH), 1.0 / _LOWEST_SOH)
    hysteresis = min(max(circuit.hysteresis + mean[HYSTERESIS], -1.0), 1.0)
    rc_scale = min(max(circuit.rc_scale + mean[POLAR], SCALE_RANGE[0]), SCALE_RANGE[1])
    for n in range(estimate.alive):
        x = estimate.means[n]
        x[POLAR] -= rc_scale - circuit.rc_scale
        x[SOC] -= mean[SOC]
        x[SLOW] -= mean[SLOW]
        x[SCALE] -= scale - 1.0 / circuit.soh
        x[HYSTERESIS] -= hysteresis - circuit.hysteresis
    circuit.soc += mean[SOC]
    circuit.rc_scale = rc_scale
    circuit.soh, circuit.hysteresis = 1.0 / scale, hysteresis
    if cell.pairs:
        circuit.rc_a[cell.pairs - 1] += mean[SLOW]
    estimate.offset_a, estimate.offset_variance = mean[OFFSET], covariance[OFFSET, OFFSET]
    return mean[BIAS]


@kernel
def _find_moments(estimate: Record) -> float:
    """Write the mixture's mean to `estimate.row`, and its covariance to `estimate.covariance`.

    Returns the weighted mean of the hypotheses' own variances of SoC.
    """
    _prune(estimate)
    mean, covariance = estimate.row, estimate.covariance
    for row in range(STATES):
        mean[row] = 0.0
        for n in range(estimate.alive):
            mean[row] += estimate.weights[n] * estimate.means[n, row]
    within = 0.0
    for n in range(estimate.alive):
        weight, x, p = estimate.weights[n], estimate.means[n], estimate.covariances[n]
        within += weight * p[SOC, SOC]
        for row in range(STATES):
            for column in range(STATES):
                part = weight * (p[row, column] + (x[row] - mean[row]) * (x[column] - mean[column]))
                covariance[row, column] = part + (covariance[row, column] if n else 0.0)
    return within


@kernel
def _prune(estimate: Record) -> None:
    """Drop the hypotheses whose weight is negligible, and scale the other weights to sum to 1."""
    best = total = 0.0
    for n in range(estimate.alive):
        best = max(best, estimate.weights[n])
    kept = 0
    for n in range(estimate.alive):
        if estimate.weights[n] >= _LEAST_WEIGHT * best:
            total += estimate.weights[n]
            if kept != n:
                estimate.weights[kept] = estimate.weights[n]
                for row in range(STATES):
                    estimate.means[kept, row] = estimate.means[n, row]
                    for column in range(STATES):
                        estimate.covariances[kept, row, column] = estimate.covariances[n, row, column]
            kept += 1
    estimate.alive = kept
    for n in range(kept):
        estimate.weights[n] /= total
