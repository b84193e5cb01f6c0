"""Which cell counts a pack's groups can put in series, and in how many ways.

A level is a number of cells in series. An alternative is a way to reach it: how many modules of each group
are inserted, or reversed if negative. Sets of levels are held as the bits of an integer.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np


class Bridges(NamedTuple):
    """A group: `modules` of `cells` each."""

    modules: int
    cells: int
    full: bool = False

    @property
    def choices(self) -> range:
        return range(-self.modules if self.full else 0, self.modules + 1)

    def __str__(self) -> str:
        return f"{self.modules}x{self.cells}{'f' if self.full else ''}"


class Span(NamedTuple):
    """Levels from `low` to `high`, both included."""

    low: int
    high: int


def lowest_level(groups: Iterable[Bridges]) -> int:
    return sum(group.choices[0] * group.cells for group in groups)


def reach_bits(groups: Iterable[Bridges], bits: int = 1) -> int:
    """Bit n is set if n cells above the lowest level can be reached."""
    for group in groups:
        left, batch = len(group.choices) - 1, 1
        while left:  # batches of 1, 2, 4, ... modules make every count
            batch = min(batch, left)
            bits |= bits << batch * group.cells
            left, batch = left - batch, 2 * batch
    return bits


def reachable(groups: Sequence[Bridges]) -> np.ndarray:
    """The levels, rising."""
    bits = reach_bits(groups)
    raw = np.frombuffer(bits.to_bytes(bits.bit_length() // 8 + 1, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(raw, bitorder="little")) + lowest_level(groups)


def _with_group(ways: np.ndarray, group: Bridges) -> np.ndarray:
    """Multiply the generating polynomial by 1 + x^c + x^2c + ..."""
    product = np.concatenate([ways, np.zeros((len(group.choices) - 1) * group.cells, ways.dtype)])
    for choice in range(1, len(group.choices)):
        product[choice * group.cells :][: len(ways)] += ways
    return product


def count_alternatives(groups: Sequence[Bridges]) -> dict[int, int]:
    """For each level, exactly, however many there are."""
    ways = np.ones(1, object)
    for group in sorted(groups, key=lambda group: group.cells):
        ways = _with_group(ways, group)
    return {level: count for level, count in enumerate(ways.tolist(), lowest_level(groups)) if count}


def list_alternatives(groups: Sequence[Bridges], most: int) -> dict[int, list[list[int]]]:
    """For each level, its first `most` alternatives in rising order.

    `tails[g][n]` counts the ways in which the groups from g on add n cells. It leads straight to the
    alternative of any rank, so the work follows the length of the list and not the number that exist.
    """
    tails = [np.ones(1, np.int64)]
    for group in reversed(groups):
        tails.insert(0, np.minimum(_with_group(tails[0], group), most))
    levels = np.flatnonzero(tails[0])
    ends = np.cumsum(tails[0][levels])
    starts = ends - tails[0][levels]
    left = np.repeat(levels, ends - starts)
    rank = np.arange(ends[-1]) - np.repeat(starts, ends - starts)

    chosen = np.zeros((len(groups), len(left)), np.int16)
    for row, group, tail in zip(chosen, groups, tails[1:], strict=True):
        padded = np.append(tail, 0)
        row += group.choices[0]
        for _ in group.choices[1:]:
            here = padded[np.minimum(left, len(tail))]
            beyond = rank >= here
            rank -= here * beyond
            left -= group.cells * beyond
            row += beyond
    rows = chosen.T.tolist()
    places = zip((levels + lowest_level(groups)).tolist(), starts.tolist(), ends.tolist(), strict=True)
    return {level: rows[start:end] for level, start, end in places}


def gaps(levels: np.ndarray) -> list[Span]:
    """The runs of cell counts that cannot be reached."""
    return [Span(low + 1, high - 1) for low, high in pairwise(levels.tolist()) if high - low > 1]


def finest_span(levels: np.ndarray) -> tuple[int, Span]:
    """The smallest step between two levels, and the longest span, from 0 up, that has no other step."""
    levels = levels[levels >= 0]
    steps = np.diff(levels)
    if not len(steps):
        return 0, Span(0, 0)
    edges = np.flatnonzero(np.diff(steps == steps.min(), prepend=False, append=False)).reshape(-1, 2)
    start, end = edges[np.diff(edges).argmax()]
    return int(steps.min()), Span(int(levels[start]), int(levels[end]))


def widest_step(levels: np.ndarray, span: Span) -> int | None:
    """The largest step between the levels that cover a span, or None if they do not reach its top."""
    if levels[-1] < span.high:
        return None
    first, last = np.searchsorted(levels, span.low, "right") - 1, np.searchsorted(levels, span.high)
    return int(np.diff(levels[first : last + 1]).max(initial=0))


def span_for(low_v: float, high_v: float, empty_cell_v: float, full_cell_v: float) -> Span:
    """The levels that a range of voltages needs, from full cells at its foot to empty ones at its top."""
    return Span(math.floor(low_v / full_cell_v + 1e-9), math.ceil(high_v / empty_cell_v - 1e-9))


def without_one(groups: Sequence[Bridges], index: int) -> list[Bridges]:
    """The layout with one module of a group bypassed for good."""
    return [*groups[:index], groups[index]._replace(modules=groups[index].modules - 1), *groups[index + 1 :]]


def grouped(sizes: Iterable[int]) -> list[Bridges]:
    return [Bridges(len(list(same)), size) for size, same in groupby(sorted(sizes, reverse=True))]
