"""Cutting the recorded samples into windows.

A window has a few samples before a switch, and the samples after it up to the next switch. Its channels are
the packs' currents and the link's voltage.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ...models.compiled.kernel import Floats, Ints

BEFORE = 3  # the samples before a switch, of which the last is at the switch
LENGTHS = (5, 10, 20, 40, 80, 160, 320)  # the allowed numbers of samples after a switch
FEWEST = 8  # the fewest windows for a fit
TOO_FAST = "its transient is over within a period"
_MOST = 120  # the most windows; the newest are kept
_LONGEST_S = 2.0  # the longest window
_JITTER = 0.25  # Samples may be this fraction of a period early or late.
_CLEAR = 4.0  # A step must be this many times the voltage's noise.
# The noise counts as at least this fraction of a step, because the model is no more accurate.
_MODEL_ERROR = 0.01

Finding = tuple[float, float] | str  # a value and its standard deviation, or the reason why there is none


@dataclass(frozen=True)
class Windows:
    """A set of windows. `samples` has the shape (windows, time, channels).

    The channels are the currents of `packs`, and then the link's voltage.
    """

    packs: Ints
    samples: Floats
    lengths: Ints  # the samples after the switch that may be used, one of LENGTHS
    steps_v: Floats  # the voltage that the switch added to each pack
    noise: Floats  # the standard deviation of each channel
    period_s: float

    @property
    def step_v(self) -> float:
        """The median size of a switch's voltage step."""
        return float(np.median(np.abs(self.steps_v).max(axis=1)))

    def floored(self, noise: Floats, resistance_ohm: Floats) -> Floats:
        """Return `noise`, raised to the model's own error in each channel."""
        return np.maximum(noise, _MODEL_ERROR * self.step_v / np.append(resistance_ohm, 1.0))

    def followed(self, resistance_ohm: Floats) -> Floats:
        """Return the fraction of its step that the link's voltage makes in each of the first 3 periods."""
        expected_v = self.steps_v @ (1 / resistance_ohm) / np.sum(1 / resistance_ohm)
        large = np.abs(expected_v) >= np.median(np.abs(expected_v))
        moved_v = np.diff(self.samples[large, BEFORE - 1 : BEFORE + 3, -1], axis=1)
        return np.median(moved_v / expected_v[large, None], axis=0)

    def settle_at_once(self, resistance_ohm: Floats) -> bool:
        """Return whether the first period contains the whole step, and the next two only the load's drift."""
        first, second, third = self.followed(resistance_ohm)
        # The last two differ by a second difference of the noise, as a median over half of the windows.
        scatter = 1.25 * 6**0.5 * self.noise[-1] / (self.step_v * (len(self.samples) / 2) ** 0.5)
        return bool(
            abs(first - 1) < 0.3 and abs(second) < 0.15 and abs(second - third) < max(0.1, 3 * scatter)
        )


def cut(
    time_s: Floats, samples: Floats, steps_v: Floats, conducting: np.ndarray, period_s: float
) -> Windows | None:
    """Cut out the windows in which the most common set of packs conducts. Returns None for too few."""
    sets = Counter(map(bytes, conducting[(steps_v != 0).any(axis=1) & conducting.any(axis=1)]))
    if not sets:
        return None
    chosen = np.frombuffer(sets.most_common(1)[0][0], np.bool_)
    packs = np.flatnonzero(chosen)
    samples, steps_v = samples[:, np.append(packs, -1)], steps_v[:, packs]
    sound = np.isfinite(samples).all(axis=1) & np.isfinite(steps_v).all(axis=1)
    sound &= (conducting == chosen).all(axis=1)
    gaps_s = np.diff(time_s, prepend=np.nan)
    follows = sound & np.roll(sound, 1) & (np.abs(gaps_s - period_s) <= _JITTER * period_s)

    # A stretch is a run of samples with no switch or gap between them.
    starts = np.flatnonzero(~follows | (steps_v != 0).any(axis=1))
    sizes = np.diff(starts, append=len(time_s))
    quiet = np.arange(len(time_s)) - np.repeat(starts, sizes) >= 4
    if quiet.sum() < 4 * FEWEST:
        return None
    # The fourth difference of the samples is almost pure noise, with 70 times the variance of one sample.
    noise = np.quantile(np.abs(np.diff(samples, 4, axis=0)[quiet[4:]]), 0.7, axis=0) / (1.036 * 70**0.5)

    clear = np.abs(steps_v[starts]).max(axis=1) > _CLEAR * noise[-1]
    usable = follows[starts] & clear & (sizes >= LENGTHS[0]) & (np.append(0, sizes[:-1]) >= BEFORE)
    starts, sizes = starts[usable][-_MOST:], sizes[usable][-_MOST:]
    if len(starts) < FEWEST:
        return None
    rungs = np.searchsorted(LENGTHS, np.minimum(sizes, _LONGEST_S / period_s), side="right") - 1
    lengths = np.array(LENGTHS)[np.maximum(rungs, 0)]
    rows = starts[:, None] + np.minimum(np.arange(-BEFORE, lengths.max()), lengths[:, None] - 1)
    return Windows(packs, samples[rows], lengths, steps_v[starts], noise, float(gaps_s[follows].mean()))
