"""Frequency response: the battery discharges when the grid's frequency is low, and charges when it is high.

The droop is the curve that turns the frequency's deviation from its nominal value into a power.
"""

import numpy as np

from ...models.compiled.kernel import Floats
from ...models.errors import InputError
from .curve import Lines
from .samples import Samples
from .section import Droop, Source

_GRIDS_HZ = (50.0, 60.0)
_PLAUSIBLE = 0.1  # no grid deviates from its nominal frequency by more than this fraction
_DEVIATIONS_HZ = 1.0  # a file whose median is this near to zero holds deviations, not frequencies


def response(droop: Droop, samples: Samples, source: Source) -> tuple[Lines, tuple[str, ...]]:
    """Return the battery's power over the time since the first row, and notes on what was guessed."""
    centre_hz, notes = _centre(droop, samples, source)
    # Round, so that 50.01 Hz lies exactly on the edge of a dead band of 0.01 Hz.
    deviation_hz = (samples.values - centre_hz).round(9)
    implausible = np.abs(deviation_hz) > _PLAUSIBLE * (centre_hz or droop.nominal_hz or _GRIDS_HZ[0])
    time_s = samples.time_s[~implausible]
    if implausible.any():
        first = (
            f"{samples.values[implausible][0]:g} Hz, "
            f"{samples.time_s[implausible][0] - samples.time_s[0]:g} s in"
        )
        if not source.skip_bad_rows or len(np.unique(time_s)) < 2:
            raise InputError(
                f"{samples.source}: {first}, is not a plausible grid frequency; correct it, or set "
                f"{source.spell('units.frequency', 'UNIT')} or {source.spell('skip_bad_rows')}"
            )
        notes += (
            f"left out {implausible.sum()} rows that are not a plausible grid frequency, the first {first}",
        )
    deviation = Lines.through(time_s - time_s[0], deviation_hz[~implausible], source.interpolation)
    return deviation.mapped(*_corners(droop)).times(droop.power_w), samples.notes + notes


def _centre(droop: Droop, samples: Samples, source: Source) -> tuple[float, tuple[str, ...]]:
    """Return the value in the file at which the power is zero, and notes on what was guessed."""
    median_hz = float(np.median(samples.values))
    if abs(median_hz) < _DEVIATIONS_HZ:
        return 0.0, ("the frequencies are taken as deviations from the nominal one",)
    nominal_hz = droop.nominal_hz or min(_GRIDS_HZ, key=lambda grid_hz: abs(grid_hz - median_hz))
    if abs(median_hz - nominal_hz) > _PLAUSIBLE / 2 * nominal_hz:
        raise InputError(
            f"{samples.source}: the frequency is about {median_hz:.6g} Hz, not {nominal_hz:g} Hz; "
            f"set load.droop.nominal_hz, or {source.spell('units.frequency', 'UNIT')}"
        )
    return nominal_hz, ()


def _corners(droop: Droop) -> tuple[Floats, Floats]:
    """Return the corners of the droop: the deviations in Hz, and the fraction of the power at each."""
    if droop.curve:
        return np.array(droop.curve.deviation_hz), np.array(droop.curve.share)
    dead_hz, full_hz = droop.dead_band_hz, droop.full_deviation_hz
    return np.array([-full_hz, -dead_hz, dead_hz, full_hz]), np.array([1.0, 0.0, 0.0, -1.0])
