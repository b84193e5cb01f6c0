"""The prices that keep each module's charge within a corridor about the outer loop's plan.

A module's debt is the charge that it has given beyond its planned duty. Let b be the debt in half-widths of
the corridor, counted in the direction of the current. Inserting the module then has the price

    b (0.5 + 0.5 b⁶)   switches.

The unit is the cost of one switch in the inner loop. At the corridor's edge (b = 1) the price is one switch,
so two modules at opposite edges swap places. At b = 2 it is 65 switches. Inside the corridor, the inner loop
is nearly free to choose modules for their voltage. Outside, the price has no cap, and outweighs any gain in
tracking. The corridor narrows with the charge that is left, so all modules reach the end together.
"""

from ...estimators.site import Model
from ...models.compiled.kernel import Record, Records, States, kernel
from ...models.site.hardware import Hardware
from ...models.units import HOUR_S
from ..limits.packs import may_insert
from ..limits.records import Limits
from ..request import CHARGE, DISCHARGE
from .records import LEAST_TYPICAL_C, Targets

_WIDTH = 0.03  # the corridor's half-width, as a fraction of the SoC that is left
_NARROWEST_SOC = 0.0005  # the smallest half-width
# Small modules make the fine voltage steps and store little energy, so their corridors stay wider. A module
# is small if the pack's largest module has this many times its voltage.
_SMALL = 2.5
_SMALL_SOC = 0.0035  # the smallest half-width for a small module
_PERIODS = 1.5  # The half-width is at least the SoC that moves in this many periods.
_BALANCE_FIRST = 0.4  # the factor on the width when the setpoint has `balance_first`
# An inserted module's debt counts as this many half-widths less, and a bypassed module's as this many more.
# Where the price is steep, two modules would otherwise swap places in every period.
_HYSTERESIS = 0.15
_FAR = 8.0  # Beyond this many half-widths the price grows linearly, so it never outweighs a constraint.
_INSIDE = 0.5  # the linear part of the price at the corridor's edge, in switches
# The price for each unit of planned duty below the pack's mean, in switches. It makes a module that is
# planned to be always inserted replace one that is planned to be bypassed.
_DUTY = 2.5
_WEAKNESS = 100.0  # the price, in switches, of a module that would halve the load's limit
_SET_ASIDE = 30.0  # the price, in switches, of a module that is to be bypassed for its calibration
_PEAKS = 10.0  # the weight of heat that is avoided by timing, which is high because that costs no charge


@kernel
def set_corridor(pack: Record, modules: Records, way: int, left: float, period_soc: float) -> None:
    """Set a pack's corridor from the SoC that is `left` in direction `way`.

    When the load turns toward a nearer end of the SoC window, the corridor narrows at once. The debts shrink
    in proportion, and the next plan takes over the part that was removed.
    """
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
    """Add the last step's charge to the debts of one pack's modules.

    Only differences within a pack matter, so the debts are shifted to make their energies sum to zero. A
    current that opposes the pack's target is not counted, because the prices were set for the other
    direction. The next plan deals with that charge.
    """
    charge_ah = model.packs[index].current_a * step_s / HOUR_S
    charge_ah *= charge_ah * targets.packs[index].target_a[0] > 0.0
    way = DISCHARGE if charge_ah >= 0.0 else CHARGE
    owed_wh = all_v = 0.0
    for j in range(pack.start, pack.stop):
        target, ahead = targets.modules[j], model.outlook[j]
        if not limits.modules[j].usable:  # The module gets a new plan when it is usable again.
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
    """Return whether the inner loop was free to insert the module.

    A module that its limits keep bypassed builds up no debt. The next plan deals with its lag instead.
    """
    own = limits.modules[j]
    return state != 0 or (own.weakness == 0.0 and may_insert(own, limits.packs[index], 1))


@kernel
def _peak_factor(pack: Record, current_a: float) -> float:
    """Return the factor on a module's heat price at this current: positive in peaks and negative in lulls.

    Heat grows as the square of the current. A warm module that is bypassed in the peaks and inserted in the
    lulls therefore gives the same charge and stays cooler. A current against the load's mean direction counts
    as a peak, because its charge has to flow back.
    """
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
    """Price each module of one pack from its debt, planned duty, heat, weakness and calibration."""
    pack, own = hardware.packs[index], targets.packs[index]
    current_a, largest_v = own.target_a[0], model.packs[index].largest_v
    way, sign = (DISCHARGE, 1.0) if current_a >= 0.0 else (CHARGE, -1.0)
    peak = _peak_factor(own, own.share_a)
    flowing_a = max(abs(current_a), sign * model.packs[index].current_a)
    # Prices fade below the typical current, so that nothing switches for them at rest.
    strength = min(flowing_a / max(own.typical_a, LEAST_TYPICAL_C * pack.capacity_ah), 1.0)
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
        if target.set_aside and (target.duty[way] == 0.0 or flowing_a < LEAST_TYPICAL_C * pack.capacity_ah):
            target.price = max(target.price, _SET_ASIDE)
    marginal = _marginal_price(pack, model.outlook, limits, targets, index)
    for j in range(pack.start, pack.stop):  # Up to here, each price is for a module of the largest size.
        target = targets.modules[j]
        target.price = (target.price - marginal) * model.outlook[j].emf_v / largest_v


@kernel
def _marginal_price(pack: Record, outlook: Records, limits: Limits, targets: Targets, index: int) -> float:
    """Return the price nearest to 0 below which there are just enough modules to make the link's voltage.

    Subtracting it from all prices makes them decide which modules are inserted, but never how many.
    """
    modules = targets.modules
    for j in range(pack.start + 1, pack.stop):  # Insertion sort is quick, because the order changes slowly.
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
