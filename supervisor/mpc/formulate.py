"""Write this period's `Problem` from the estimates and the targets."""

import math

import numpy as np

from ...estimators.pack import total_resistance
from ...models.circuit import look_ahead, set_step
from ...models.kernel import Floats, Record, Records, States, kernel
from ...models.layout import Layout
from ...models.site import Control
from ..balance.targets import SLACK_C
from ..monitor.faults import HOLD
from ..monitor.status import CHARGE, DISCHARGE
from .problem import Problem, new_problem

# The default weights. A link error of one part in a thousand costs 1 a second.
_ERROR_SHARE = 1e-3
_SHARING = 12.0  # a volt between packs against a volt on the link
_SWITCH = 0.15
_TYPICAL_C = 0.02  # the least current that counts as typical
_REVERSING_PRICE = 1.0  # in switches per horizon: above it, a full bridge may reverse instead of insert


def stage_lengths_s(control: Control) -> Floats:
    """The first stage is one period. The others grow by a common ratio, to fill the horizon."""
    horizon_s = control.horizon_s or max(1.0, control.stages * control.period_s)
    if control.stages == 1:
        return np.array([horizon_s])
    powers, low, high = np.arange(control.stages), 1.0, horizon_s / control.period_s
    for _ in range(60):
        ratio = math.sqrt(low * high)
        low, high = (ratio, high) if control.period_s * np.sum(ratio**powers) < horizon_s else (low, ratio)
    return np.asarray(control.period_s * low**powers, np.float64)


def site_problem(layout: Layout) -> Problem:
    """The parts of the problem that never change."""
    control = layout.site.control
    lengths_s = stage_lengths_s(control)
    problem = new_problem(layout.packs["start"], layout.packs["stop"], lengths_s)
    lowest_v = np.minimum.reduceat(layout.nominal_v, layout.packs["start"])[layout.modules["pack"]]
    problem.modules["size"] = np.rint(layout.modules["cells"] * layout.nominal_v / lowest_v)
    # A low link is resolved no finer by its cells than a high one.
    error_v = max(_ERROR_SHARE * layout.site.link.voltage_v, 0.1 * layout.nominal_v.min())
    problem.head["voltage_weight"] = control.voltage_weight / error_v**2
    problem.head["current_weight"] = control.current_weight * _SHARING / error_v**2
    problem.head["switch_cost"] = control.switching_weight * price_unit(layout) * lengths_s.sum()
    return problem


def price_unit(layout: Layout) -> float:
    """The default cost of a switch, per second of horizon. Each pack has its share of the tracking cost
    to gain, so the more packs there are, the less a switch may cost."""
    return _SWITCH / len(layout.packs)


@kernel
def formulate(
    stage_cells: Records,
    modules: Records,
    packs: Records,
    links: Records,
    circuits: Records,
    estimates: Records,
    outlook: Records,
    totals: Records,
    module_status: Records,
    pack_status: Records,
    sites: Records,
    heads: Records,
    pack_terms: Records,
    module_terms: Records,
    price_unit: float,
) -> None:
    head, site, link = heads[0], sites[0], links[0]
    start_s = 0.0
    for k in range(head.stages):
        for cell in stage_cells[k]:
            set_step(cell, site.delay_s + max(start_s + head.length_s[k] / 2.0, site.period_s))
        start_s += head.length_s[k]
        head.high_v[k] = site.highest_v - site.target_v

    conductance = 0.0
    for index in range(len(packs)):
        pack, total, status, terms = packs[index], totals[index], pack_status[index], pack_terms[index]
        terms.share = 0.0
        for k in range(head.stages):
            terms.offset_v[k] = total.offset_v - site.target_v - link.resistance_ohm * site.load_a[k]
            terms.offset_v[k] -= total.resistance_ohm * status.target_a[k]
        typical_a = max(site.typical_a * status.weight, _TYPICAL_C * pack.capacity_ah)
        spare_v = _spare_voltage(pack, outlook, module_status, status, site.target_v)
        modules_ohm = 0.0
        for j in range(pack.start, pack.stop):
            module, own, ahead, term = modules[j], module_status[j], outlook[j], module_terms[j]
            term.previous = state = own.held if own.faults & HOLD else own.commanded
            way = DISCHARGE if status.target_a[0] >= 0.0 else CHARGE
            reverse = module.lowest < 0 and state == 0 and own.price[way] > _REVERSING_PRICE
            reverse = state < 0 or (reverse and spare_v > ahead.emf_v)
            spare_v -= reverse * (1 - state) * ahead.emf_v
            side = -1 if reverse else 1
            term.voltage_v = ahead.emf_v - side * ahead.resistance_ohm * status.target_a[0]
            modules_ohm += abs(state) * ahead.resistance_ohm
            _bound(head, pack, own, status, site, term, side)
            for k in range(head.stages):
                target_a = status.target_a[k]
                strength = min(abs(target_a) / typical_a, 1.0)
                term.price[k] = price_unit * strength * own.price[DISCHARGE if target_a >= 0.0 else CHARGE]
                if state:  # how the modules that are in drift, and sag under a changing load
                    emf_v, resistance_ohm = look_ahead(stage_cells[k, module.cell], circuits[j])
                    emf_v += estimates[j].bias_v + estimates[j].residual_v
                    stage_v = module.cells * (emf_v - state * resistance_ohm * target_a)
                    terms.offset_v[k] += state * (stage_v - term.voltage_v)
        if status.on_line:
            resistance_ohm = total_resistance(total, modules_ohm)
            terms.share = 1.0 / resistance_ohm
            conductance += terms.share
            _limit_current(head, pack, status, terms, resistance_ohm)
    for terms in pack_terms:
        terms.share /= max(conductance, 1e-300)


