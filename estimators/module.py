"""The estimation of one module from its current, voltage and temperature.

A module's estimate consists of a `CIRCUIT` record, which runs on the same kernels as the plant's cells, and
an `ESTIMATE` record with the filters' own state. Voltages are those of the module's mean cell. Three
estimators learn from each voltage reading:

- The recursive least squares (RLS) of `resistance` finds the factor on R0.
- The Kalman filter of `soc` finds SoC, capacity and the factor on the slower RC pairs.
- A fast filter tracks the residual that both leave unexplained, so that the next prediction is accurate.

A module is unread while its voltage is not being measured. Throughput is the charge that has moved in either
direction, in capacities. A name with `doubt` in it is an uncertainty.
"""

import math
from typing import NamedTuple

import numpy as np

from ..models.cells.circuit import advance, evaluate, look_back, ocv_at, warm
from ..models.compiled.kernel import Floats, Record, Records, kernel, record_type
from ..models.units import HOUR_S
from . import correction, exchange, resistance, soc, weakest
from .correction import UNKNOWN_SOC_STD, add_reading, start
from .resistance import R0_STD, identify_r0
from .soc import OFFSET_DRIFT_C2_PER_S, OFFSET_STD_C, POLAR, RC_STD, SCALE, SOC, SOH_STD, soc_std
from .weakest import UNSEEN_VARIANCE

ESTIMATE = record_type(
    bias_v=float,  # the Kalman filter's BIAS state
    residual_v=float,  # the fast filter's state
    below_v=float,  # how far the mean cell's voltage may be below its estimate
    above_v=float,  # how far it may be above
    unread_s=float,  # the time since the last voltage reading
    read_a=float,  # the current at that reading
    read_for_s=float,  # the time since the first reading
    temperature_variance=float,
    ambient_c=float,
    low_gap_v=float,  # the voltage from the mean cell down to the lowest cell
    high_gap_v=float,  # the voltage from the mean cell up to the highest cell
    skew_v=float,  # the voltage from the mean cell up to the typical cell (see `weakest`)
    **resistance.FIELDS,
    **weakest.FIELDS,
    **exchange.FIELDS,
    **correction.FIELDS,
    **soc.FIELDS,
)


class Sample(NamedTuple):
    """A reading of the mean cell's voltage, and the module's current when it was taken."""

    voltage_v: float
    current_a: float
    doubt_a: float  # how far that current may be wrong
    age_s: float
    since_a: float  # the mean current since then


_UNREAD_SOC = 0.03  # An unread module's SoC may be this far from its pack's mean.
_UNREAD_R0 = 0.25  # Its R0 may differ from the data sheet's by this fraction.
_FRESH_START_SOC = 0.03  # A gap in time that adds a larger standard deviation to SoC restarts the filter.
_RESTART_WITHIN_S = 30.0  # For this long after the first reading, an unexpected reading restarts the filter.
_RESTART_ERROR_V = 0.012  # A reading is unexpected from this error on, plus allowances for the load.

# A current counts for the estimate of capacity only if it exceeds the sensor's offset by this many standard
# deviations, plus `_SURE_C`.
_SURE_STDS = 4.0
_SURE_C = 0.005  # in C
_RESIDUAL_S = 0.5  # the fast filter's time constant
_NOISE_V = 0.008  # the largest error that a poor sensor's noise causes

_THERMOMETER_C = 0.3  # the standard deviation of a temperature reading
_TEMPERATURE_DRIFT = 0.002  # K² per second
_UNKNOWN_TEMPERATURE_C = 15.0  # the standard deviation of a temperature that has not been measured


