"""Telling a frozen sensor from a steady one.

A reading that repeats proves nothing: a quiet or coarse sensor does so whenever its quantity is still.
The evidence is what the packs' offsets take up meanwhile, since they absorb whatever the model expects
and the sensor does not show. A sensor that used to dither needs little such evidence. Any other needs
more than the model's own errors could give.
"""

from ...models.kernel import Record, kernel

# The fields that a status needs for `watch`.
WATCH = {
    "last": float,
    "rising": bool,
    "dither": float,
    "repeats": int,
    "taken_v": float,  # by the offsets, since the reading changed
    "unsure_v": float,  # how much of that the modules switched meanwhile may account for
    "frozen": bool,
}

_GAIN = 1 / 32
_LIVELY = 0.5  # of readings reverse the direction of the one before; white noise gives 2/3
_DRIFT_S = 5.0  # what is taken up more slowly than this may be the model's drift


@kernel
def watch(unit: Record, value: float, taken_v: float, unsure_v: float, step_s: float) -> None:
    """Note a reading, and what the offsets took up from the one before."""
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
def has_stalled(unit: Record, repeats: int) -> bool:
    """Whether a sensor that used to dither has repeated itself this often."""
    return unit.dither > _LIVELY and unit.repeats >= repeats


@kernel
def model_error_v(total: Record, site: Record) -> float:
    """How far a healthy pack's offset may move while a reading stands still."""
    polarisation_v = (0.15 if total.fresh else 0.7) * total.modules_ohm * abs(total.current_a)
    return 0.01 * site.asked_v + polarisation_v + 4.0 * total.noise_v
