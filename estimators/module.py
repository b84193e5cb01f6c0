"""Everything that is estimated about one module, from its current, voltage and temperature.

The estimate is a `CIRCUIT`, run with the same kernels as a real one, and an `ESTIMATE` beside it.
Voltages are those of the module's mean cell. Three things learn from each voltage reading:

- RLS finds the factor on R0, from the change since an earlier reading. SoC errors and sensor offsets
  cancel in that difference.
- The Kalman filter of `soc` finds SoC, capacity and the factor on the slower RC pairs.
- A fast filter holds what both leave unexplained, so that the next period's prediction is right.
"""

import math

import numpy as np

from ..models.circuit import advance, evaluate, ocv_at, warm
from ..models.kernel import Record, Records, kernel, record_type
from .rls import rls_update
from .soc import FIELDS, POLAR, SCALE, SCALE_RANGE, SOC, conclude, correct, propagate, soc_std, spread

ESTIMATE = record_type(
    started=np.bool_,  # SoC has been found from a voltage
    bias_v=float,
    residual_v=float,
    below_v=float,  # how far the mean cell may be below its estimate,
    above_v=float,  # and above
    unread_s=float,  # since the last voltage reading
    temperature_variance=float,
    ambient_c=float,
    low_gap_v=float,  # from the mean cell down to the lowest
    high_gap_v=float,
    # RLS, and the earlier reading that it compares with.
    rls_covariance=(float, 3),
    rls_samples=np.int64,
    slow_scale=float,  # its second parameter, which only keeps the slower pairs out of the first
    anchor_s=float,
    anchor_v=float,
    anchor_ohmic_v=float,
    anchor_slow_v=float,
    ocv_change_v=float,
    # The start of the Kalman filter.
    prior_std=float,  # of the circuit's SoC
    history_std_a=float,  # of the current before it
    age_s=float,
    # The window of readings that it takes in next.
    first_window=float,  # as a share of the others, so that the modules do not all fall due together
    due_s=float,
    window_s=float,
    readings=float,
    sum_error_v=float,
    sum_ohmic_v=float,
    sum_slow_v=float,
    contradicted_s=float,  # for how long the readings have been beyond all that the filter can explain
    **FIELDS,
)

# What is known before the first reading.
_UNKNOWN_SOC_STD = 10.0
_SOH_STD = 0.15
_R0_STD = 0.5
_RC_STD = 0.2  # beyond what R0 says of them:
_RC_PER_R0 = 0.4  # age and cold raise all resistances, so the pairs follow
_FIRST_SAMPLES = 50  # what these samples of RLS find
_HISTORY_C = 0.2  # the standard deviation of the current before the start, as the slowest pair saw it,
_QUICKER = 2.0  # and how many times that the others saw
_UNREAD_SOC, _UNREAD_R0 = 0.03, 0.25  # how far a module may be from its pack's mean, and from its data sheet
_FRESH_START_SOC = 0.03  # a larger doubt starts the filter afresh

# The error of a reading against the circuit, beyond the filter's own states.
_WINDOW_S = 2.0
_REST_NOISE_V = 0.004
_OHMIC_NOISE = 0.15  # and shares of the drop over R0,
_SLOW_NOISE = 0.4  # and over the slower pairs
_CORRELATION_S = 100.0  # readings closer together than this repeat each other's error
_OHMIC_STD = 0.06  # what stays of R0's relative error, however long RLS runs

# A reading contradicts the filter if it is off by this much, beyond the drops over the cell's resistances.
# After a while the filter starts again from a wide spread, since on a flat curve it would never get there.
_CONTRADICTION_V, _CONTRADICTION_S, _REOPENED_SOC = 0.04, 6.0, 0.15

_RESIDUAL_S = 0.5
_SENSOR_V = 0.0015
_NOISE_V = 0.008  # the most that a poor sensor's noise gives
_EXCITATION_C = 0.1  # the change of current, in C, that makes a sample for RLS
_ANCHOR_S = 120.0

