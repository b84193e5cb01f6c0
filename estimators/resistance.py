"""Estimating a module's R0 by recursive least squares (RLS).

The RLS fits the change in voltage since an earlier reading, which is called the anchor. Errors of SoC and
sensor offsets cancel in that difference.
"""

import math

import numpy as np

from ..models.cells.circuit import evaluate
from ..models.compiled.kernel import Record, kernel
from .hypotheses import SCALE_RANGE
from .rls import EXCITATION_C, rls_update

# The fields that this file adds to `module.ESTIMATE`.
FIELDS = {
    "rls_covariance": (float, 3),
    "rls_samples": np.int64,
    "slow_scale": float,  # the second parameter, whose only job is to keep the slower pairs from biasing R0
    # The anchor's age, voltage and uncertainty, the data sheet's drops at that time, and the change of the
    # OCV since then.
    "anchor_s": float,
    "anchor_v": float,
    "anchor_doubt_v": float,
    "anchor_ohmic_v": float,
    "anchor_slow_v": float,
    "ocv_change_v": float,
}

R0_STD = 0.5  # the standard deviation of the factor on R0 before the first reading
FIRST_SAMPLES = 50  # During this many samples, the slower pairs follow the changes in R0.
_RC_PER_R0 = 0.4  # They follow by this fraction, because age and cold raise all resistances.
_OHMIC_STD = 0.06  # the relative error of R0 that remains however long the RLS runs
_SENSOR_V = 0.0015  # the standard deviation of a cell voltage reading
_MOST_DOUBT = 0.2  # The current must be known to this fraction of its change, or R0 would be biased low.
_ANCHOR_S = 120.0  # the greatest age of an anchor


@kernel
def ohmic_variance(circuit: Record, estimate: Record) -> float:
    """Return the variance of R0's relative error."""
    return estimate.rls_covariance[0] / max(circuit.r0_scale, 0.5) ** 2 + _OHMIC_STD**2


@kernel
def sheet_slow_v(circuit: Record) -> float:
    """Return the drop over the slower pairs that the data sheet's resistances would give."""
    return (circuit.polarisation_v - circuit.quick_v) / circuit.rc_scale


@kernel
def identify_r0(
    cell: Record,
    circuit: Record,
    estimate: Record,
    voltage_v: float,
    doubt_v: float,
    ohmic_v: float,
    slow_v: float,
) -> None:
    """Fit Δv = ΔOCV - r0_scale Δ(ohmic drop) - slow_scale Δ(slow drop), with the data sheet's drops.

    `ohmic_v` and `slow_v` are the drops at the circuit's present estimates. `doubt_v` is the possible error
    of `ohmic_v` that comes from an uncertain current.
    """
    per_scale = 1.0 / circuit.r0_scale
    ohmic_v, doubt_v, slow_v = ohmic_v * per_scale, doubt_v * per_scale, slow_v / circuit.rc_scale
    if estimate.anchor_s <= _ANCHOR_S:
        first, second = ohmic_v - estimate.anchor_ohmic_v, slow_v - estimate.anchor_slow_v
        both_v = math.sqrt(doubt_v**2 + estimate.anchor_doubt_v**2)  # hypot is several times slower
        excited = abs(first) + abs(second) >= circuit.r0_ohm * per_scale * EXCITATION_C * cell.capacity_ah
        if excited and both_v <= _MOST_DOUBT * (abs(first) + abs(second)):
            _take_sample(cell, circuit, estimate, voltage_v, both_v, first, second)
        # Keep the anchor, since this reading is not much better.
        elif doubt_v >= 0.5 * estimate.anchor_doubt_v:
            return
    estimate.anchor_s = estimate.ocv_change_v = 0.0
    estimate.anchor_v, estimate.anchor_doubt_v = voltage_v, doubt_v
    estimate.anchor_ohmic_v, estimate.anchor_slow_v = ohmic_v, slow_v


@kernel
def _take_sample(
    cell: Record,
    circuit: Record,
    estimate: Record,
    voltage_v: float,
    doubt_v: float,
    first: float,
    second: float,
) -> None:
    """Update both factors. `first` and `second` are the changes of the ohmic drop and of the slow drop."""
    drop_v = estimate.anchor_v + estimate.ocv_change_v - voltage_v
    error_v = drop_v - circuit.r0_scale * first - estimate.slow_scale * second
    variance = 2.0 * _SENSOR_V**2 + (0.02 * first) ** 2 + (0.3 * estimate.ocv_change_v) ** 2
    variance += (circuit.r0_scale * doubt_v) ** 2
    r0, slow = rls_update(estimate.rls_covariance, first, second, error_v, variance, R0_STD**2)
    circuit.r0_scale = _in_range(circuit.r0_scale + r0)
    estimate.slow_scale = _in_range(estimate.slow_scale + slow)
    if estimate.rls_samples < FIRST_SAMPLES:
        circuit.rc_scale = _in_range(circuit.rc_scale + _RC_PER_R0 * r0)
    estimate.rls_samples += 1
    evaluate(cell, circuit)


@kernel
def _in_range(scale: float) -> float:
    return min(max(scale, SCALE_RANGE[0]), SCALE_RANGE[1])