def new_estimates(capacity_ah: Floats) -> Records:
    """Return an initial `ESTIMATE` record for each module, given the modules' data-sheet capacities."""
    estimates = np.zeros(len(capacity_ah), ESTIMATE)
    for state, variance in ((SOC, 1 / 12), (SCALE, SOH_STD**2), (POLAR, RC_STD**2)):
        estimates["covariance"][:, state, state] = variance
    estimates["offset_variance"] = (OFFSET_STD_C * capacity_ah) ** 2
    estimates["prior_std"] = UNKNOWN_SOC_STD
    estimates["first_window"] = 1.0 - np.arange(len(estimates)) / len(estimates)
    estimates["rls_covariance"] = (R0_STD**2, 0.0, R0_STD**2)
    estimates["slow_scale"] = 1.0
    estimates["unread_s"] = estimates["anchor_s"] = estimates["unsighted_soc"] = math.inf
    estimates["lost_variance"] = UNSEEN_VARIANCE
    estimates["temperature_variance"] = _UNKNOWN_TEMPERATURE_C**2
    estimates["ambient_c"] = 25.0
    return estimates


@kernel
def fresh_sample(voltage_v: float, current_a: float) -> Sample:
    """Return a `Sample` that was taken at this instant, at a known current."""
    return Sample(voltage_v, current_a, 0.0, 0.0, current_a)


@kernel
def cell_voltage(circuit: Record, estimate: Record, current_a: float) -> float:
    """Return the best estimate of the mean cell's present terminal voltage."""
    return circuit.emf_v - circuit.r0_ohm * current_a + estimate.bias_v + estimate.residual_v


@kernel
def predict(
    cell: Record, circuit: Record, estimate: Record, current_a: float, sensed: float, allowed_a: float
) -> None:
    """Advance the circuit by the cell's step at `current_a`, and note the time and charge for the filters.

    The module carries `sensed` times the current that the pack's sensor reads, and so `sensed` times the
    sensor's offset. `allowed_a` is the offset that the caller has already subtracted from the reading.
    """
    heat_w = current_a * (circuit.ocv_v - circuit.emf_v + circuit.r0_ohm * current_a)
    before_v, before_soc = circuit.emf_v + circuit.polarisation_v, circuit.soc
    advance(cell, circuit, current_a)
    warm(cell, circuit, heat_w, estimate.ambient_c, 1.0)
    evaluate(cell, circuit)
    estimate.ocv_change_v += circuit.emf_v + circuit.polarisation_v - before_v
    soc_per_a = sensed * cell.step_s / (HOUR_S * cell.capacity_ah * circuit.soh)
    estimate.soc_per_a += soc_per_a
    estimate.allowed_soc += soc_per_a * allowed_a
    estimate.offset_variance += OFFSET_DRIFT_C2_PER_S * cell.capacity_ah**2 * cell.step_s
    beyond_a = abs(current_a - sensed * (estimate.offset_a - allowed_a)) - _SURE_C * cell.capacity_ah
    if beyond_a > 0.0 and beyond_a**2 > _SURE_STDS**2 * estimate.offset_variance:
        estimate.charge += (before_soc - circuit.soc) * circuit.soh
    estimate.throughput += abs(before_soc - circuit.soc)
    estimate.worked_soc += abs(before_soc - circuit.soc)
    estimate.unsighted_soc += abs(before_soc - circuit.soc)
    estimate.read_for_s += estimate.started * cell.step_s
    estimate.age_s += cell.step_s
    estimate.passed_as += current_a * cell.step_s
    estimate.pending_s += cell.step_s
    estimate.window_s += cell.step_s
    estimate.unread_s += cell.step_s
    estimate.anchor_s += cell.step_s
    if estimate.temperature_variance < _UNKNOWN_TEMPERATURE_C**2:
        estimate.temperature_variance += _TEMPERATURE_DRIFT * cell.step_s


@kernel
def observe_temperature(circuit: Record, estimate: Record, temperature_c: float) -> None:
    """Correct the circuit's temperature with a reading. The first reading also sets `ambient_c`."""
    gain = estimate.temperature_variance / (estimate.temperature_variance + _THERMOMETER_C**2)
    if estimate.temperature_variance >= _UNKNOWN_TEMPERATURE_C**2:
        estimate.ambient_c = temperature_c
    circuit.temperature_c += gain * (temperature_c - circuit.temperature_c)
    estimate.temperature_variance *= 1.0 - gain


