"""The lasting error: the systematic error of a cell's model, which is the same in every cycle.

More readings do not average a lasting error away. The filter of `soc` therefore keeps the resulting error of
SoC in `lasting_std`, apart from its covariance. A reading corrects the SoC only while the uncertainty of SoC
spans more voltage than the new part of the reading's lasting error, which is the part that earlier readings
did not have too. As a result, weeks on a plateau of the OCV curve never add up to a false certainty, and do
not undo what a steep part of the curve has shown.
"""

import math

import numpy as np

from ..models.cells.circuit import ocv_at, soc_at
from ..models.compiled.kernel import Floats, Record, kernel
from .hypotheses import WIDE_SOC, merge, split
from .soc import NARROWEST_SOC, SCALE, SOC, SOH_STD, correct

# These lasting errors are added to those that the cell's `Uncertainty` states.
_SENSOR_GAIN_STD = 0.0005  # a module voltage sensor's gain error, as a fraction of the voltage
_UNTESTED_V_PER_K = 0.0008  # the error of a rested voltage, for each kelvin outside the tested range
# The relative error of the polarisation for each such kelvin; its activation energy may be twice the assumed
# value.
_UNTESTED_FRACTION_PER_K = 0.03
_UNTESTED_FRACTION_PER_C = 0.1  # the same, for each C of current outside the tested range
# An OCV curve that is wrong in voltage is also shifted along SoC, which matters most where it is steep. This
# is the shift in SoC for each volt of the curve's error.
_SHIFT_PER_V = 1.0
_SHIFT_AT_END = 0.3  # The shift falls to this fraction at full and empty, because the ends define SoC.
# Away from an end, that fraction rises by the distance in SoC divided by this value, up to 1.
_SHIFT_SPAN = 0.04
# This fraction of a lasting error's variance is repeated by the next reading in a module's first cycle.
_FIRST_REPEATED_FRACTION = 0.97
_REPEATED_FRACTION = 0.9  # the same in later cycles
# The largest lasting error of SoC that the filter takes on in a module's first cycle. It is large because the
# filter has nothing better yet, and because the outer loop needs only the differences between modules, in
# which this error cancels.
_FIRST_ACCEPTED_SOC = 0.06
_ACCEPTED_SOC = 0.015  # the same in later cycles
# The first cycle's figure is at least this much SoC for each volt of the OCV curve's error. That matters for
# a curve that is known less well than a generic one.
_FIRST_ACCEPTED_PER_V = 4.0
_FIRST_CYCLE_SOC = 2.0  # the first cycle's throughput, in capacities; the transition takes one more
# After the first cycle, the errors on a flat part of the curve are repeats, so their variance is multiplied
# by up to this factor.
_FLAT_VARIANCE_FACTOR = 3.0
_CLEARLY_BETTER = 0.6  # A reading whose lasting error is under this fraction of the filter's may correct it.
_SCALE_PER_SOC = 2.0  # the relative error of capacity for each unit of lasting SoC error, over half a cycle


@kernel
def lasting_error_v(cell: Record, circuit: Record, slow_v: float) -> float:
    """Return the standard deviation of the lasting error of the circuit's voltage in its present state."""
    outside_k = max(cell.tested_c[0] - circuit.temperature_c, circuit.temperature_c - cell.tested_c[1], 0.0)
    current_a = circuit.rc_a[min(cell.quick_pairs, max(cell.pairs - 1, 0))]
    outside_c = max(cell.tested_a[0] - current_a, current_a - cell.tested_a[1], 0.0) / cell.capacity_ah
    fraction = (
        cell.polarisation_std + _UNTESTED_FRACTION_PER_K * outside_k + _UNTESTED_FRACTION_PER_C * outside_c
    )
    # Tests that only discharge find the lower branch of the hysteresis, so the upper branch is less certain.
    hysteresis_v = cell.hysteresis_std_v * (1.0 + circuit.hysteresis)
    curve_v = math.hypot(cell.ocv_std_v, _UNTESTED_V_PER_K * outside_k)
    return math.sqrt(
        curve_v**2 + hysteresis_v**2 + (fraction * slow_v) ** 2 + (_SENSOR_GAIN_STD * circuit.ocv_v) ** 2
    )


@kernel
def shift_soc(ocv_std_v: float, soc: float) -> float:
    """Return the standard deviation of the OCV curve's shift along SoC."""
    from_end = max(min(soc, 1.0 - soc), 0.0)
    return _SHIFT_PER_V * ocv_std_v * min(_SHIFT_AT_END + from_end / _SHIFT_SPAN, 1.0)


def soc_error_of_a_reading(cell: Record, socs: Floats) -> Floats:
    """Return the lasting error of SoC of a rested reading at each of `socs`, within the tested range."""
    curve = cell["soc"][: cell["points"]], cell["ocv_v"][: cell["points"]]
    below_v, middle_v, above_v = (np.interp(socs + way * NARROWEST_SOC, *curve) for way in (-1, 0, 1))
    slope_v = np.maximum(above_v - below_v, 1e-9) / (2.0 * NARROWEST_SOC)
    lasting_v = np.hypot(np.hypot(cell["ocv_std_v"], cell["hysteresis_std_v"]), _SENSOR_GAIN_STD * middle_v)
    return np.hypot(lasting_v / slope_v, [shift_soc(cell["ocv_std_v"], soc) for soc in socs])


