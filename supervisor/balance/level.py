"""Choosing the level in a band, for all packs at once (US 2025/0266693 A1, paragraphs 66 and 123).

More inserted modules mean less current and less loss. The chosen level is therefore the highest that meets
three conditions, in this order of priority: every pack can make it, it leaves room to both edges of the band
for the load to swing, and all modules can still reach the end of the SoC window together. Levels are compared
by their open-circuit voltage, which does not depend on the load. Between changes the link's voltage floats,
as a fixed pack's does.

A change of level charges or discharges the link's capacitor, with a surge that adds to the load's current or
subtracts from it. Unless the window or a module's limit is at stake, the change waits for a gentle moment, at
which the sum of the two is small.
"""

import math

from ...models.compiled.kernel import Record, Records, kernel
from ...models.units import HOUR_S
from ..limits.records import Limits
from .records import Targets

_SWING = 1.3  # Room is kept for this many times the present load.
_SWING_C = 0.5  # Room is always kept for at least this C-rate.
_DWELL_S = 60.0  # After a change, the level does not rise for efficiency alone for this long.
_EDGE_DWELL_S = 20.0  # It does not rise at all for this long. If needed, the load is derated meanwhile.
# A moment is gentle if the load in the surge's direction is under this fraction of the typical load.
_GENTLE = 0.8
_LAST_SOC = 0.04  # The level does not rise for efficiency this near to the end of the SoC window.


@kernel
def change_of_level_v(
    packs: Records,
    limits: Limits,
    targets: Targets,
    request: Record,
    open_v: float,
    load_a: float,
    step_s: float,
) -> float:
    """Return the change to make now in the open-circuit voltage `open_v`.

    It is whole steps, and usually zero.
    """
    site, own = limits.site[0], targets.site[0]
    together_v = surely_v = corridor_soc = left_soc = math.inf
    capacity_ah = 0.0
    for index in range(len(packs)):
        pack = targets.packs[index]
        if pack.on_line:
            together_v, surely_v = min(together_v, pack.together_v), min(surely_v, pack.surely_together_v)
            corridor_soc, left_soc = min(corridor_soc, pack.corridor_soc), min(left_soc, pack.left_soc)
            capacity_ah += packs[index].capacity_ah
    low_v = max(site.low_v, request.low_v + site.margin_v) if site.lowest_v == site.low_v else site.lowest_v
    bottom_v = low_v + site.source_ohm * max(_SWING * load_a, _SWING_C * capacity_ah)
    top_v = site.high_v - site.source_ohm * max(-_SWING * load_a, _SWING_C * capacity_ah)
    reach_v = max(site.reach_v, site.lowest_v) + 0.5 * site.step_v
    may_rise = own.level_s > _DWELL_S and left_soc > _LAST_SOC
    spare_v = min(site.margin_v, max(top_v - bottom_v - site.step_v, 0.2 * site.margin_v) / 2.0)
    drop_v = site.source_ohm * load_a

    # A level's shortfalls are how far it misses each condition, in volts and in order of priority. A new
    # level must keep `spare_v` more room to the edges than the present one.
    present = best = (
        max(open_v - reach_v, 0.0),
        _outside_v(open_v, bottom_v, top_v),
        max(open_v - together_v, 0.0),
    )
    best_steps = 0
    for steps in range(
        math.ceil((low_v - open_v) / site.step_v), math.floor((site.high_v - open_v) / site.step_v) + 1
    ):
        level_v = open_v + steps * site.step_v
        if (
            steps == 0
            or (steps > 0 and own.level_s < _EDGE_DWELL_S)
            or not low_v <= level_v - drop_v <= site.high_v
        ):
            continue
        shortfalls = (
            max(level_v - reach_v, 0.0),
            _outside_v(level_v, bottom_v + spare_v, top_v - spare_v),
            max(level_v - (surely_v if steps > 0 else together_v), 0.0),
        )
        if shortfalls < best or (shortfalls == best and steps > best_steps and (may_rise or best_steps != 0)):
            best, best_steps = shortfalls, steps

    is_urgent = best[0] < present[0] or best[1] < present[1] or request.balance_first
    is_gentle = math.copysign(1.0, best_steps) * load_a <= _GENTLE * own.typical_a
    own.waited_soc = (own.waited_soc + abs(load_a) * step_s / (HOUR_S * capacity_ah)) * (best_steps != 0)
    if not (is_urgent or is_gentle or own.waited_soc > 0.5 * corridor_soc):
        return 0.0
    return best_steps * site.step_v


@kernel
def _outside_v(voltage_v: float, bottom_v: float, top_v: float) -> float:
    return max(bottom_v - voltage_v, voltage_v - top_v, 0.0)
