"""A module's R0, by RLS on the change since an earlier reading, in which errors of SoC and offsets cancel."""

import math

import numpy as np

from ..models.cells.circuit import evaluate
from ..models.compiled.kernel import Record, kernel
from .hypotheses import SCALE_RANGE
from .rls import rls_update

# Its part of `module.ESTIMATE`.
FIELDS = {
    "rls_covariance": (float, 3),
    "rls_samples": np.int64,
    "slow_scale": float,  # the second parameter, which only keeps the slower pairs out of the first
    # The earlier reading, the data sheet's drops at that time, and what the OCV has done since.
    "anchor_s": float,
    "anchor_v": float,
    "anchor_doubt_v": float,
    "anchor_ohmic_v": float,
    "anchor_slow_v": float,
    "ocv_change_v": float,
}

R0_STD = 0.5  # before the first reading
FIRST_SAMPLES = 50
_RC_PER_R0 = 0.4  # age and cold raise all resistances, so the pairs follow what the first samples find
_OHMIC_STD = 0.06  # what stays of R0's relative error, however long RLS runs
_SENSOR_V = 0.0015
_EXCITATION_C = 0.1  # the change of current, in C, that makes a sample
_MOST_DOUBT = 0.2  # of that change: a less certain current would bias R0 downward
_ANCHOR_S = 120.0


@kernel
def ohmic_variance(circuit: Record, estimate: Record) -> float:
    """Of R0's relative error."""
    return estimate.rls_covariance[0] / max(circuit.r0_scale, 0.5) ** 2 + _OHMIC_STD**2


@kernel
def sheet_slow_v(circuit: Record) -> float:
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

    The arguments have the circuit's own drops, and how far the ohmic one may be off for an unsure current.
    """
    per_scale = 1.0 / circuit.r0_scale
    ohmic_v, doubt_v, slow_v = ohmic_v * per_scale, doubt_v * per_scale, slow_v / circuit.rc_scale
    if estimate.anchor_s <= _ANCHOR_S:
        first, second = ohmic_v - estimate.anchor_ohmic_v, slow_v - estimate.anchor_slow_v
        both_v = math.sqrt(doubt_v**2 + estimate.anchor_doubt_v**2)  # hypot is several times slower
        excited = abs(first) + abs(second) >= circuit.r0_ohm * per_scale * _EXCITATION_C * cell.capacity_ah
        if excited and both_v <= _MOST_DOUBT * (abs(first) + abs(second)):
            _take_sample(cell, circuit, estimate, voltage_v, both_v, first, second)
        elif doubt_v >= 0.5 * estimate.anchor_doubt_v:  # the earlier reading is as good an anchor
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
