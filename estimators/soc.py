"""A Gaussian-sum Kalman filter for one module's SoC and capacity: its states, and its two steps.

The circuit counts the charge, and the filter estimates what is wrong with the circuit:

    SOC, SCALE        the errors of SoC, and of 1 / soh
    SLOW, HYSTERESIS  the errors of the slowest pair's current, and of h; both are unknown at the start
    POLAR             the error of rc_scale
    BIAS, OHMIC       the error of the OCV curve, and the relative error of the drop over R0
    OFFSET            what the current sensor reads when nothing flows, in amperes

BIAS and OHMIC are Gauss-Markov processes. Without them the filter would take minutes of one and the same
error for minutes of evidence.

One extended Kalman filter cannot work on a flat OCV curve: it settles at the nearest slope, and is sure of
itself there. So there is a row of them, which `hypotheses` keeps. `correction` feeds them their readings.
"""

import math

import numpy as np

from ..models.cells.circuit import ocv_at
from ..models.compiled.kernel import Record, kernel

SOC, BIAS, SCALE, SLOW, HYSTERESIS, OHMIC, POLAR, OFFSET = range(8)
STATES = 8
HYPOTHESES = 13

# The filter's part of `module.ESTIMATE`.
FIELDS = {
    # Since the last `propagate`.
    "pending_s": float,
    "charge": float,  # that which surely moved, in data-sheet capacities
    "throughput": float,
    "soc_per_a": float,  # the SoC that each ampere of the sensor's offset has miscounted,
    "allowed_soc": float,  # and what the caller has allowed for that already
    "doubt": float,  # variance to add to SoC
    # What is known of OFFSET. The modules of a pack share it.
    "offset_a": float,
    "offset_variance": float,
    "ohmic_variance": float,  # what OHMIC tends to
    "covariance": (float, (STATES, STATES)),  # of the whole mixture
    "lasting_std": float,  # the error of SoC, beyond that, which the OCV curve's own error has left
    "row": (float, STATES),  # scratch
    "link": (float, STATES),
    "alive": np.int64,
    "weights": (float, HYPOTHESES),
    "means": (float, (HYPOTHESES, STATES)),
    "covariances": (float, (HYPOTHESES, STATES, STATES)),
}

SOH_STD = 0.15  # before the first reading
RC_STD = 0.2  # the same for the slower pairs, beyond what R0 says of them
BIAS_V = 0.007
BIAS_SOC = 0.05  # the bias is renewed over this much charge,
BIAS_S = 10_000.0  # or this long a time
OHMIC_S = 200.0
HYSTERESIS_NOISE = 0.5  # the standard deviation that its error tends to
SOC_DRIFT_PER_S = 5e-11  # variance from self-discharge and balancing resistors: a point in three weeks
OFFSET_STD_C = 0.005  # of a sensor that is not known yet
OFFSET_DRIFT_C2_PER_S = 1e-13  # an offset wanders by 0.01 % of 1 C in a day
SCALE_DRIFT = 2e-6  # variances for each capacity of throughput
POLAR_DRIFT = 0.004
NARROWEST_SOC = 0.005  # the OCV's slope is taken over at least this, either way
_OUTLIER_STDS = 3.0  # beyond this, a reading's pull stops growing


@kernel
def propagate(cell: Record, estimate: Record, ohmic_variance: float) -> None:
    """Carry each hypothesis over the time and charge that are pending.

    As RLS shrinks `ohmic_variance`, the error in R0 that the filter has found fades by as much.
    """
    seconds, charge, throughput = estimate.pending_s, estimate.charge, estimate.throughput
    soc_per_a, fade, noise = estimate.soc_per_a, estimate.row, estimate.link
    fade[SOC], noise[SOC] = 1.0, SOC_DRIFT_PER_S * seconds + estimate.doubt
    fade[SCALE], noise[SCALE] = 1.0, SCALE_DRIFT * throughput
    fade[BIAS] = math.exp(-abs(charge) / BIAS_SOC - seconds / BIAS_S)
    noise[BIAS] = BIAS_V**2 * (1.0 - fade[BIAS] ** 2)
    fade[SLOW], noise[SLOW] = math.exp(-seconds / cell.tau_s[cell.pairs - 1]) if cell.pairs else 0.0, 0.0
    fade[HYSTERESIS] = math.exp(-throughput / cell.hysteresis_soc)
    noise[HYSTERESIS] = HYSTERESIS_NOISE**2 * (1.0 - fade[HYSTERESIS] ** 2)
    fade[OHMIC] = math.exp(-seconds / OHMIC_S) * min(ohmic_variance / estimate.ohmic_variance, 1.0)
    noise[OHMIC] = ohmic_variance - estimate.ohmic_variance * fade[OHMIC] ** 2
    estimate.ohmic_variance = ohmic_variance
    fade[POLAR], noise[POLAR] = 1.0, POLAR_DRIFT * throughput
    fade[OFFSET], noise[OFFSET] = 1.0, 0.0  # `hypotheses.adopt_offset` has added its drift

    for n in range(estimate.alive):
        x, p = estimate.means[n], estimate.covariances[n]
        x[SOC] += soc_per_a * x[OFFSET] - estimate.allowed_soc - charge * x[SCALE]
        for k in range(STATES):
            p[SOC, k] += soc_per_a * p[OFFSET, k] - charge * p[SCALE, k]
        for k in range(STATES):
            p[k, SOC] += soc_per_a * p[k, OFFSET] - charge * p[k, SCALE]
        for row in range(STATES):
            x[row] = _flushed(x[row] * fade[row])
            for column in range(row + 1):  # rounding would let the two triangles drift apart over days
                both = (p[row, column] + p[column, row]) / 2.0
                p[row, column] = p[column, row] = _flushed(both * (fade[row] * fade[column]))
            p[row, row] += noise[row]
    clear_pending(estimate)


