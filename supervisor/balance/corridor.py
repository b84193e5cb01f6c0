"""Keeping each module's charge in a corridor about H's plan, by a price on being in.

A module's debt is the charge that it has given beyond its planned duty. With b the debt in half-widths of
the corridor, counted in the direction of the current, being in costs

    b (0.5 + 0.5 b⁶)   switches.

So a module at the corridor's edge costs one switch, and two at opposite edges trade places. Inside, the inner
loop is nearly free to choose modules for their voltage. Outside, the price has no cap, and outbids any gain
in tracking. The corridor narrows with the charge that is left, so all modules arrive together.
"""

from ...estimators.site import Model
from ...models.compiled.kernel import Record, Records, States, kernel
from ...models.site.hardware import Hardware
from ..limits.packs import may_insert
from ..limits.records import Limits
from ..request import CHARGE, DISCHARGE
from .records import Targets

_WIDTH, _NARROWEST_SOC = 0.03, 0.0005  # the half-width: a share of the SoC that is left, and at least this
# Small modules make the fine steps and hold little energy. So the corridor of one that is this many times
# smaller than the largest narrows no further than this.
_SMALL, _SMALL_SOC = 2.5, 0.0035
_PERIODS = 1.5  # no corridor is narrower than the SoC that moves in so many periods
_BALANCE_FIRST = 0.4  # of the width, where the setpoint puts balance first
# A module that is in counts as this many half-widths less in debt, and one that is out as so many more. Where
# the price is steep, two modules would otherwise trade places in every period.
_HYSTERESIS = 0.15
_FAR = 8.0  # beyond so many half-widths the price grows linearly, so that it never outbids a constraint
_INSIDE = 0.5  # the linear part of the price, in switches at the edge
_DUTY = (
    2.5  # switches for each unit of duty: a module that is planned to be always in replaces one that is not
)
_WEAKNESS = 100.0  # switches for a module that would halve the load's limit
_SET_ASIDE = 30.0  # switches for a module that is to be out for its calibration
_PEAKS = 10.0  # heat that is moved in time costs no charge, so it counts this much more
_LEAST_C = 0.02  # prices fade below the usual current, or below this one, so that nothing switches at rest


@kernel
def set_corridor(pack: Record, modules: Records, way: int, left: float, period_soc: float) -> None:
    """When the load turns toward a nearer end, the corridor narrows at once. The debts shrink with it, and H
    plans afresh for what that takes off them."""
    before_soc = pack.corridor_soc
    pack.corridor_soc = max(_WIDTH * left, _NARROWEST_SOC, _PERIODS * period_soc)
    if way != pack.way and pack.corridor_soc < before_soc:
        for module in modules:
            module.debt_ah *= pack.corridor_soc / before_soc
    pack.way, pack.left_soc = way, left


@kernel
def count_debts(
    pack: Record, model: Model, limits: Limits, targets: Targets, index: int, step_s: float
) -> None:
    """Add the last step's charge. Only differences within a pack count, so the debts' energies sum to 0.

    A current against the pack's target is left to H: the prices were set for the other direction.
    """
    charge_ah = model.packs[index].current_a * step_s / 3600.0
    charge_ah *= charge_ah * targets.packs[index].target_a[0] > 0.0
    way = DISCHARGE if charge_ah >= 0.0 else CHARGE
    owed_wh = all_v = 0.0
    for j in range(pack.start, pack.stop):
        target, ahead = targets.modules[j], model.outlook[j]
        if not limits.modules[j].usable:  # H plans afresh for it when it returns
            target.debt_ah = 0.0
        elif _is_free(limits, index, j, ahead.state):
            target.debt_ah += (ahead.state - target.duty[way]) * charge_ah
        owed_wh += target.debt_ah * ahead.emf_v
        all_v += limits.modules[j].usable * ahead.emf_v
    for j in range(pack.start, pack.stop):
        if limits.modules[j].usable:
            targets.modules[j].debt_ah -= owed_wh / all_v