_THERMOMETER_C = 0.3
_TEMPERATURE_DRIFT = 0.002  # K² per second
_UNKNOWN_TEMPERATURE_C = 15.0


def new_estimates(count: int) -> Records:
    estimates = np.zeros(count, ESTIMATE)
    for state, variance in ((SOC, 1 / 12), (SCALE, _SOH_STD**2), (POLAR, _RC_STD**2)):
        estimates["covariance"][:, state, state] = variance
    estimates["prior_std"] = _UNKNOWN_SOC_STD
    estimates["first_window"] = 1.0 - np.arange(count) / count
    estimates["rls_covariance"] = (_R0_STD**2, 0.0, _R0_STD**2)
    estimates["slow_scale"] = 1.0
    estimates["unread_s"] = estimates["anchor_s"] = math.inf
    estimates["temperature_variance"] = _UNKNOWN_TEMPERATURE_C**2
    estimates["ambient_c"] = 25.0
    return estimates


@kernel
def cell_voltage(circuit: Record, estimate: Record, current_a: float) -> float:
    """The best guess at the mean cell's terminal voltage, now."""
    return circuit.emf_v - circuit.r0_ohm * current_a + estimate.bias_v + estimate.residual_v


@kernel
def predict(cell: Record, circuit: Record, estimate: Record, current_a: float) -> None:
    """Carry a current for the cell's step."""
    heat_w = current_a * (circuit.ocv_v - circuit.emf_v + circuit.r0_ohm * current_a)
    before_v, before_soc = circuit.emf_v + circuit.polarisation_v, circuit.soc
    advance(cell, circuit, current_a)
    warm(cell, circuit, heat_w, estimate.ambient_c, 1.0)
    evaluate(cell, circuit)
    estimate.ocv_change_v += circuit.emf_v + circuit.polarisation_v - before_v
    estimate.charge += (before_soc - circuit.soc) * circuit.soh
    estimate.throughput += abs(before_soc - circuit.soc)
    estimate.age_s += cell.step_s
    estimate.pending_s += cell.step_s
    estimate.window_s += cell.step_s
    estimate.unread_s += cell.step_s
    estimate.anchor_s += cell.step_s
    if estimate.temperature_variance < _UNKNOWN_TEMPERATURE_C**2:
        estimate.temperature_variance += _TEMPERATURE_DRIFT * cell.step_s


@kernel
def observe_temperature(circuit: Record, estimate: Record, temperature_c: float) -> None:
    gain = estimate.temperature_variance / (estimate.temperature_variance + _THERMOMETER_C**2)
    if estimate.temperature_variance >= _UNKNOWN_TEMPERATURE_C**2:
        estimate.ambient_c = temperature_c
    circuit.temperature_c += gain * (temperature_c - circuit.temperature_c)
    estimate.temperature_variance *= 1.0 - gain


@kernel
def observe_voltage(
    cell: Record, circuit: Record, estimate: Record, current_a: float, voltage_v: float
) -> None:
    """Take in the mean cell's voltage, read while it carried `current_a`."""
    if estimate.doubt > 0.0:  # time has passed unseen
        estimate.anchor_s = math.inf
        if estimate.started and estimate.doubt > _FRESH_START_SOC**2:
            estimate.started, estimate.prior_std = False, soc_std(estimate)
    first = not estimate.started
    if first:
        _start(cell, circuit, estimate, current_a)
    _identify(cell, circuit, estimate, current_a, voltage_v)
    estimate.readings += 1.0
    estimate.sum_error_v += voltage_v - (circuit.emf_v - circuit.r0_ohm * current_a)
    estimate.sum_ohmic_v += circuit.r0_ohm * current_a + circuit.quick_v
    estimate.sum_slow_v += circuit.polarisation_v - circuit.quick_v
    if estimate.window_s >= estimate.due_s:
        _filter(cell, circuit, estimate)
        estimate.due_s = _WINDOW_S * (estimate.first_window if first else 1.0) - 1e-6
    gain = 1.0 / (1.0 + _RESIDUAL_S / max(estimate.unread_s, 1e-6))
    estimate.residual_v += gain * (voltage_v - cell_voltage(circuit, estimate, current_a))
    missed_v = voltage_v - cell_voltage(circuit, estimate, current_a)
    estimate.below_v, estimate.above_v = max(-missed_v - _NOISE_V, 0.0), max(missed_v - _NOISE_V, 0.0)
    estimate.unread_s = 0.0


