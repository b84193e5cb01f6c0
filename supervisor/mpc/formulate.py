"""Writing this period's `Problem` from the estimates, the limits and the outer loop's targets."""

import math

from ...estimators.pack import total_resistance
from ...estimators.site import Model
from ...models.cells.circuit import look_ahead, set_step
from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Floats, Record, Records, kernel
from ...models.compiled.stage import stage
from ...models.site.hardware import Hardware
from ..balance.records import Targets
from ..command import Command
from ..limits.packs import DITHER_C, may_insert, rating_a
from ..limits.records import PEAK, Limits
from ..monitor.faults import HOLD
from ..monitor.status import Health
from ..request import CHARGE, DISCHARGE, Request
from .problem import Problem
from .sub_cell import ITEMS, sub_cell_price, write_items

# A full-bridge module whose planned duty is negative is reversed above this price, in switches.
_REVERSING_PRICE = 1.0
_REVERSING_RESERVE = 1.1  # The pack must then still be able to make this many times the link's voltage.
# A plan may use this fraction of the room to a current limit, because the current that a switch causes is
# uncertain.
_TRUSTED_RIPPLE = 0.7
_BETWEEN_C = 0.5  # the largest current, in C, that a plan may choose to drive between packs
_RIPPLE_ROOM = 1.2  # the margin, as a factor, on the allowed current between packs
_LEAST_RIPPLE_C = 0.02  # the room, in C, that is always left about a pack's target current


class Setup(Bundle):
    """The settings and the memory of `formulate`."""

    stage_cells: Records  # a copy of the cells' records for each horizon stage
    lengths_s: Floats  # the length of each horizon stage, when all are in use
    weights_s: Floats  # the time that each horizon stage counts as in the cost
    horizon_s: float
    price_unit: float
    dwell_s: float
    capacitor_errors: Floats  # for each pack, the last error from `sub_cell_price`


@stage
def formulate(
    hardware: Hardware,
    setup: Setup,
    model: Model,
    health: Health,
    limits: Limits,
    targets: Targets,
    request: Request,
    last: Command,
    problem: Problem,
) -> None:
    stage_cells, capacitor_errors, asked = setup.stage_cells, setup.capacitor_errors, request.site[0]
    head, status, site = problem.head[0], health.site[0], targets.site[0]
    head.stages, start_s = asked.stages, 0.0
    for k in range(head.stages):
        # A single horizon stage counts for the whole horizon, but has the limits of the coming period.
        length_s = setup.lengths_s[k] if head.stages > 1 else status.period_s
        head.length_s[k] = setup.weights_s[k] if head.stages > 1 else setup.horizon_s
        for cell in stage_cells[k]:
            set_step(cell, status.delay_s + max(start_s + length_s / 2.0, status.period_s))
        start_s += length_s

    conductance = 0.0
    for index in range(len(hardware.packs)):
        total, own, terms = model.packs[index], targets.packs[index], problem.packs[index]
        for k in range(head.stages):
            load_a = model.link[0].load_a + asked.coming_a[k]
            terms.offset_v[k] = total.offset_v - total.resistance_ohm * own.target_a[k]
            terms.offset_v[k] -= site.target_v + hardware.link[0].resistance_ohm * load_a
        _write_modules(hardware, setup, model, health, limits, targets, last, problem, index)
        _add_drift(hardware, stage_cells, model, own, problem, index)
        terms.share = health.packs[index].on_line / limits.packs[index].present_ohm
        conductance += terms.share
        _bound_current(hardware.packs[index], total, limits.packs[index], own, head, terms)

    for index in range(len(hardware.packs)):
        pack, terms, sub_cell = hardware.packs[index], problem.packs[index], hardware.sub_cells[index]
        terms.share /= max(conductance, 1e-300)
        if terms.stop - terms.start > pack.stop - pack.start:
            total, usable = model.packs[index], health.packs[index].sub_cell_usable
            last_v = model.outlook[sub_cell.last].emf_v
            price, capacitor_errors[index] = sub_cell_price(
                sub_cell, pack, total, last_v, head, terms, capacitor_errors[index]
            )
            items = problem.modules[terms.stop - ITEMS - 1 : terms.stop]
            write_items(sub_cell, total, usable, last.packs[index].sub_cell, price, head.stages, items)
    _bound_link(limits.site[0], site, asked, status.load_a, problem)


