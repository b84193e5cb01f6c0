"""Tells a frozen sensor from a sensor whose quantity is steady.

A repeated reading proves nothing, because a quiet or coarse sensor repeats itself whenever its quantity is
steady. The evidence is the voltage that the packs' offsets absorb meanwhile, because they absorb any change
that the model expects and the sensor does not show.

A sensor dithers if its noise often reverses the direction of its readings. If such a sensor stands still,
little evidence is needed to call it frozen. Any other sensor needs more evidence than the model's own errors
could give.
"""

import math

from ...models.compiled.kernel import Record, kernel

# The fields that a record needs for `watch`.
WATCH = {
    "last": float,  # the last reading
    "rising": bool,  # the reading's last change was upwards
    "dither": float,  # the recent fraction of readings that reversed direction
    "repeats": int,  # how many times in a row the reading has been repeated
    "taken_v": float,  # the voltage that the offsets have absorbed since the reading last changed
    "unsure_v": float,  # how much of `taken_v` the modules that were switched meanwhile may explain
    "frozen": bool,
    "count": int,  # the number of readings so far
    "change": float,  # the size of the last change
    "resolution": float,  # the smallest change so far, other than 0
    "scatter": float,  # the mean of the smaller of two successive changes, which leaves out true steps
}

_GAIN = 1 / 32  # the weight of a new reading in the running means `dither` and `scatter`
_DITHERING = 0.5  # a sensor dithers if more than this fraction of its readings reverse; white noise gives 2/3
_SCATTERS = 7.0  # for white noise, this multiple of `scatter` is three standard deviations of a change
_FEWEST = 6  # the number of readings that are needed to estimate `scatter`
_DRIFT_S = 5.0  # the time constant with which `taken_v` is forgotten, since a slow change may be model drift


@kernel
def watch(unit: Record, value: float, taken_v: float, unsure_v: float, step_s: float) -> None:
    """Add a reading to a sensor's record.

    `taken_v` is what the offsets absorbed from the previous reading.
    """
    change = abs(value - unit.last)
    if change >= 0.0:
        unit.count += 1
        unit.scatter += max(1.0 / unit.count, _GAIN) * (min(change, unit.change) - unit.scatter)
        unit.change, unit.resolution = change, min(unit.resolution, change) if change else unit.resolution
    if value == unit.last:
        unit.repeats += 1
        kept = 1.0 if unit.dither > _DITHERING else _DRIFT_S / (_DRIFT_S + step_s)
        unit.taken_v = kept * unit.taken_v + taken_v
        unit.unsure_v = kept * unit.unsure_v + unsure_v
        return
    rising = value > unit.last
    unit.dither /= 1.0 + _GAIN * (0 if unit.frozen else unit.repeats)
    unit.dither += _GAIN * ((1.0 if rising != unit.rising else 0.0) - unit.dither)
    unit.last, unit.rising, unit.repeats, unit.frozen = value, rising, 0, False
    unit.taken_v = unit.unsure_v = 0.0


@kernel
def noise(unit: Record) -> float:
    """Return how far two readings of a steady quantity may differ. It is infinite until enough have come."""
    return unit.resolution + _SCATTERS * unit.scatter if unit.count >= _FEWEST else math.inf


@kernel
def has_stalled(unit: Record, repeats: int) -> bool:
    """Whether a sensor that used to dither has repeated its reading at least `repeats` times in a row."""
    return unit.dither > _DITHERING and unit.repeats >= repeats


@kernel
def model_error_v(total: Record, site: Record) -> float:
    """Return how far a healthy pack's offset may move through model errors while a reading is steady."""
    polarisation_v = (0.15 if total.fresh else 0.7) * total.modules_ohm * abs(total.current_a)
    return 0.01 * site.asked_v + polarisation_v + 4.0 * total.noise_v