@kernel
def doubt_unread(cell: Record, circuit: Record, estimate: Record, pack_a: float) -> None:
    """A module that has never been read is only known to be like the others of its pack."""
    ohmic_v = _UNREAD_R0 * circuit.r0_ohm * pack_a
    estimate.below_v = circuit.ocv_v - ocv_at(cell, circuit, circuit.soc - _UNREAD_SOC) + max(ohmic_v, 0.0)
    estimate.above_v = ocv_at(cell, circuit, circuit.soc + _UNREAD_SOC) - circuit.ocv_v - min(ohmic_v, 0.0)


@kernel
def cell_gaps_v(estimate: Record) -> tuple[float, float]:
    """How far the lowest cell may be below the mean cell's estimate, and the highest above it."""
    return estimate.low_gap_v + estimate.below_v, estimate.high_gap_v + estimate.above_v


@kernel
def _start(cell: Record, circuit: Record, estimate: Record, current_a: float) -> None:
    """What the cell did before is unknown, though the present current hints at it."""
    for k in range(cell.pairs):
        circuit.rc_a[k] = current_a / (1.0 + cell.tau_s[k] / 10.0)
    evaluate(cell, circuit)
    estimate.history_std_a = math.hypot(_HISTORY_C * cell.capacity_ah, 0.3 * current_a)
    estimate.ohmic_variance = _ohmic_variance(circuit, estimate)
    spread(circuit, estimate, estimate.prior_std, estimate.history_std_a)
    estimate.prior_std = _UNKNOWN_SOC_STD
    estimate.age_s = 0.0
    _empty_window(estimate)
    estimate.unread_s = estimate.anchor_s = estimate.window_s = math.inf  # this reading counts in full
    estimate.started = True


@kernel
def _filter(cell: Record, circuit: Record, estimate: Record) -> None:
    """Run the Kalman filter on the window's means."""
    ohmic_v, slow_v = estimate.sum_ohmic_v / estimate.readings, estimate.sum_slow_v / estimate.readings
    variance = _REST_NOISE_V**2 + (_OHMIC_NOISE * ohmic_v) ** 2 + (_SLOW_NOISE * slow_v) ** 2
    variance *= max(_CORRELATION_S / estimate.window_s, 1.0)
    for k in range(cell.pairs - 1):  # their unknown start; that of the slowest pair is a state
        if estimate.age_s < 10.0 * cell.tau_s[k]:
            left_a = _QUICKER * estimate.history_std_a * math.exp(-estimate.age_s / cell.tau_s[k])
            variance += (circuit.rc_ohm[k] * left_a) ** 2 * max(2.0 * cell.tau_s[k] / estimate.window_s, 1.0)

    propagate(cell, estimate, _ohmic_variance(circuit, estimate))
    reopened = _reopen_if_contradicted(circuit, estimate, abs(ohmic_v) + abs(slow_v))
    if reopened:  # this reading counts in full
        variance /= max(_CORRELATION_S / estimate.window_s, 1.0)
    # A first reading goes in by parts, so that each hypothesis is judged again where the last part took it.
    parts, error_v = (
        3 if reopened or math.isinf(estimate.window_s) else 1,
        estimate.sum_error_v / estimate.readings,
    )
    for _ in range(parts):
        correct(cell, circuit, estimate, error_v, parts * variance, ohmic_v, slow_v)

    # Neither RLS nor the predicted voltage may take the correction for a change in the cell.
    before_v, before_ohm = circuit.emf_v + estimate.bias_v, circuit.r0_ohm
    estimate.anchor_slow_v -= _sheet_slow_v(circuit)
    estimate.bias_v = conclude(cell, circuit, estimate)
    evaluate(cell, circuit)
    estimate.anchor_slow_v += _sheet_slow_v(circuit)
    estimate.anchor_ohmic_v *= circuit.r0_ohm / before_ohm
    estimate.residual_v += before_v - circuit.emf_v - estimate.bias_v
    estimate.window_s = 0.0
    _empty_window(estimate)