@kernel
def _write_modules(
    hardware: Hardware,
    setup: Setup,
    model: Model,
    health: Health,
    limits: Limits,
    targets: Targets,
    last: Command,
    problem: Problem,
    index: int,
) -> None:
    """Write the voltage, the allowed states and the price of each module in one pack.

    A module has two states in any one problem: 0 and 1, or -1 and 0 if it is reversed or is about to be. A
    module's limits take priority over its dwell time.
    """
    pack, head, status, own = hardware.packs[index], problem.head[0], health.packs[index], limits.packs[index]
    current_a = targets.packs[index].target_a[0]
    way = DISCHARGE if current_a >= 0.0 else CHARGE
    spare_v = own.reach_v - _REVERSING_RESERVE * targets.site[0].target_v
    for j in range(pack.start, pack.stop):
        ahead, target = model.outlook[j], targets.modules[j]
        term = problem.modules[j - pack.start + problem.packs[index].start]
        term.previous = state = last.states[j]
        wants_to = target.duty[way] < 0.0 and target.price > _REVERSING_PRICE
        side = -1 if state < 0 or (state == 0 and wants_to and spare_v > 2.0 * ahead.emf_v) else 1
        spare_v -= 2.0 * ahead.emf_v * (side < 0)
        term.voltage_v = ahead.emf_v - side * ahead.resistance_ohm * current_a
        able = side * may_insert(limits.modules[j], own, side)
        dwelt_s = health.modules[j].dwelt_s
        for k in range(head.stages):
            low, high = min(able, 0), max(able, 0)
            dwelling = dwelt_s < setup.dwell_s - 1e-9 and status.on_line and not status.joining
            if health.modules[j].faults & HOLD or (dwelling and low <= state <= high):
                low = high = state
            term.low[k], term.high[k], term.price[k] = low, high, setup.price_unit * target.price
            dwelt_s += setup.lengths_s[k]


@kernel
def _add_drift(
    hardware: Hardware, stage_cells: Records, model: Model, own: Record, problem: Problem, index: int
) -> None:
    """Add to a pack's offsets the polarisation and load drop of its inserted modules in each horizon
    stage.
    """
    pack, terms = hardware.packs[index], problem.packs[index]
    for j in range(pack.start, pack.stop):
        module, estimate, term = (
            hardware.modules[j],
            model.estimates[j],
            problem.modules[j - pack.start + terms.start],
        )
        for k in range(problem.head[0].stages if term.previous else 0):
            emf_v, resistance_ohm = look_ahead(stage_cells[k, module.cell], model.circuits[j])
            emf_v += estimate.bias_v + estimate.residual_v
            stage_v = module.cells * (emf_v - term.previous * resistance_ohm * own.target_a[k])
            terms.offset_v[k] += term.previous * (stage_v - term.voltage_v)


@kernel
def _bound_current(
    pack: Record, total: Record, limits: Record, own: Record, head: Record, terms: Record
) -> None:
    """Write the bounds that keep a pack within its peak current limits.

    The pack's present current is measured. A change of that current is less certain, and is largest just
    after a switch, when only R0 resists.
    """
    instant_ohm = min(total_resistance(total, total.modules_ohm), limits.present_ohm)
    for way in range(2):
        sign = 1.0 if way == DISCHARGE else -1.0
        for k in range(head.stages):
            target_a = sign * own.target_a[k]
            # The peak limit is set by the weakest module that may be inserted, but that module can be left
            # bypassed.
            most_a = min(target_a + DITHER_C * pack.capacity_ah, limits.peak_capability_a[way])
            room_a = max(max(limits.peak_a[way], most_a) - target_a, _LEAST_RIPPLE_C * pack.capacity_ah)
            apart_a = min(max(sign * (total.current_a - own.target_a[0]), 0.0), room_a)
            bound_v = limits.present_ohm * apart_a + _TRUSTED_RIPPLE * instant_ohm * (room_a - apart_a)
            # No price may justify a large current between packs, beyond what half a step causes anyway.
            between_a = max(_BETWEEN_C * pack.capacity_ah, limits.ripple_a, apart_a)
            bound_v = min(bound_v, limits.present_ohm * between_a * _RIPPLE_ROOM)
            # Ripple that averages out is no reason to move the link's voltage. The load is derated instead.
            ripple_a = min(_RIPPLE_ROOM * limits.dither_a, rating_a(pack, PEAK, way) - target_a)
            bound_v = max(bound_v, limits.present_ohm * ripple_a)
            (terms.high_v if way == DISCHARGE else terms.low_v)[k] = sign * bound_v


@kernel
def _bound_link(limits: Record, site: Record, request: Record, load_a: float, problem: Problem) -> None:
    """Write the bounds that keep the link within its window, even if the load stops before the next command.

    While the target is moving toward its goal, the bounds are widened to include it. While the link floats in
    a band, each horizon stage has its own target.
    """
    head = problem.head[0]
    for k in range(head.stages):
        shift_v = _drift_v(problem, k) if site.floating and k else 0.0
        for terms in problem.packs:
            terms.offset_v[k] -= shift_v
        rebound_v = limits.response * limits.source_ohm * (load_a + request.coming_a[k])
        head.low_v[k] = limits.lowest_v - min(rebound_v, 0.0) - site.target_v
        if limits.lowest_v <= 0.0:  # A link that is to be at 0 V has no lower bound.
            head.low_v[k] = -math.inf
        head.high_v[k] = limits.high_v - max(rebound_v, 0.0) - site.target_v
        if site.moving:
            half_v = 0.5 * limits.step_v
            head.low_v[k], head.high_v[k] = min(head.low_v[k], -half_v), max(head.high_v[k], half_v)


@kernel
def _drift_v(problem: Problem, k: int) -> float:
    """Return the change of the link's voltage from horizon stage 0 to stage `k`, without any switch."""
    drift_v = 0.0
    for terms in problem.packs:
        drift_v += terms.share * (terms.offset_v[k] - terms.offset_v[0])
    return drift_v
