"""The level in a band ([0066]): how many modules are in, chosen for all packs at once.

More modules mean less current and less loss. So the level is the highest that keeps room to both edges for
the load to swing, and at which all modules still end together ([0123]), in that order. Levels are compared by
their open-circuit voltage, which a change of the load does not move. Between changes the link floats, as a
fixed pack's does.

A change charges the link's capacitor, with a surge that adds to the load's current or takes from it. Unless
the window or a module's limit is at stake, it waits for a moment at which the sum is small.
"""

import math

from ...models.compiled.kernel import Record, Records, kernel
from ..limits.records import Limits
from .records import Targets

_SWING, _SWING_C = 1.3, 0.5  # the room kept: for this many times the present load, and at least for this one
_DWELL_S = 60.0  # after a change, the level does not rise by choice for this long
_EDGE_DWELL_S = 20.0  # nor for the sake of the band's bottom for this long: the load is derated meanwhile
_GENTLE = 0.8  # of the typical load: with less in the direction of the surge, the moment is gentle
_LAST_SOC = 0.04  # the level does not rise by choice this near to the end of the SoC window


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
    """The change to make now in the open-circuit voltage `open_v`: a number of steps, and mostly none."""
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

    # What is wrong with a level, in volts and in the order of priority. A new one must win by `spare_v`.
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
        faults = (
            max(level_v - reach_v, 0.0),
            _outside_v(level_v, bottom_v + spare_v, top_v - spare_v),
            max(level_v - (surely_v if steps > 0 else together_v), 0.0),
        )
        if faults < best or (faults == best and steps > best_steps and (may_rise or best_steps != 0)):
            best, best_steps = faults, steps

    is_urgent = best[0] < present[0] or best[1] < present[1] or request.balance_first
    is_gentle = math.copysign(1.0, best_steps) * load_a <= _GENTLE * own.typical_a
    own.waited_soc = (own.waited_soc + abs(load_a) * step_s / (3600.0 * capacity_ah)) * (best_steps != 0)
    if not (is_urgent or is_gentle or own.waited_soc > 0.5 * corridor_soc):
        return 0.0
    return best_steps * site.step_v


@kernel
def _outside_v(voltage_v: float, bottom_v: float, top_v: float) -> float:
    return max(bottom_v - voltage_v, voltage_v - top_v, 0.0)