@kernel
def apply_reading(
    cell: Record,
    circuit: Record,
    estimate: Record,
    error_v: float,
    variance: float,
    lasting_v: float,
    drops_v: tuple[float, float],
    full_weight: bool,
) -> None:
    """Correct the hypotheses with a reading, discounted for the lasting error that they already contain.

    The reading lay `error_v` above the circuit's voltage. Its random error has this `variance`, and its
    lasting error has the standard deviation `lasting_v`. `drops_v` are the ohmic drop and the slow drop. With
    `full_weight`, the reading is not discounted.
    """
    read_v, shift = circuit.ocv_v + error_v, shift_soc(cell.ocv_std_v, circuit.soc)
    half_range = max(soc_at(cell, read_v + lasting_v) - soc_at(cell, read_v - lasting_v), 1e-6) / 2.0
    reading_std = math.hypot(half_range, shift)
    maturity = min(max(estimate.worked_soc - _FIRST_CYCLE_SOC, 0.0), 1.0)
    first_std = max(_FIRST_ACCEPTED_SOC, _FIRST_ACCEPTED_PER_V * cell.ocv_std_v)
    accepted_std = min(reading_std, first_std + maturity * (_ACCEPTED_SOC - first_std))
    if accepted_std < _CLEARLY_BETTER * estimate.lasting_std:
        _release(estimate, accepted_std)

    span_v2, slope_v = _span(cell, circuit, estimate)
    lasting_v = math.hypot(lasting_v, min(slope_v, circuit.slope_v, lasting_v / half_range) * shift)
    later_v2 = lasting_v**2 - _REPEATED_FRACTION * min(slope_v * estimate.lasting_std, lasting_v) ** 2
    later_v2 *= 1.0 + (_FLAT_VARIANCE_FACTOR - 1.0) * min(max(reading_std / _ACCEPTED_SOC - 1.5, 0.0), 1.0)
    new_v2 = maturity * later_v2 + (1.0 - maturity) * (1.0 - _FIRST_REPEATED_FRACTION) * lasting_v**2
    trust = 1.0 if full_weight else min(max(span_v2 / new_v2 - 1.0, 0.0), 1.0)
    # A reading with full weight is applied in three parts, so that each hypothesis is linearised again at the
    # SoC to which the previous part moved it.
    parts = 3 if full_weight else 1
    for _ in range(parts):
        correct(cell, circuit, estimate, error_v, parts * (variance + new_v2), drops_v[0], drops_v[1], trust)
    # The SoC inherits the reading's lasting error in proportion to the reading's weight in the new SoC.
    fraction = trust * span_v2 / (span_v2 + variance + new_v2)
    estimate.lasting_std += fraction * max(accepted_std - estimate.lasting_std, 0.0)


@kernel
def _release(estimate: Record, lasting_std: float) -> None:
    """Move the lasting error beyond `lasting_std` into the covariance, so better readings can correct it."""
    released = estimate.lasting_std**2 - lasting_std**2
    from_flat = max(estimate.lasting_std**2 - max(lasting_std, 2.0 * _ACCEPTED_SOC) ** 2, 0.0)
    capacity_variance = min(estimate.worked_soc, 1.0) * _SCALE_PER_SOC**2 * from_flat
    merge(estimate)
    p = estimate.covariances[0]
    p[SOC, SOC] += released
    p[SCALE, SCALE] += min(capacity_variance, max(SOH_STD**2 - p[SCALE, SCALE], 0.0))
    estimate.lasting_std = lasting_std
    if p[SOC, SOC] > WIDE_SOC**2:
        split(estimate)


@kernel
def _span(cell: Record, circuit: Record, estimate: Record) -> tuple[float, float]:
    """Return the variance of the OCV over the SoC's distribution, and the curve's slope over that range."""
    mean_v = square_v = mean = square = 0.0
    for n in range(estimate.alive):
        weight, shift = estimate.weights[n], estimate.means[n, SOC]
        variance = estimate.covariances[n, SOC, SOC]
        width = max(math.sqrt(3.0 * variance), NARROWEST_SOC)
        below_v = ocv_at(cell, circuit, circuit.soc + shift - width) - circuit.ocv_v
        above_v = ocv_at(cell, circuit, circuit.soc + shift + width) - circuit.ocv_v
        middle_v, slope_v = (above_v + below_v) / 2.0, (above_v - below_v) / (2.0 * width)
        mean_v, square_v = (
            mean_v + weight * middle_v,
            square_v + weight * (middle_v**2 + slope_v**2 * variance),
        )
        mean, square = mean + weight * shift, square + weight * (shift**2 + variance)
    span_v2 = max(square_v - mean_v**2, 0.0)
    return span_v2, math.sqrt(span_v2 / max(square - mean**2, 1e-12))