@kernel
def _reopen_if_contradicted(circuit: Record, estimate: Record, drops_v: float) -> bool:
    off_v = abs(estimate.sum_error_v / estimate.readings) - 2.0 * circuit.hysteresis_v
    unexplained = off_v > _CONTRADICTION_V + 0.5 * drops_v + 3.0 * circuit.slope_v * soc_std(estimate)
    unexplained &= math.isfinite(estimate.window_s)  # a first reading is what opens the filter
    estimate.contradicted_s = estimate.contradicted_s + estimate.window_s if unexplained else 0.0
    if estimate.contradicted_s < _CONTRADICTION_S:
        return False
    estimate.contradicted_s = 0.0
    spread(circuit, estimate, _REOPENED_SOC, estimate.history_std_a)
    return True


@kernel
def _empty_window(estimate: Record) -> None:
    estimate.readings = estimate.sum_error_v = estimate.sum_ohmic_v = estimate.sum_slow_v = 0.0


@kernel
def _ohmic_variance(circuit: Record, estimate: Record) -> float:
    return estimate.rls_covariance[0] / max(circuit.r0_scale, 0.5) ** 2 + _OHMIC_STD**2


@kernel
def _sheet_slow_v(circuit: Record) -> float:
    return (circuit.polarisation_v - circuit.quick_v) / circuit.rc_scale


@kernel
def _identify(cell: Record, circuit: Record, estimate: Record, current_a: float, voltage_v: float) -> None:
    """Fit Δv = ΔOCV - r0_scale Δ(ohmic drop) - slow_scale Δ(slow drop), with the data sheet's drops."""
    per_scale = 1.0 / circuit.r0_scale
    ohmic_v, slow_v = (circuit.r0_ohm * current_a + circuit.quick_v) * per_scale, _sheet_slow_v(circuit)
    if estimate.anchor_s <= _ANCHOR_S:
        first, second = ohmic_v - estimate.anchor_ohmic_v, slow_v - estimate.anchor_slow_v
        if abs(first) + abs(second) < circuit.r0_ohm * per_scale * _EXCITATION_C * cell.capacity_ah:
            return
        drop_v = estimate.anchor_v + estimate.ocv_change_v - voltage_v
        error_v = drop_v - circuit.r0_scale * first - estimate.slow_scale * second
        variance = 2.0 * _SENSOR_V**2 + (0.02 * first) ** 2 + (0.3 * estimate.ocv_change_v) ** 2
        r0, slow = rls_update(estimate.rls_covariance, first, second, error_v, variance, _R0_STD**2)
        circuit.r0_scale = _in_range(circuit.r0_scale + r0)
        estimate.slow_scale = _in_range(estimate.slow_scale + slow)
        if estimate.rls_samples < _FIRST_SAMPLES:
            circuit.rc_scale = _in_range(circuit.rc_scale + _RC_PER_R0 * r0)
        estimate.rls_samples += 1
        evaluate(cell, circuit)
    estimate.anchor_s = estimate.ocv_change_v = 0.0
    estimate.anchor_v, estimate.anchor_ohmic_v, estimate.anchor_slow_v = voltage_v, ohmic_v, slow_v


@kernel
def _in_range(scale: float) -> float:
    return min(max(scale, SCALE_RANGE[0]), SCALE_RANGE[1])
