"""Estimating the offset and the gain of each pack's current sensor: reading = gain * current + offset.

The offset is found in two ways. A pack in Disable carries no current, so its reading is the offset. In
service, an offset miscounts the charge of a module only while the module is inserted, and the module's
voltage eventually shows that error. The modules' Kalman filters therefore have the offset as a state, and
pool what they learn about it.

The gains are found relative to each other. When current moves from one pack to another under a steady load,
the changes that the sensors read must sum to zero. A gain error that all sensors have in common cannot be
told from an error in the modules' capacities, and becomes a part of the estimated capacities.
"""

import math

from ..models.compiled.kernel import Record, Records, kernel
from .soc import OFFSET_DRIFT_C2_PER_S

# The fields that this file adds to `pack.PACK_ESTIMATE`.
FIELDS = {"offset_a": float, "offset_variance": float, "gain": float, "gain_variance": float}

GAIN_STD = 0.01  # the standard deviation of a gain that has not been estimated yet
MOST_OFFSET_C, MOST_GAIN_ERROR = 0.03, 0.05  # The estimates are limited to these errors.
_GAIN_DRIFT_PER_S = 1e-11  # the variance that the gain gains each second: about 0.1 % in a day
_NOISE_C = 0.002  # the standard deviation of a reading's noise, in C
_NOISE_S = 1.0  # Readings that are closer together than this repeat each other's noise.
_BEST_OFFSET_C = 0.0005  # The offset in Disable may differ from the offset in service by this much, in C.
_SMALL_SOC = 0.01  # A module with a smaller lasting error of SoC counts as an independent source.
LINK_NOISE = 2e-4  # the noise of the link's voltage reading, as a fraction of that voltage
_LOAD_STEPS = 10.0  # The mean square of the load's changes is taken over this many steps.


@kernel
def corrected_a(total: Record, reading_a: float) -> float:
    """Return the current that a reading stands for, without the sensor's estimated offset and gain error."""
    return (reading_a - total.offset_a) / total.gain


@kernel
def follow_sensor(pack: Record, total: Record, idle_a: float, step_s: float) -> None:
    """Let the sensor's uncertainty grow for one step, and learn the offset from an idle reading.

    `idle_a` is the sensor's reading while no current can be flowing, and NaN at other times.
    """
    total.offset_variance += OFFSET_DRIFT_C2_PER_S * pack.capacity_ah**2 * step_s
    total.gain_variance = min(total.gain_variance + _GAIN_DRIFT_PER_S * step_s, GAIN_STD**2)
    most_a = MOST_OFFSET_C * pack.capacity_ah
    if abs(idle_a) < most_a and total.offset_variance > (_BEST_OFFSET_C * pack.capacity_ah) ** 2:
        noise = (_NOISE_C * pack.capacity_ah) ** 2 * max(_NOISE_S / step_s, 1.0)
        weight = total.offset_variance / (total.offset_variance + noise)
        total.offset_a += weight * (idle_a - total.offset_a)
        total.offset_variance *= 1.0 - weight
    total.offset_a = min(max(total.offset_a, -most_a), most_a)


@kernel
def pool_offset(total: Record, estimate: Record, modules: int) -> None:
    """Merge what one module has just learnt about the offset into the pack's estimate.

    The modules of a pack are mostly at the same SoC, where their OCV curves have the same error. Together
    they therefore count as only one independent source, unless that error is small.
    """
    if 0.0 < estimate.offset_variance != total.offset_variance:
        weight = (
            0.5
            if estimate.lasting_std < _SMALL_SOC
            else min(2.0 * _SMALL_SOC / estimate.lasting_std, 1.0) ** 2 / modules
        )
        old_information, new_information = (
            (1.0 - weight) / total.offset_variance,
            weight / estimate.offset_variance,
        )
        total.offset_a += (
            new_information / (old_information + new_information) * (estimate.offset_a - total.offset_a)
        )
        total.offset_variance = 1.0 / (old_information + new_information)


@kernel
def compare_gains(packs: Records, totals: Records, link: Record, change_v: float) -> None:
    """Update the gains from this step's changes of current. The link's voltage changed by `change_v`."""
    sum_a = load_a = noise = count = 0.0
    for index in range(len(totals)):
        total = totals[index]
        if total.conducting:
            if not total.heard_twice or total.doubted:
                return
            sum_a, load_a, count = sum_a + total.change_a, load_a + total.current_a, count + 1.0
            noise += (_NOISE_C * packs[index].capacity_ah) ** 2
    if count < 2.0 or math.isnan(change_v):
        return
    link.restless_a2 += (sum_a**2 - link.restless_a2) / _LOAD_STEPS
    expected = 0.0  # the variance that the gain errors give to the sum of the changes
    for total in totals:
        expected += total.conducting * total.gain_variance * (total.change_a - sum_a / count) ** 2
    # A constant-power load and the capacitor both respond to a change of the link's voltage. That response
    # would look like a gain error every time, so a step is used only if the response is small against the
    # expected effect of the gain errors.
    response_a = abs(load_a) * (abs(change_v) / link.voltage_v + LINK_NOISE) + link.lag * abs(sum_a)
    if not (4.0 * response_a**2 < expected and link.lag < 0.01):
        return
    variance, mean = expected + noise + response_a**2 + link.restless_a2, 0.0
    if sum_a**2 < 25.0 * variance:
        for total in totals:
            cross_covariance = total.conducting * total.gain_variance * (total.change_a - sum_a / count)
            total.gain += cross_covariance * sum_a / variance
            total.gain_variance -= cross_covariance**2 / variance
            mean += total.gain / len(totals)
        for total in totals:
            total.gain = min(max(total.gain / mean, 1.0 - MOST_GAIN_ERROR), 1.0 + MOST_GAIN_ERROR)
