"""Keep a battery in frequency response near its target SoC, by buying and selling blocks of energy ahead."""

import math
from collections.abc import Callable

from ...models.compiled.kernel import Floats
from ...models.site.layout import Layout
from ...models.units import HOUR_S
from .load import Load

# Each block corrects this fraction of the error. That is stable even on a battery with half its rated energy.
_GAIN = 0.5


class Trader:
    """Orders each block `lead_s` before it begins, from the modules' SoCs that `soc` returns at that time."""

    def __init__(self, load: Load, layout: Layout, soc: Callable[[], Floats]) -> None:
        self._rule, self._soc = load.upkeep, soc
        self._modules_wh = layout.rated_wh
        self._orders_w: dict[int, float] = {}  # the power sold in each block that has not yet ended
        self._next = math.ceil(self._rule.lead_s / self._rule.block_s - 1e-9) if self._rule else 0

    def power_w(self, time_s: float) -> float:
        """Return the power that is being sold at this time, at the link. Times must not fall between
        calls."""
        rule = self._rule
        if rule is None:
            return 0.0
        now = time_s / rule.block_s + 1e-9  # the time, in blocks
        while self._next <= now + rule.lead_s / rule.block_s:
            self._orders_w = {block: w for block, w in self._orders_w.items() if block + 1 > now}
            block_h, rated_wh = rule.block_s / HOUR_S, float(self._modules_wh.sum())
            sold_wh = block_h * sum(w * min(block + 1 - now, 1) for block, w in self._orders_w.items())
            excess_wh = float(self._modules_wh @ self._soc()) - sold_wh - rule.soc * rated_wh
            if abs(excess_wh) > rule.band * rated_wh:
                self._orders_w[self._next] = min(
                    max(_GAIN * excess_wh / block_h, -rule.power_w), rule.power_w
                )
            self._next += 1
        return self._orders_w.get(int(now), 0.0)
