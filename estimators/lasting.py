"""The error of a cell's model that is the same in every cycle, and what the filter of `soc` does about it.

No number of readings averages such an error away. So the filter keeps the error of SoC that it causes in
`lasting_std`, beside its covariance. A reading counts only while the doubt in SoC spans more voltage than the
part of its lasting error that the filter does not have already. So weeks on a plateau never add up to a
certainty, and do not undo what a steep part of the curve has shown.
"""

import math

import numpy as np

from ..models.cells.circuit import ocv_at, soc_at
from ..models.compiled.kernel import Floats, Record, kernel
from .hypotheses import WIDE_SOC, merge, split
from .soc import NARROWEST_SOC, SCALE, SOC, SOH_STD, correct

# Beyond what the cell's `Uncertainty` states.
_SENSOR_SHARE = 0.0005  # of the voltage: a module sensor's gain error
_UNTESTED_V_PER_K = 0.0008  # for each kelvin outside the tested range: the error of a rested voltage,
_UNTESTED_SHARE_PER_K = 0.03  # and that of the polarisation, whose activation may be twice the one assumed
_UNTESTED_SHARE_PER_C = 0.1  # the same for each C of current outside the tested range
# A curve that is wrong in voltage is also wrong along SoC, which is what counts where it is steep. This is
# the SoC for each volt of its error. It is less near the ends, since those are what defines SoC.
_SHIFT_PER_V, _SHIFT_AT_END, _SHIFT_SPAN = 1.0, 0.3, 0.04
# The share of a lasting error's variance that the next reading repeats: in the first cycle, and later.
_FIRST_SHARED, _SHARED = 0.97, 0.9
# The most lasting error of SoC that the filter takes on: in its first cycle, and from then on. In the first
# it knows nothing better, and H needs the differences between modules, which have that error in common.
_FIRST_ACCEPTED_SOC, _ACCEPTED_SOC = 0.06, 0.015
_FIRST_ACCEPTED_PER_V = 4.0  # the first is larger for a curve that is known less well than a generic one
_FIRST_CYCLE_SOC = 2.0  # of throughput; the change takes one capacity more
_REPEATED = 3.0  # by then a flat part's errors are repeats, so their variance counts this often
_CLEARLY_BETTER = 0.6  # a reading with less than this share of the lasting error so far may mend it
_SCALE_PER_SOC = 2.0  # the error of capacity that goes with a lasting error of SoC, over half a cycle


@kernel
def lasting_error_v(cell: Record, circuit: Record, slow_v: float) -> float:
    """The standard deviation of the error that the circuit's voltage always has in this state."""
    outside_k = max(cell.tested_c[0] - circuit.temperature_c, circuit.temperature_c - cell.tested_c[1], 0.0)
    current_a = circuit.rc_a[min(cell.quick_pairs, max(cell.pairs - 1, 0))]
    outside_c = max(cell.tested_a[0] - current_a, current_a - cell.tested_a[1], 0.0) / cell.capacity_ah
    share = cell.polarisation_std + _UNTESTED_SHARE_PER_K * outside_k + _UNTESTED_SHARE_PER_C * outside_c
    # Tests that only discharge find the lower branch of the hysteresis, and leave the gap to the upper open.
    hysteresis_v = cell.hysteresis_std_v * (1.0 + circuit.hysteresis)
    curve_v = math.hypot(cell.ocv_std_v, _UNTESTED_V_PER_K * outside_k)
    return math.sqrt(
        curve_v**2 + hysteresis_v**2 + (share * slow_v) ** 2 + (_SENSOR_SHARE * circuit.ocv_v) ** 2
    )


@kernel
def shift_soc(ocv_std_v: float, soc: float) -> float:
    """The standard deviation of the OCV curve's error along SoC."""
    from_end = max(min(soc, 1.0 - soc), 0.0)
    return _SHIFT_PER_V * ocv_std_v * min(_SHIFT_AT_END + from_end / _SHIFT_SPAN, 1.0)


