"""Draw lines of any length with a bounded number of points, without losing any peak."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import plotly.graph_objects as go

from ...models.compiled.kernel import Floats
from .style import LIMIT, plain, shortened

_MOST_POINTS = 12_000  # the most in one line: several to a pixel, and still quick to zoom


@dataclass(frozen=True)
class Line:
    """A line to plot. Between each `x` and the `x` before it, the value ranged from `low` to `high`.

    If `low` and `high` have several columns, each column is drawn as a line, under one name. A `band` fills
    the area from `low` to `high` instead.
    """

    name: str
    x: Floats
    low: Floats
    high: Floats
    colour: str
    dashed: bool = False
    band: bool = False
    follows: str = ""  # the name of another line, whose entry in the legend also covers this line

    @staticmethod
    def level(name: str, value: float, end: float, colour: str, follows: str = "") -> "Line":
        """Return a dashed horizontal line from 0 to `end`, such as a limit."""
        values = np.full(2, value)
        return Line(name, np.array([0.0, end]), values, values, colour, dashed=True, follows=follows)

    @property
    def count(self) -> int:
        return 1 if self.low.ndim == 1 else self.low.shape[1]


def limit_lines(limits: Iterable[float], shown: Sequence[Line], reach: float) -> list[Line]:
    """Return lines for the limits within `reach` of the data. A distant limit would only squash the plot."""
    lowest, highest = min(np.nanmin(line.low) for line in shown), max(np.nanmax(line.high) for line in shown)
    near = sorted(limit for limit in limits if lowest - reach <= limit <= highest + reach)
    end = max(line.x[-1] for line in shown)
    return [Line.level("limit", limit, end, LIMIT, "limit" * (n > 0)) for n, limit in enumerate(near)]


def peaks(x: Floats, low: Floats, high: Floats, most: int) -> tuple[Floats, Floats]:
    """Thin a line to at most `most` points, by keeping the lowest and the highest of each stretch."""
    if len(x) <= most and np.array_equal(low, high, equal_nan=True):
        return x, low
    lowest, highest = _extreme_places(low, high, most)
    places, values = np.stack([lowest, highest], axis=1), np.stack([low[lowest], high[highest]], axis=1)
    falls = lowest > highest
    places[falls], values[falls] = places[falls, ::-1], values[falls, ::-1]
    return x[places.ravel()], values.ravel()


def traces(lines: Sequence[Line], points: int) -> list[go.Scatter]:
    """Return plotly traces for the lines, with about `points` points in total at most."""
    most = min(points // max(sum(line.count for line in lines), 1), _MOST_POINTS)
    return [_trace(line, max(most, 4)) for line in lines]


def _trace(line: Line, most: int) -> go.Scatter:
    x, y = _outline(line, most) if line.band else _strands(line, most)
    # Single precision halves the file's size, so it is used where it can still tell the points apart.
    is_fine = np.nanmax(np.abs(line.x)) < 1e4 * np.ptp(line.x)
    return go.Scatter(
        x=x.astype(np.float32 if is_fine else float),
        y=y.astype(np.float32),
        name=plain(shortened(line.name, 40)),
        legendgroup=plain(line.follows or line.name),
        showlegend=not line.follows,
        mode="lines" if len(line.x) > 1 else "markers",
        line={"color": line.colour, "width": 1.0, "dash": "3px,3px" if line.dashed else "solid"},
        marker={"color": line.colour},
        opacity=1.0 if line.count == 1 and not line.band else 0.65,
        fill="toself" if line.band else "none",
        hoveron="points",
    )


def _strands(line: Line, most: int) -> tuple[Floats, Floats]:
    """Join a line's columns into one trace, with a gap between each column and the next."""
    lows, highs = (values.reshape(len(line.x), -1).T for values in (line.low, line.high))
    strands = [peaks(line.x, low, high, most) for low, high in zip(lows, highs, strict=True)]
    x, y = (np.concatenate([np.append(strand[n], np.nan) for strand in strands])[:-1] for n in range(2))
    return x, y


def _outline(line: Line, most: int) -> tuple[Floats, Floats]:
    """Return a band's outline, which runs forward along the top and back along the bottom."""
    lowest, highest = _extreme_places(line.low, line.high, most)
    lowest, highest = (np.r_[0, places, len(line.x) - 1] for places in (lowest, highest))
    return line.x[np.r_[highest, lowest[::-1]]], np.r_[line.high[highest], line.low[lowest[::-1]]]


def _extreme_places(low: Floats, high: Floats, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut the data into at most `most / 2` equal stretches, and return the indices of their extremes."""
    length = -(-len(low) // (most // 2))
    starts = np.arange(0, len(low), length)

    def least(values: Floats) -> np.ndarray:
        padded = np.full(len(starts) * length, np.inf)
        padded[: len(values)] = np.where(np.isnan(values), np.inf, values)
        return starts + padded.reshape(-1, length).argmin(axis=1)

    return least(low), least(-high)
