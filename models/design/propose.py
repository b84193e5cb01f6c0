"""The search for half-bridge layouts that cover a span of levels at a given step with the fewest modules.

Each module has one bridge, so this is also the fewest bridges.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from .levels import Bridges, Span, grouped, reach_bits, without_one

_TRIES = 40_000  # the most layouts that are tried for each number of bridges


class Proposals(NamedTuple):
    """The layouts found, simplest first. `proven` says that every layout with fewer bridges was ruled out."""

    layouts: list[list[Bridges]]
    proven: bool


def propose(span: Span, step: int, largest: int, *, spare: bool = False, most: int = 5) -> Proposals:
    """Return up to `most` layouts that cover `span` in steps of at most `step` cells.

    No module has more than `largest` cells. With `spare`, the span is still covered after any one module has
    failed.
    """
    known = _ladder(span, step, largest, spare)
    proven, found = True, []
    for bridges in range(-(-span.high // largest) + spare, len(known) + 1):
        sizes = _sizes(bridges, largest, bridges * largest - span.high)
        layouts = [grouped(each) for each in islice(sizes, _TRIES)]
        found = [layout for layout in layouts if _serves(layout, span, step, spare)]
        if bridges == len(known) and grouped(known) not in found:
            found.append(grouped(known))
        if found:
            break
        proven &= next(sizes, None) is None
    found.sort(key=lambda layout: (len(layout), sum(group.modules * group.cells for group in layout)))
    return Proposals(found[:most], proven)


def _ladder(span: Span, step: int, largest: int, spare: bool) -> list[int]:
    """Return module sizes that always work: each is one step larger than all the smaller ones together.

    No size exceeds `largest`.
    """
    sizes: list[int] = []
    while (surviving := sum(sizes[:-1] if spare else sizes)) < span.high:
        sizes.append(min(surviving + step, largest))
    return sizes


def _sizes(bridges: int, largest: int, slack: int) -> Iterator[tuple[int, ...]]:
    """Yield the module sizes of each layout that has at most `slack` cells fewer than `bridges * largest`.

    Layouts with few modules below the largest size come first.
    """

    def smaller(count: int, top: int, slack: int) -> Iterator[tuple[int, ...]]:
        if count == 0:
            yield ()
            return
        for size in range(top, max(largest - slack // count, 1) - 1, -1):
            for rest in smaller(count - 1, size, slack - (largest - size)):
                yield size, *rest

    for count in range(min(bridges, slack) + 1):
        for sizes in smaller(count, largest - 1, slack):
            yield (largest,) * (bridges - count) + sizes


def _serves(layout: Sequence[Bridges], span: Span, step: int, spare: bool) -> bool:
    if not spare:
        return _covers(reach_bits(layout), span, step)
    return all(_covers(reach_bits(without_one(layout, n)), span, step) for n in range(len(layout)))


def _covers(bits: int, span: Span, step: int) -> bool:
    """Return whether the levels reach the span's top, with no run of `step` missing levels touching it."""
    if bits.bit_length() <= span.high:
        return False
    near = bits
    for shift in range(1, step):
        near |= bits >> shift
    first = max(span.low - step + 1, 0)
    wanted = (1 << span.high - first + 1) - 1
    return near >> first & wanted == wanted
