"""Cut a load into the steps of the duty-averaged plant.

Within a step the current flows in one direction, and the SoC moves by about two percentage points. The outer
loop plans once a step. A step is divided into parts, in each of which the load is constant.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...models.compiled.kernel import Floats
from ...models.errors import InputError
from ...models.site.layout import Layout
from ...models.units import DAY_S, HOUR_S
from ..loads import Load
from ..loads.upkeep import Trader

STEP_SOC = 0.02  # the SoC that one step moves
LONGEST_STEP_S = HOUR_S
PARTS = 8  # the most parts with a current in one step
SECONDS, CURRENT, POWER = range(3)  # the columns of `Step.parts`
_FEWEST_SAMPLES, _MOST_SAMPLES = 1000, 2_000_000
_LONGEST_S, _MOST_STEPS = 366 * DAY_S, 200_000


@dataclass(frozen=True)
class Step:
    """One step. `parts` has a row of seconds, current and power for each of up to eight parts and any
    rest."""

    parts: Floats
    duration_s: float
    current_a: float  # the current and the power are means over the step
    power_w: float

    @classmethod
    def of(cls, parts: Floats) -> "Step":
        duration_s = float(parts[:, SECONDS].sum())
        return cls(parts, duration_s, *(parts[:, SECONDS] @ parts[:, CURRENT:] / duration_s).tolist())

    @classmethod
    def steady(cls, duration_s: float, power_w: float) -> "Step":
        count = PARTS if power_w else 1
        return cls(np.array([[duration_s / count, 0.0, power_w]] * count), duration_s, 0.0, power_w)

    def split(self) -> Iterator["Step"]:
        """Yield each part as a step of its own."""
        for n, (seconds, current_a, power_w) in enumerate(self.parts.tolist()):
            yield Step(self.parts[n : n + 1], seconds, current_a, power_w)


class Duty:
    """The steps of a load. With `load.upkeep` they depend on the modules' SoCs, which `soc` returns."""

    def __init__(self, load: Load, layout: Layout, link_v: float, soc: Callable[[], Floats]) -> None:
        if load.duration_s > _LONGEST_S:
            raise InputError(
                "load: with [lifetime] the load is one duty, which may last at most 366 days; shorten it"
            )
        count = min(max(math.ceil(load.duration_s), _FEWEST_SAMPLES), _MOST_SAMPLES)
        self.sample_s = load.duration_s / count  # faster changes are averaged out
        self._current_a, self._power_w = load.means(np.arange(count + 1) * self.sample_s)
        self._link_v = link_v
        self._step_as = HOUR_S * STEP_SOC * layout.rated_wh.sum() / link_v
        if (
            np.abs(self._current_a + self._power_w / link_v).sum() * self.sample_s
            > _MOST_STEPS * self._step_as
        ):
            raise InputError(
                "load: with [lifetime] the load is one duty, which may hold at most 2000 cycles; shorten it"
            )
        self._trader, self._blocks = Trader(load, layout, soc), 0
        self._block_s = load.upkeep.block_s if load.upkeep else 0.0
        self._steps = [] if load.upkeep else list(self._cut(self._current_a, self._power_w))

    def __iter__(self) -> Iterator[Step]:
        yield from self._steps
        if self._block_s:
            count = max(round(self._block_s / self.sample_s), 1)
            for start in range(0, len(self._power_w), count):
                block = slice(start, start + count)
                sold_w = self._trader.power_w(self._blocks * self._block_s)
                self._blocks += 1
                yield from self._cut(self._current_a[block], self._power_w[block] + sold_w)

    def _cut(self, current_a: Floats, power_w: Floats) -> Iterator[Step]:
        """Cut samples of the load into stretches, and yield a discharge step, a charge step or both for each.

        Within a step, the samples are sorted by current before they are averaged into parts. That keeps the
        peaks of the current, and the heat that they cause.
        """
        load_a = current_a + power_w / self._link_v
        size = self.sample_s * (np.abs(load_a) / self._step_as + 1 / LONGEST_STEP_S)
        stretch = (np.cumsum(size) - size / 2).astype(int)
        for samples in np.split(np.arange(len(size)), np.flatnonzero(np.diff(stretch)) + 1):
            ways = [samples[load_a[samples] >= 0], samples[load_a[samples] < 0]]
            for own in sorted((way for way in ways if len(way)), key=np.mean):
                # Sort in the direction that keeps a rest at the end of the step where it was.
                fall = 1 if abs(load_a[own[0]]) >= abs(load_a[own[-1]]) else -1
                own = own[np.argsort(-fall * np.abs(load_a[own]), kind="stable")]
                part = ((np.cumsum(size[own]) - size[own] / 2) * PARTS / size[own].sum()).astype(int)
                part = np.unique(np.where(load_a[own] == 0, fall * PARTS, part), return_inverse=True)[1]
                counts = np.bincount(part)
                means = (np.bincount(part, values[own]) / counts for values in (current_a, power_w))
                yield Step.of(np.column_stack([counts * self.sample_s, *means]).astype(float))