@kernel
def _is_free(limits: Limits, index: int, j: int, state: int) -> bool:
    """A module that its limits keep out falls behind through no choice of the inner loop's. H replans it."""
    own = limits.modules[j]
    return state != 0 or (own.weakness == 0.0 and may_insert(own, limits.packs[index], 1))


@kernel
def _peak_factor(pack: Record, current_a: float) -> float:
    """Heat grows as the square of the current. So a warm module that sits out the peaks, and works in the
    lulls, gives the same charge and stays cooler. A current against the load's drift counts as a peak, since
    it has to flow back."""
    if (pack.drift_a >= 0.0) != (current_a >= 0.0):
        return _PEAKS
    return (
        _PEAKS * min(abs(current_a) * pack.size_a / pack.square_a2 - 1.0, 1.0)
        if pack.square_a2 > 0.0
        else 0.0
    )


@kernel
def set_prices(
    hardware: Hardware,
    model: Model,
    limits: Limits,
    weights: Record,
    targets: Targets,
    index: int,
    states: States,
    balance_first: bool,
) -> None:
    pack, own = hardware.packs[index], targets.packs[index]
    current_a, largest_v = own.target_a[0], model.packs[index].largest_v
    way, sign = (DISCHARGE, 1.0) if current_a >= 0.0 else (CHARGE, -1.0)
    peak = _peak_factor(own, own.share_a)
    flowing_a = max(abs(current_a), sign * model.packs[index].current_a)
    strength = min(flowing_a / max(own.typical_a, _LEAST_C * pack.capacity_ah), 1.0)
    for j in range(pack.start, pack.stop):
        target, price = targets.modules[j], 0.0
        if limits.modules[j].usable and own.corridor_soc > 0.0:
            smaller = largest_v / (hardware.modules[j].cells * model.circuits[j].ocv_v)
            width = max(own.corridor_soc, _SMALL_SOC * min((smaller - 1.0) / (_SMALL - 1.0), 1.0))
            width = _BALANCE_FIRST * own.corridor_soc if balance_first else width
            debt = sign * target.debt_ah / (target.capacity_ah * width)
            debt += _HYSTERESIS * (1.0 - 2.0 * states[j])
            price = weights.soc * debt * (_INSIDE + (1.0 - _INSIDE) * min(abs(debt), _FAR) ** 6)
            price += _DUTY * (own.mean_duty - target.duty[way])
            heat = peak * target.warmth_soc / own.corridor_soc
            price += heat * (1.0 + abs(heat))
        target.price = strength * price + _WEAKNESS * limits.modules[j].weakness
        if target.set_aside and (target.duty[way] == 0.0 or flowing_a < _LEAST_C * pack.capacity_ah):
            target.price = max(target.price, _SET_ASIDE)
    marginal = _marginal_price(pack, model.outlook, limits, targets, index)
    for j in range(pack.start, pack.stop):  # so far it has been the price of a module of the largest size
        target = targets.modules[j]
        target.price = (target.price - marginal) * model.outlook[j].emf_v / largest_v


@kernel
def _marginal_price(pack: Record, outlook: Records, limits: Limits, targets: Targets, index: int) -> float:
    """The price nearest to 0 below which just enough modules lie to make the link's voltage. With it taken
    off, prices choose which modules are in, and never how many."""
    modules = targets.modules
    for j in range(pack.start + 1, pack.stop):  # insertion sort: the order changes slowly
        moving, place = modules[j].order, j
        while place > pack.start and modules[modules[place - 1].order].price > modules[moving].price:
            modules[place].order = modules[place - 1].order
            place -= 1
        modules[place].order = moving
    own = limits.packs[index]
    missing_v = targets.site[0].target_v + own.present_ohm * targets.packs[index].target_a[0]
    marginal = 0.0
    for place in range(pack.start, pack.stop):
        j = modules[place].order
        if may_insert(limits.modules[j], own, 1):
            if missing_v < outlook[j].emf_v / 2.0:
                return min(marginal, modules[j].price)
            marginal = max(marginal, modules[j].price)
            missing_v -= outlook[j].emf_v
    return marginal
