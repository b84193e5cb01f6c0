"""One pack over one run of stages, as a knapsack.

With the stages before and after fixed, prices and switching are linear in the states. Each module
starts in its cheaper state, and flipping it is an item with a cost and a voltage.
"""

import math

import numpy as np

from ....models.compiled.kernel import Record, Records, States, kernel, record_type

MAX_ITEMS = 62  # a set of flips is a bit mask

ITEM = record_type(base=np.int8, step=np.int8, cost=float, voltage_v=float, rank=np.int64, flipped=np.bool_)

# A pack's part in the current run.
RUN = record_type(
    offset_v=float,  # the mean over the run
    low_v=float,  # bounds on e - V
    high_v=float,
    curvature=float,  # it pays this for (e - V)²
    base_v=float,  # e with no flips
    base_cost=float,
    error_v=float,  # e and the cost, with the flips that `descent` has made
    cost=float,
    after=(float, 4),  # the descent's sums over the packs after it
    width_v=float,  # of the bins in its tables
    items=np.int64,
    order=(np.int64, MAX_ITEMS),
    candidates=np.int64,
    chosen=np.int64,
    hull=np.int64,
    vertex=np.int64,
)


@kernel
def gather_items(
    head: Record,
    pack: Record,
    modules: Records,
    plan: States,
    first: int,
    last: int,
    run: Record,
    items: Records,
) -> None:
    """Find each module's cheaper state over stages `first` to `last`, and what leaving it costs."""
    run.base_v, run.base_cost = run.offset_v, 0.0
    for j in range(pack.start, pack.stop):
        module, item = modules[j], items[j]
        low, high = module.low[first], module.high[first]
        price = floor = 0.0
        for k in range(first, last + 1):
            low, high = max(low, module.low[k]), min(high, module.high[k])
            price += head.length_s[k] * module.price[k]
            floor += head.length_s[k] * min(module.price[k] * module.low[k], module.price[k] * module.high[k])
        before = plan[first - 1, j] if first > 0 else module.previous
        low_switches, high_switches = abs(low - before), abs(high - before)
        if last + 1 < head.stages:
            low_switches += abs(low - plan[last + 1, j])
            high_switches += abs(high - plan[last + 1, j])
        low_cost = price * low - floor + head.switch_cost * low_switches
        high_cost = price * high - floor + head.switch_cost * high_switches

        if low > high:  # no one state suits every stage of the run
            run.base_cost = math.inf
        upper = high_cost < low_cost
        item.base = high if upper else low
        item.step = low - high if upper else high - low
        item.cost = abs(high_cost - low_cost)
        item.voltage_v = item.step * module.voltage_v
        run.base_v += item.base * module.voltage_v
        run.base_cost += min(low_cost, high_cost)


@kernel
def choose_items(pack: Record, modules: Records, run: Record, items: Records, slack: float) -> None:
    """Move the base to within one module of the target, and order the items that can pay, largest first."""
    while True:
        best, best_rate = -1, math.inf
        for j in range(pack.start, pack.stop):
            item = items[j]
            closer = item.voltage_v * run.base_v < 0.0 and abs(item.voltage_v) < abs(run.base_v)
            if closer and item.cost <= slack and item.cost < best_rate * abs(item.voltage_v):
                best, best_rate = j, item.cost / abs(item.voltage_v)
        if best < 0:
            break
        item = items[best]
        run.base_v += item.voltage_v
        run.base_cost += item.cost
        item.base += item.step
        item.step, item.voltage_v, item.cost = -item.step, -item.voltage_v, -item.cost

    count = 0
    for j in range(pack.start, pack.stop):
        usable = items[j].step != 0 and items[j].cost <= slack
        items[j].rank = 0 if usable else MAX_ITEMS
        count += usable
    deepest = 0
    if count > MAX_ITEMS:
        deepest = _rank_within_kinds(pack, modules, items)

    run.items = 0
    for rank in range(deepest + 1):
        for j in range(pack.start, pack.stop):
            if items[j].rank == rank and run.items < MAX_ITEMS:
                place = run.items
                while place > 0 and abs(items[run.order[place - 1]].voltage_v) < abs(items[j].voltage_v):
                    run.order[place] = run.order[place - 1]
                    place -= 1
                run.order[place] = j
                run.items += 1


@kernel
def _rank_within_kinds(pack: Record, modules: Records, items: Records) -> int:
    """Too many items: rank them by cost among those of one size and direction, to keep some of each."""
    deepest = 0
    for j in range(pack.start, pack.stop):
        item = items[j]
        if item.rank < MAX_ITEMS:
            for other in range(pack.start, pack.stop):
                alike = items[other].step == item.step and modules[other].size == modules[j].size
                item.rank += alike and (items[other].cost, other) < (item.cost, j)
            deepest = max(deepest, min(item.rank, MAX_ITEMS - 1))
    return deepest


@kernel
def apply_set(
    pack: Record, run: Record, items: Records, flips: int, first: int, last: int, plan: States
) -> None:
    for k in range(first, last + 1):
        for j in range(pack.start, pack.stop):
            plan[k, j] = items[j].base
        for n in range(run.items):
            if flips >> n & 1:
                plan[k, run.order[n]] += items[run.order[n]].step