def soc_error_of_a_reading(cell: Record, socs: Floats) -> Floats:
    """The lasting error that a rested reading has at each of these SoCs, within the tested range."""
    curve = cell["soc"][: cell["points"]], cell["ocv_v"][: cell["points"]]
    below_v, middle_v, above_v = (np.interp(socs + way * NARROWEST_SOC, *curve) for way in (-1, 0, 1))
    slope_v = np.maximum(above_v - below_v, 1e-9) / (2.0 * NARROWEST_SOC)
    lasting_v = np.hypot(np.hypot(cell["ocv_std_v"], cell["hysteresis_std_v"]), _SENSOR_SHARE * middle_v)
    return np.hypot(lasting_v / slope_v, [shift_soc(cell["ocv_std_v"], soc) for soc in socs])


@kernel
def take_in(
    cell: Record,
    circuit: Record,
    estimate: Record,
    error_v: float,
    variance: float,
    lasting_v: float,
    drops_v: tuple[float, float],
    in_full: bool,
) -> None:
    """Correct the hypotheses, as far as this reading's lasting error is not one that they have already."""
    read_v, shift = circuit.ocv_v + error_v, shift_soc(cell.ocv_std_v, circuit.soc)
    half_range = max(soc_at(cell, read_v + lasting_v) - soc_at(cell, read_v - lasting_v), 1e-6) / 2.0
    reading_std = math.hypot(half_range, shift)
    seasoned = min(max(estimate.worked_soc - _FIRST_CYCLE_SOC, 0.0), 1.0)
    first_std = max(_FIRST_ACCEPTED_SOC, _FIRST_ACCEPTED_PER_V * cell.ocv_std_v)
    accepted_std = min(reading_std, first_std + seasoned * (_ACCEPTED_SOC - first_std))
    if accepted_std < _CLEARLY_BETTER * estimate.lasting_std:
        _release(estimate, accepted_std)

    span_v2, slope_v = _span(cell, circuit, estimate)
    lasting_v = math.hypot(lasting_v, min(slope_v, circuit.slope_v, lasting_v / half_range) * shift)
    later_v2 = lasting_v**2 - _SHARED * min(slope_v * estimate.lasting_std, lasting_v) ** 2
    later_v2 *= 1.0 + (_REPEATED - 1.0) * min(max(reading_std / _ACCEPTED_SOC - 1.5, 0.0), 1.0)
    new_v2 = seasoned * later_v2 + (1.0 - seasoned) * (1.0 - _FIRST_SHARED) * lasting_v**2
    trust = 1.0 if in_full else min(max(span_v2 / new_v2 - 1.0, 0.0), 1.0)
    # A reading that counts in full goes in by parts, so that each hypothesis is judged again where the last
    # part took it.
    parts = 3 if in_full else 1
    for _ in range(parts):
        correct(cell, circuit, estimate, error_v, parts * (variance + new_v2), drops_v[0], drops_v[1], trust)
    # The reading hands on its lasting error, in the share that it has in the new SoC.
    share = trust * span_v2 / (span_v2 + variance + new_v2)
    estimate.lasting_std += share * max(accepted_std - estimate.lasting_std, 0.0)


@kernel
def _release(estimate: Record, lasting_std: float) -> None:
    """Let better readings mend the lasting error of earlier ones, by moving it into the covariance."""
    released = estimate.lasting_std**2 - lasting_std**2
    from_flat = max(estimate.lasting_std**2 - max(lasting_std, 2.0 * _ACCEPTED_SOC) ** 2, 0.0)
    blamed = min(estimate.worked_soc, 1.0) * _SCALE_PER_SOC**2 * from_flat
    merge(estimate)
    p = estimate.covariances[0]
    p[SOC, SOC] += released
    p[SCALE, SCALE] += min(blamed, max(SOH_STD**2 - p[SCALE, SCALE], 0.0))
    estimate.lasting_std = lasting_std
    if p[SOC, SOC] > WIDE_SOC**2:
        split(estimate)


@kernel
def _span(cell: Record, circuit: Record, estimate: Record) -> tuple[float, float]:
    """The variance of the OCV over all that SoC may be, and the curve's slope over that range."""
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