@kernel
def clear_pending(estimate: Record) -> None:
    estimate.pending_s = estimate.charge = estimate.throughput = estimate.doubt = 0.0
    estimate.soc_per_a = estimate.allowed_soc = 0.0


@kernel
def _flushed(value: float) -> float:
    return value if abs(value) > 1e-100 else 0.0  # subnormals are slow


@kernel
def correct(
    cell: Record,
    circuit: Record,
    estimate: Record,
    error_v: float,
    variance: float,
    ohmic_v: float,
    slow_v: float,
    trust: float,
) -> None:
    """Take in a voltage that lay `error_v` above the circuit's, with these drops over its resistances.

    SOC, SCALE and OFFSET get only the share `trust` of their optimal gain, as in a Schmidt filter.
    """
    row, link = estimate.row, estimate.link
    row[BIAS], row[SCALE], row[OFFSET], row[HYSTERESIS] = 1.0, 0.0, 0.0, circuit.hysteresis_v
    row[SLOW] = -circuit.rc_ohm[cell.pairs - 1] if cell.pairs else 0.0
    row[OHMIC], row[POLAR] = -ohmic_v, -slow_v / circuit.rc_scale
    for n in range(estimate.alive):
        x, p = estimate.means[n], estimate.covariances[n]
        # The secant over the hypothesis's own width; how far the curve bends away from it counts as noise.
        width = max(math.sqrt(3.0 * p[SOC, SOC]), NARROWEST_SOC)
        below_v = ocv_at(cell, circuit, circuit.soc + x[SOC] - width)
        middle_v = ocv_at(cell, circuit, circuit.soc + x[SOC])
        above_v = ocv_at(cell, circuit, circuit.soc + x[SOC] + width)
        row[SOC] = (above_v - below_v) / (2.0 * width)
        total = variance + (above_v + below_v - 2.0 * middle_v) ** 2 / 18.0
        innovation_v = error_v - (middle_v - circuit.ocv_v)
        for k in range(STATES):
            link[k] = 0.0
            for column in range(STATES):
                link[k] += p[k, column] * row[column]
            total += row[k] * link[k]
            innovation_v -= row[k] * x[k] if k != SOC else 0.0

        # Huber's distribution, in place of the normal one.
        surprise = abs(innovation_v) / math.sqrt(total)
        bounded = min(surprise, _OUTLIER_STDS)
        unlikely = min(bounded * (surprise - bounded / 2.0), 200.0) + 0.5 * math.log(total)
        estimate.weights[n] *= math.exp(-trust * unlikely)
        gain = 1.0 / (total * max(surprise / _OUTLIER_STDS, 1.0))
        for k in range(STATES):
            withheld = _withheld(k, trust)
            x[k] += (1.0 - withheld) * link[k] * gain * innovation_v
            for column in range(STATES):
                p[k, column] -= (1.0 - withheld * _withheld(column, trust)) * link[k] * link[column] * gain
        x[SOC] = min(max(circuit.soc + x[SOC], -0.05), 1.02) - circuit.soc


@kernel
def _withheld(state: int, trust: float) -> float:
    return 1.0 - trust if state == SOC or state == SCALE or state == OFFSET else 0.0  # noqa: SIM109


@kernel
def soc_variance_after(estimate: Record, charge: float) -> float:
    """After what is pending, and a further discharge of this many data-sheet capacities. It leaves out the
    lasting error, which like modules have in common."""
    p, charge, soc_per_a = estimate.covariance, estimate.charge + charge, estimate.soc_per_a
    variance = p[SOC, SOC] + charge * (charge * p[SCALE, SCALE] - 2.0 * p[SOC, SCALE])
    variance += soc_per_a * (
        soc_per_a * p[OFFSET, OFFSET] + 2.0 * (p[SOC, OFFSET] - charge * p[SCALE, OFFSET])
    )
    return min(max(variance + SOC_DRIFT_PER_S * estimate.pending_s + estimate.doubt, 0.0), 0.25)


@kernel
def soc_std(estimate: Record) -> float:
    """Of the whole error. It grows while there are no readings."""
    return math.sqrt(soc_variance_after(estimate, 0.0) + estimate.lasting_std**2)


@kernel
def soh_std(circuit: Record, estimate: Record) -> float:
    """A capacity is a charge over a change of SoC, so it has the SoC's lasting error too."""
    return math.sqrt(estimate.covariance[SCALE, SCALE] + estimate.lasting_std**2) * circuit.soh**2