@kernel
def observe_voltage(cell: Record, circuit: Record, estimate: Record, sample: Sample) -> None:
    """Pass a voltage reading to the RLS, the Kalman filter and the fast filter."""
    doubt_v = circuit.r0_ohm * sample.doubt_a
    if estimate.doubt > 0.0:  # There has been a gap in time.
        estimate.anchor_s = math.inf
        if estimate.started and estimate.doubt > _FRESH_START_SOC**2:
            estimate.started, estimate.prior_std = False, soc_std(estimate)
    if estimate.started and estimate.read_for_s < _RESTART_WITHIN_S and not estimate.restored:
        most_v = _RESTART_ERROR_V + doubt_v + 1.5 * circuit.r0_ohm * abs(sample.current_a - estimate.read_a)
        most_v += circuit.r0_ohm * abs(sample.current_a) + abs(circuit.polarisation_v)
        estimate.started = abs(missed_v(cell, circuit, estimate, sample)) < most_v
    if not estimate.started:
        start(cell, circuit, estimate, sample.current_a)
        estimate.unread_s = estimate.anchor_s = math.inf

    risen_v, ohmic_v, slow_v = look_back(cell, circuit, sample.age_s, sample.current_a, sample.since_a)
    identify_r0(cell, circuit, estimate, sample.voltage_v + risen_v, doubt_v, ohmic_v, slow_v)
    _, ohmic_v, slow_v = look_back(cell, circuit, sample.age_s, sample.current_a, sample.since_a)
    error_v = sample.voltage_v + risen_v + ohmic_v + slow_v - circuit.emf_v - circuit.polarisation_v
    add_reading(cell, circuit, estimate, error_v + estimate.skew_v, doubt_v, ohmic_v, slow_v)

    gain = 1.0 / (1.0 + _RESIDUAL_S / max(estimate.unread_s, 1e-6))
    left_v = missed_v(cell, circuit, estimate, sample)
    left_v -= min(max(left_v, -doubt_v), doubt_v)
    estimate.residual_v += gain * left_v
    left_v *= 1.0 - gain
    estimate.below_v, estimate.above_v = max(-left_v - _NOISE_V, 0.0), max(left_v - _NOISE_V, 0.0)
    estimate.unread_s, estimate.read_a = 0.0, sample.current_a


@kernel
def missed_v(cell: Record, circuit: Record, estimate: Record, sample: Sample) -> float:
    """Return how far a reading lies above the best estimate for the instant at which it was taken."""
    risen_v, ohmic_v, slow_v = look_back(cell, circuit, sample.age_s, sample.current_a, sample.since_a)
    unloaded_v = cell_voltage(circuit, estimate, 0.0) + circuit.polarisation_v
    return sample.voltage_v - (unloaded_v - risen_v - ohmic_v - slow_v)


@kernel
def doubt_unread(cell: Record, circuit: Record, estimate: Record, pack_a: float) -> None:
    """Set the voltage bounds of a module that has never been read, which is assumed to resemble its pack."""
    ohmic_v = _UNREAD_R0 * circuit.r0_ohm * pack_a
    estimate.below_v = circuit.ocv_v - ocv_at(cell, circuit, circuit.soc - _UNREAD_SOC) + max(ohmic_v, 0.0)
    estimate.above_v = ocv_at(cell, circuit, circuit.soc + _UNREAD_SOC) - circuit.ocv_v - min(ohmic_v, 0.0)


@kernel
def cell_gaps_v(estimate: Record) -> tuple[float, float]:
    """Return how far the lowest cell may be below the mean cell's estimate, and the highest cell above it."""
    return estimate.low_gap_v + estimate.below_v, estimate.high_gap_v + estimate.above_v
