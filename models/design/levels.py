"""The levels that a pack's groups can make, and the number of ways to make each.

A level is a number of cells in series. An alternative is one way to make a level: the number of inserted
modules in each group, which is negative for reversed modules. A set of levels is stored as the bits of an
integer.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np


class Bridges(NamedTuple):
    """A group of `modules` modules with `cells` cells each, on full bridges if `full` is true."""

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
    """Return the reachable levels as bits. Bit n stands for n cells above the lowest level."""
    for group in groups:
        left, batch = len(group.choices) - 1, 1
        while left:  # Batches of 1, 2, 4, ... modules can make every count.
            batch = min(batch, left)
            bits |= bits << batch * group.cells
            left, batch = left - batch, 2 * batch
    return bits


def reachable(groups: Sequence[Bridges]) -> np.ndarray:
    """Return the reachable levels in rising order."""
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
    """Return the exact number of alternatives for each level, however large that number is."""
    ways = np.ones(1, object)
    for group in sorted(groups, key=lambda group: group.cells):
        ways = _with_group(ways, group)
    return {level: count for level, count in enumerate(ways.tolist(), lowest_level(groups)) if count}


def list_alternatives(groups: Sequence[Bridges], most: int) -> dict[int, list[list[int]]]:
    """Return the first `most` alternatives of each level, in rising order.

    `tails[g][n]` counts the ways in which the groups from g on can add n cells. Those counts lead straight to
    the alternative of any rank, so the work depends on the length of the result and not on how many
    alternatives exist.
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
    """Return the spans of levels that cannot be reached."""
    return [Span(low + 1, high - 1) for low, high in pairwise(levels.tolist()) if high - low > 1]


def finest_span(levels: np.ndarray) -> tuple[int, Span]:
    """Return the smallest step between two levels, and the longest span that has only steps of that size.

    Negative levels are ignored.
    """
    levels = levels[levels >= 0]
    steps = np.diff(levels)
    if not len(steps):
        return 0, Span(0, 0)
    edges = np.flatnonzero(np.diff(steps == steps.min(), prepend=False, append=False)).reshape(-1, 2)
    start, end = edges[np.diff(edges).argmax()]
    return int(steps.min()), Span(int(levels[start]), int(levels[end]))


def widest_step(levels: np.ndarray, span: Span) -> int | None:
    """Return the largest step between the levels that cover `span`, or None if they do not reach its top."""
    if levels[-1] < span.high:
        return None
    first, last = np.searchsorted(levels, span.low, "right") - 1, np.searchsorted(levels, span.high)
    return int(np.diff(levels[first : last + 1]).max(initial=0))


def span_for(low_v: float, high_v: float, empty_cell_v: float, full_cell_v: float) -> Span:
    """Return the levels that a voltage range needs, from `low_v` on full cells to `high_v` on empty cells."""
    return Span(math.floor(low_v / full_cell_v + 1e-9), math.ceil(high_v / empty_cell_v - 1e-9))


def without_one(groups: Sequence[Bridges], index: int) -> list[Bridges]:
    """Return the layout that is left when one module of group `index` is permanently bypassed."""
    return [*groups[:index], groups[index]._replace(modules=groups[index].modules - 1), *groups[index + 1 :]]


def grouped(sizes: Iterable[int]) -> list[Bridges]:
    """Return the groups that modules of these sizes form, with the largest size first."""
    return [Bridges(len(list(same)), size) for size, same in groupby(sorted(sizes, reverse=True))]
