"""A Gaussian-sum Kalman filter for one module's SoC and capacity: its states, prediction and correction.

The circuit counts the charge, and the filter estimates the circuit's errors:

    SOC, SCALE        the errors of SoC, and of 1 / soh
    SLOW, HYSTERESIS  the errors of the slowest pair's current, and of h; both are unknown at the start
    POLAR             the error of rc_scale
    BIAS, OHMIC       the error of the OCV curve, and the relative error of the drop over R0
    OFFSET            what the current sensor reads when nothing flows, in amperes

BIAS and OHMIC are Gauss-Markov processes. Without them, the filter would treat a model error that persists
for minutes as many independent pieces of evidence.

A single extended Kalman filter fails on a flat OCV curve: it settles at the nearest slope and becomes
overconfident there. Several filters therefore run side by side. `hypotheses` manages them, and `correction`
passes the readings to them.
"""

import math

import numpy as np

from ..models.cells.circuit import ocv_at
from ..models.compiled.kernel import Record, kernel

SOC, BIAS, SCALE, SLOW, HYSTERESIS, OHMIC, POLAR, OFFSET = range(8)
STATES = 8
HYPOTHESES = 13  # the largest number of filters for one module

# The fields that this file adds to `module.ESTIMATE`.
FIELDS = {
    # Sums since the last call of `propagate`.
    "pending_s": float,
    "charge": float,  # the discharge that was clearly more than the sensor's offset, in data-sheet capacities
    "throughput": float,  # the SoC moved in either direction
    "soc_per_a": float,  # the SoC that each ampere of the sensor's offset has miscounted
    "allowed_soc": float,  # the part of that miscount for which the caller has already corrected
    "doubt": float,  # the variance that gaps in time add to SoC
    # The mean and variance of OFFSET, which the modules of a pack have in common.
    "offset_a": float,
    "offset_variance": float,
    "ohmic_variance": float,  # the steady-state variance of OHMIC
    "covariance": (float, (STATES, STATES)),  # the covariance of the whole mixture of hypotheses
    "lasting_std": float,  # the further error of SoC that the model's systematic error causes (see `lasting`)
    "row": (float, STATES),  # work space
    "link": (float, STATES),  # more work space, unrelated to the DC link
    "alive": np.int64,  # the number of hypotheses in use
    "weights": (float, HYPOTHESES),
    "means": (float, (HYPOTHESES, STATES)),
    "covariances": (float, (HYPOTHESES, STATES, STATES)),
}

SOH_STD = 0.15  # the standard deviation of SoH before the first reading
RC_STD = 0.2  # the same for the factor on the slower pairs, beyond what R0 implies for them
BIAS_V = 0.007  # the steady-state standard deviation of BIAS
BIAS_SOC = 0.05  # BIAS decays by a factor of e over this change of SoC.
BIAS_S = 10_000.0  # It also decays with this time constant.
OHMIC_S = 200.0  # the time constant of OHMIC
HYSTERESIS_NOISE = 0.5  # the steady-state standard deviation of HYSTERESIS
# The variance that self-discharge and balancing resistors add to SoC each second. It amounts to one
# percentage point in three weeks.
SOC_DRIFT_PER_S = 5e-11
OFFSET_STD_C = 0.005  # the standard deviation of a current sensor's offset before it is estimated, in C
OFFSET_DRIFT_C2_PER_S = 1e-13  # The offset drifts by 0.01 % of 1 C in a day.
SCALE_DRIFT = 2e-6  # the variance added to SCALE for each capacity of throughput
POLAR_DRIFT = 0.004  # the same for POLAR
NARROWEST_SOC = 0.005  # The OCV's slope is taken over at least this much SoC on either side.
_OUTLIER_STDS = 3.0  # Beyond this many standard deviations, a reading's influence stops growing.


