"""Distortion of a sampled voltage and current, in windows of ten cycles.

Everything but the fundamental and DC counts, also between the harmonics, so a glitch cannot hide.
"""

import math
from typing import Any

import numpy as np

from ...models.compiled.kernel import Floats
from ..results.run_data import Chart

HIGHEST = 50
_CYCLES = 10


def harmonic_powers(samples: Floats, cycles_per_sample: float) -> tuple[float, Floats]:
    """The fundamental's mean square, and that of the rest in groups around each harmonic, from 0 up."""
    angle = 2 * np.pi * cycles_per_sample * np.arange(len(samples))
    basis = np.array([np.ones(len(samples)), np.sin(angle), np.cos(angle)])
    fit = np.linalg.solve(basis @ basis.T, basis @ samples)
    power = 2 * np.abs(np.fft.rfft(samples - fit @ basis) / len(samples)) ** 2
    nearest = np.rint(np.fft.rfftfreq(len(samples)) / cycles_per_sample).astype(int)
    return float(fit[1:] @ fit[1:]) / 2, np.bincount(nearest, power, HIGHEST + 1).astype(float)


class Distortion:
    """The THD of one signal. A window counts only if the amplitude asked for was constant throughout."""

    def __init__(self, cycles_per_sample: float) -> None:
        self._cycles_per_sample = cycles_per_sample
        self._size = round(_CYCLES / cycles_per_sample)
        self._pending, self._asked = np.zeros(0), math.nan
        self._fundamental, self._rest, self.worst = 0.0, np.zeros(1), 0.0

    def add(self, samples: Floats, asked: float) -> None:
        """`asked` is the amplitude that was wanted; 0 leaves the samples out."""
        if not abs(asked - self._asked) < 0.002 * abs(asked):  # start a new window, two cycles later
            self._pending, self._asked = np.zeros(0), asked
            samples = samples[2 * self._size // _CYCLES :] if asked else samples[:0]
        pending = np.concatenate([self._pending, samples])
        whole = len(pending) - len(pending) % self._size
        self._pending = pending[whole:]
        for window in pending[:whole].reshape(-1, self._size):
            fundamental, rest = harmonic_powers(window, self._cycles_per_sample)
            if fundamental > 0:
                self._fundamental, self._rest = self._fundamental + fundamental, self._rest + rest
                self.worst = max(self.worst, math.sqrt(rest[: HIGHEST + 1].sum() / fundamental))

    def figures(self, name: str) -> dict[str, Any]:
        keys = (f"{name}_thd", f"{name}_thd_worst", f"{name}_thd_whole_band")
        if not self._fundamental:
            return dict.fromkeys(keys)
        shares = self._rest / self._fundamental
        values = (math.sqrt(shares[: HIGHEST + 1].sum()), self.worst, math.sqrt(shares.sum()))
        return dict(zip(keys, values, strict=True))

    def charts(self, name: str) -> list[Chart]:
        if not self._fundamental:
            return []
        percent = 100 * np.sqrt(self._rest[2:] / self._fundamental)
        orders = np.arange(2.0, len(self._rest))
        return [
            Chart(
                f"Spectrum of the {name}", "Harmonic", "% of the fundamental", orders, {name: percent}, "bars"
            )
        ]
