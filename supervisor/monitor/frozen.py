"""Telling a frozen sensor from a steady one.

A reading that repeats proves nothing: a quiet or coarse sensor does so whenever its quantity is still.
The evidence is what the packs' offsets take up meanwhile, since they absorb whatever the model expects
and the sensor does not show. A sensor that used to dither needs little such evidence. Any other needs
more than the model's own errors could give.
"""

import math

from ...models.compiled.kernel import Record, kernel

# The fields that a status needs for `watch`.
WATCH = {
    "last": float,
    "rising": bool,
    "dither": float,
    "repeats": int,
    "taken_v": float,  # by the offsets, since the reading changed
    "unsure_v": float,  # how much of that the modules switched meanwhile may account for
    "frozen": bool,
    "count": int,  # of readings
    "change": float,  # the size of the last
    "grain": float,  # the smallest change that it has shown
    "scatter": float,  # the mean of the smaller of two changes in a row, which leaves out a true step
}

_GAIN = 1 / 32
_LIVELY = 0.5  # of readings reverse the direction of the one before; white noise gives 2/3
_SCATTERS = 7.0  # for white noise, so many are three standard deviations of a change
_FEWEST = 6  # readings, to find the scatter
_DRIFT_S = 5.0  # what is taken up more slowly than this may be the model's drift


@kernel
def watch(unit: Record, value: float, taken_v: float, unsure_v: float, step_s: float) -> None:
    """Note a reading, and what the offsets took up from the one before."""
    change = abs(value - unit.last)
    if change >= 0.0:
        unit.count += 1
        unit.scatter += max(1.0 / unit.count, _GAIN) * (min(change, unit.change) - unit.scatter)
        unit.change, unit.grain = change, min(unit.grain, change) if change else unit.grain
    if value == unit.last:
        unit.repeats += 1
        kept = 1.0 if unit.dither > _LIVELY else _DRIFT_S / (_DRIFT_S + step_s)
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
    """How far two readings of a steady quantity may differ; infinite until the sensor has shown that."""
    return unit.grain + _SCATTERS * unit.scatter if unit.count >= _FEWEST else math.inf


@kernel
def has_stalled(unit: Record, repeats: int) -> bool:
    """Whether a sensor that used to dither has repeated itself this often."""
    return unit.dither > _LIVELY and unit.repeats >= repeats


@kernel
def model_error_v(total: Record, site: Record) -> float:
    """How far a healthy pack's offset may move while a reading stands still."""
    polarisation_v = (0.15 if total.fresh else 0.7) * total.modules_ohm * abs(total.current_a)
    return 0.01 * site.asked_v + polarisation_v + 4.0 * total.noise_v
