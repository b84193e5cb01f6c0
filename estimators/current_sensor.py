"""The offset and the gain of each pack's current sensor: reading = gain * current + offset.

The offset has two references. A pack in Disable carries nothing, so its reading is the offset. And an offset
miscounts the charge of a module only while that is inserted, which its voltage shows in the end: the modules'
Kalman filters have the offset as a state, and share what they learn of it.

The gains are found against each other. When current moves from one pack to another under a steady load, the
changes that they read must sum to zero. An error that all sensors have in common cannot be told from the
modules' capacities, and becomes a part of those.
"""

import math

from ..models.compiled.kernel import Record, Records, kernel
from .soc import OFFSET_DRIFT_C2_PER_S

# Its part of `pack.PACK_ESTIMATE`.
FIELDS = {"offset_a": float, "offset_variance": float, "gain": float, "gain_variance": float}

GAIN_STD = 0.01  # of a sensor that is not known yet
MOST_OFFSET_C, MOST_GAIN_ERROR = 0.03, 0.05  # a larger error is a fault, and left to the monitor
_GAIN_DRIFT_PER_S = 1e-11  # variance: 0.1 % in a day
_NOISE_C = 0.002
_NOISE_S = 1.0  # readings closer together than this repeat each other's noise
_BEST_OFFSET_C = 0.0005  # the offset in Disable may differ by this much from that in service
_SMALL_SOC = 0.01  # a lasting error of SoC that is small
_LINK_NOISE = 2e-4  # of the link's voltage
_LOAD_STEPS = 10.0  # the load's restlessness is a mean over so many steps


@kernel
def corrected_a(total: Record, reading_a: float) -> float:
    return (reading_a - total.offset_a) / total.gain


@kernel
def follow_sensor(pack: Record, total: Record, idle_a: float, step_s: float) -> None:
    """Let time pass. `idle_a` is what the sensor reads while surely nothing flows, or NaN."""
    total.offset_variance += OFFSET_DRIFT_C2_PER_S * pack.capacity_ah**2 * step_s
    total.gain_variance = min(total.gain_variance + _GAIN_DRIFT_PER_S * step_s, GAIN_STD**2)
    most_a = MOST_OFFSET_C * pack.capacity_ah
    if abs(idle_a) < most_a and total.offset_variance > (_BEST_OFFSET_C * pack.capacity_ah) ** 2:
        noise = (_NOISE_C * pack.capacity_ah) ** 2 * max(_NOISE_S / step_s, 1.0)
        share = total.offset_variance / (total.offset_variance + noise)
        total.offset_a += share * (idle_a - total.offset_a)
        total.offset_variance *= 1.0 - share
    total.offset_a = min(max(total.offset_a, -most_a), most_a)


@kernel
def pool_offset(total: Record, estimate: Record, modules: int) -> None:
    """Take over what one module has just learnt of the offset. The modules of a pack are mostly at one SoC,
    where they have the same error of their OCV curve. So together they count as one witness, unless that
    error is small."""
    if 0.0 < estimate.offset_variance != total.offset_variance:
        share = (
            0.5
            if estimate.lasting_std < _SMALL_SOC
            else min(2.0 * _SMALL_SOC / estimate.lasting_std, 1.0) ** 2 / modules
        )
        known, news = (1.0 - share) / total.offset_variance, share / estimate.offset_variance
        total.offset_a += news / (known + news) * (estimate.offset_a - total.offset_a)
        total.offset_variance = 1.0 / (known + news)


@kernel
def compare_gains(packs: Records, totals: Records, link: Record, change_v: float) -> None:
    """Learn from this step's changes of current, over which the link's voltage moved by `change_v`."""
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
    expected = 0.0  # the variance that the errors of gain give to the sum
    for total in totals:
        expected += total.conducting * total.gain_variance * (total.change_a - sum_a / count) ** 2
    # A load of constant power answers the link's voltage, and so does the capacitor. That would pass for an
    # error of gain every time, so a step counts only where it is the smaller part.
    reply_a = abs(load_a) * (abs(change_v) / link.voltage_v + _LINK_NOISE) + link.lag * abs(sum_a)
    if not (4.0 * reply_a**2 < expected and link.lag < 0.01):
        return
    variance, mean = expected + noise + reply_a**2 + link.restless_a2, 0.0
    if sum_a**2 < 25.0 * variance:
        for total in totals:
            pull = total.conducting * total.gain_variance * (total.change_a - sum_a / count)
            total.gain += pull * sum_a / variance
            total.gain_variance -= pull**2 / variance
            mean += total.gain / len(totals)
        for total in totals:
            total.gain = min(max(total.gain / mean, 1.0 - MOST_GAIN_ERROR), 1.0 + MOST_GAIN_ERROR)
