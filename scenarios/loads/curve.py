"""Piecewise polynomials in time, with exact means, differences and clipping.

A knot is a time at which one piece ends and the next begins.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...models.compiled.kernel import Floats

Interpolation = Literal["linear", "hold"]


class Curve:
    """A periodic function. Each piece is a polynomial in the time since the knot at which the piece
    begins."""

    def __init__(self, knots_s: Floats, pieces: Floats) -> None:
        wide = np.diff(knots_s) > 0
        self.period_s = float(knots_s[-1])
        self._starts_s = knots_s[:-1][wide]
        self._widths_s = np.diff(knots_s)[wide]
        self._pieces = pieces[wide]
        whole = self._mean(np.arange(len(self._pieces)), np.zeros_like(self._widths_s), self._widths_s)
        self._areas = np.concatenate([[0.0], np.cumsum(whole * self._widths_s)])

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self._areas[-1])

    @property
    def is_zero(self) -> bool:
        return not self._pieces.any()

    @property
    def step_s(self) -> float:
        return float(np.median(self._widths_s))

    def before(self, time_s: float) -> float:
        """Return the value just before a time."""
        phase_s = time_s % self.period_s
        if time_s >= self.period_s / 2 and phase_s <= 4 * math.ulp(time_s):
            phase_s = self.period_s
        piece = np.searchsorted(self._starts_s, [phase_s]) - 1
        return float(self._value(piece, phase_s - self._starts_s[piece])[0])

    def means(self, edges_s: Floats) -> Floats:
        """Return the mean over each interval between `edges_s`, which must not fall.

        Where two edges are equal, the result is the value at that time.
        """
        lap, phase_s = np.divmod(edges_s, self.period_s)
        piece = np.searchsorted(self._starts_s, phase_s, side="right") - 1
        into_s = phase_s - self._starts_s[piece]
        first, last, laps = piece[:-1], piece[1:], np.diff(lap)
        means = self._mean(first, into_s[:-1], into_s[1:])

        # Running totals are used only for the whole pieces within an interval, so a long run loses no
        # precision.
        cross = np.flatnonzero((first != last) | (laps != 0))
        first, last, begin_s, end_s = first[cross], last[cross], into_s[cross], into_s[cross + 1]
        width_s = self._widths_s[first]
        head = self._mean(first, begin_s, width_s) * (width_s - begin_s)
        tail = self._mean(last, np.zeros_like(end_s), end_s) * end_s
        between = laps[cross] * self._areas[-1] - self._areas[first + 1] + self._areas[last]
        means[cross] = (head + between + tail) / (edges_s[cross + 1] - edges_s[cross])
        return means

    def _mean(self, piece: np.ndarray, begin_s: Floats, end_s: Floats) -> Floats:
        # Two-point Gauss quadrature is exact for a cubic.
        middle_s, offset_s = (begin_s + end_s) / 2, (end_s - begin_s) / math.sqrt(12)
        return (self._value(piece, middle_s - offset_s) + self._value(piece, middle_s + offset_s)) / 2

    def _value(self, piece: np.ndarray, into_s: Floats) -> Floats:
        value = np.zeros(len(piece))
        for coefficient in self._pieces[piece].T[::-1]:
            value = value * into_s + coefficient
        return value


@dataclass(frozen=True)
class Lines:
    """Straight pieces between rising knots. Each piece has its own first value and slope, so jumps are
    allowed."""

    knots_s: Floats
    pieces: Floats

    @staticmethod
    def through(time_s: Floats, values: Floats, interpolation: Interpolation) -> "Lines":
        wide = np.diff(time_s) > 0
        slope = np.diff(values)[wide] / np.diff(time_s)[wide] * (interpolation == "linear")
        return Lines(np.unique(time_s), np.column_stack([values[:-1][wide], slope]))

    def times(self, factor: float) -> "Lines":
        return Lines(self.knots_s, self.pieces * factor)

    def minus(self, other: "Lines") -> "Lines":
        """Subtract `other`, which must cover the whole time span of these lines."""
        inside = (self.knots_s[0] < other.knots_s) & (other.knots_s < self.knots_s[-1])
        knots_s = np.union1d(self.knots_s, other.knots_s[inside])
        return Lines(knots_s, self._cut_at(knots_s) - other._cut_at(knots_s))

    def mapped(self, inputs: Floats, outputs: Floats) -> "Lines":
        """Pass the values through the function that joins the points (`inputs`, `outputs`) with straight
        lines.

        The function is constant beyond its ends. A repeated input is a jump in it, and a value that stays
        exactly on a jump takes the side that is nearer to zero.
        """
        (first, slope), widths_s = self.pieces.T, np.diff(self.knots_s)
        crossings_s = [self.knots_s]
        for level in np.unique(inputs):
            into_s = np.divide(level - first, slope, out=np.zeros_like(first), where=slope != 0)
            crossings_s.append((self.knots_s[:-1] + into_s)[(into_s > 0) & (into_s < widths_s)])
        knots_s = np.unique(np.concatenate(crossings_s))
        first, slope = self._cut_at(knots_s).T
        middle = first + slope * np.diff(knots_s) / 2
        above = np.where(middle > 0, *(np.searchsorted(inputs, middle, side) for side in ("left", "right")))
        runs = np.diff(inputs)
        gains = np.pad(np.divide(np.diff(outputs), runs, out=np.zeros_like(runs), where=runs > 0), 1)[above]
        base = np.maximum(above - 1, 0)
        return Lines(
            knots_s, np.column_stack([outputs[base] + gains * (first - inputs[base]), gains * slope])
        )

    def clipped(self, low: float, high: float) -> "Lines":
        first, slope = self.pieces.T
        reach = float(np.max(np.abs(first) + np.abs(slope) * np.diff(self.knots_s)))
        ends = np.clip([low, high], -reach, reach)
        return self.mapped(ends, ends)

    def _cut_at(self, knots_s: Floats) -> Floats:
        """Return the pieces between other knots, which must include all of the present knots."""
        piece = np.searchsorted(self.knots_s[1:-1], knots_s[:-1], side="right")
        first, slope = self.pieces[piece].T
        return np.column_stack([first + slope * (knots_s[:-1] - self.knots_s[piece]), slope])