@kernel
def _spare_voltage(
    pack: Record, outlook: Records, module_status: Records, status: Record, target_v: float
) -> float:
    """How much voltage the pack can give up to reversed modules, and still have a tenth in reserve."""
    spare_v = -1.1 * target_v
    for j in range(pack.start, pack.stop):
        if module_status[j].limit_a[DISCHARGE] >= abs(status.target_a[0]):
            spare_v += outlook[j].emf_v
    return spare_v


@kernel
def _bound(
    head: Record, pack: Record, own: Record, status: Record, site: Record, term: Record, side: int
) -> None:
    """A module may be bypassed, or in on the given side if it can carry the current. Its limits
    outrank its dwell time."""
    start_s = own.dwelt_s
    for k in range(head.stages):
        current_a = side * min(max(status.target_a[k], status.low_a), status.high_a)
        limit_a = own.limit_a[DISCHARGE if current_a >= 0.0 else CHARGE]
        able = limit_a >= 0.0 and abs(current_a) <= limit_a + SLACK_C * pack.capacity_ah
        low, high = min(side * able, 0), max(side * able, 0)
        dwelling = start_s < site.dwell_s - 1e-9 and status.on_line and not status.joining
        if own.faults & HOLD or (dwelling and low <= term.previous <= high):
            low = high = term.previous
        term.low[k], term.high[k] = low, high
        start_s += head.length_s[k]


@kernel
def _limit_current(head: Record, pack: Record, status: Record, terms: Record, resistance_ohm: float) -> None:
    """Keep the pack within its ratings, but always leave room for some ripple about the target."""
    for k in range(head.stages):
        ripple_a = 0.01 * min(pack.max_discharge_a, pack.max_charge_a)
        terms.high_v[k] = resistance_ohm * max(status.rating_a[DISCHARGE] - status.target_a[k], ripple_a)
        terms.low_v[k] = -resistance_ohm * max(status.rating_a[CHARGE] + status.target_a[k], ripple_a)


@kernel
def stand_by(
    packs: Records, pack_status: Records, module_terms: Records, plan: States, voltage_v: float
) -> None:
    """Keep a disabled pack's config near the link's voltage, so that it is harmless if it is ever applied."""
    for index in range(len(packs)):
        pack, status = packs[index], pack_status[index]
        if status.on_line:
            continue
        missing_v, smallest_v = voltage_v, math.inf
        for j in range(pack.start, pack.stop):
            term = module_terms[j]
            plan[0, j] = (
                term.previous if status.enabled else min(max(term.previous, term.low[0]), term.high[0])
            )
            missing_v -= plan[0, j] * term.voltage_v
            smallest_v = min(smallest_v, term.voltage_v)
        while not status.enabled and abs(missing_v) > smallest_v:
            best, best_v, step = -1, abs(missing_v), 1 if missing_v > 0.0 else -1
            for j in range(pack.start, pack.stop):
                term = module_terms[j]
                left_v = abs(missing_v - step * term.voltage_v)
                if term.low[0] <= plan[0, j] + step <= term.high[0] and left_v < best_v:
                    best, best_v = j, left_v
            if best < 0:
                break
            plan[0, best] += step
            missing_v -= step * module_terms[best].voltage_v