@kernel
def propagate(cell: Record, estimate: Record, ohmic_variance: float) -> None:
    """Advance each hypothesis over the time and the charge that have accumulated since the last call.

    When the RLS reduces `ohmic_variance`, the filter's own estimate of the error in R0 shrinks by as much.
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
            for column in range(row + 1):  # Keep p symmetric, which rounding would undo over days.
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
    return value if abs(value) > 1e-100 else 0.0  # Subnormal floats are slow.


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
    """Correct each hypothesis with a reading that lay `error_v` above the circuit's voltage.

    `ohmic_v` and `slow_v` are the modelled drops at that reading. SOC, SCALE and OFFSET get only the fraction
    `trust` of their optimal gain, as in a Schmidt filter.
    """
    row, cross_covariance = estimate.row, estimate.link
    row[BIAS], row[SCALE], row[OFFSET], row[HYSTERESIS] = 1.0, 0.0, 0.0, circuit.hysteresis_v
    row[SLOW] = -circuit.rc_ohm[cell.pairs - 1] if cell.pairs else 0.0
    row[OHMIC], row[POLAR] = -ohmic_v, -slow_v / circuit.rc_scale
    for n in range(estimate.alive):
        x, p = estimate.means[n], estimate.covariances[n]
        # The slope is the secant over the hypothesis's width. The curve's deviation from it counts as noise.
        width = max(math.sqrt(3.0 * p[SOC, SOC]), NARROWEST_SOC)
        below_v = ocv_at(cell, circuit, circuit.soc + x[SOC] - width)
        middle_v = ocv_at(cell, circuit, circuit.soc + x[SOC])
        above_v = ocv_at(cell, circuit, circuit.soc + x[SOC] + width)
        row[SOC] = (above_v - below_v) / (2.0 * width)
        total = variance + (above_v + below_v - 2.0 * middle_v) ** 2 / 18.0
        innovation_v = error_v - (middle_v - circuit.ocv_v)
        for k in range(STATES):
            cross_covariance[k] = 0.0
            for column in range(STATES):
                cross_covariance[k] += p[k, column] * row[column]
            total += row[k] * cross_covariance[k]
            innovation_v -= row[k] * x[k] if k != SOC else 0.0

        # The likelihood follows Huber's distribution, whose tails are heavier than the normal one's.
        error_stds = abs(innovation_v) / math.sqrt(total)
        bounded = min(error_stds, _OUTLIER_STDS)
        log_loss = min(bounded * (error_stds - bounded / 2.0), 200.0) + 0.5 * math.log(total)
        estimate.weights[n] *= math.exp(-trust * log_loss)
        gain = 1.0 / (total * max(error_stds / _OUTLIER_STDS, 1.0))
        for k in range(STATES):
            withheld = _withheld(k, trust)
            x[k] += (1.0 - withheld) * cross_covariance[k] * gain * innovation_v
            for column in range(STATES):
                p[k, column] -= (
                    (1.0 - withheld * _withheld(column, trust))
                    * cross_covariance[k]
                    * cross_covariance[column]
                    * gain
                )
        x[SOC] = min(max(circuit.soc + x[SOC], -0.05), 1.02) - circuit.soc


@kernel
def _withheld(state: int, trust: float) -> float:
    return 1.0 - trust if state == SOC or state == SCALE or state == OFFSET else 0.0  # noqa: SIM109


@kernel
def soc_variance_after(estimate: Record, charge: float) -> float:
    """Return the variance of SoC after a further discharge of `charge` data-sheet capacities.

    It includes the time and charge since the last `propagate`. It leaves out the lasting error, which similar
    modules have in common.
    """
    p, charge, soc_per_a = estimate.covariance, estimate.charge + charge, estimate.soc_per_a
    variance = p[SOC, SOC] + charge * (charge * p[SCALE, SCALE] - 2.0 * p[SOC, SCALE])
    variance += soc_per_a * (
        soc_per_a * p[OFFSET, OFFSET] + 2.0 * (p[SOC, OFFSET] - charge * p[SCALE, OFFSET])
    )
    return min(max(variance + SOC_DRIFT_PER_S * estimate.pending_s + estimate.doubt, 0.0), 0.25)


@kernel
def soc_std(estimate: Record) -> float:
    """Return the standard deviation of SoC, including the lasting error.

    It grows while there are no readings.
    """
    return math.sqrt(soc_variance_after(estimate, 0.0) + estimate.lasting_std**2)


@kernel
def soh_std(circuit: Record, estimate: Record) -> float:
    """Return the standard deviation of SoH.

    Capacity is found as a charge divided by a change of SoC, so it includes the SoC's lasting error.
    """
    return math.sqrt(estimate.covariance[SCALE, SCALE] + estimate.lasting_std**2) * circuit.soh**2
