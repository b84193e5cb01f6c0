"""One pack's choice over one run of stages, written as a knapsack problem.

While the stages before and after the run are fixed, the prices and the switching cost are linear in the
states. In the base config, each module is in its cheaper state. Flipping a module to its other state is an
item with a cost and a voltage.
"""

import math

import numpy as np

from ....models.compiled.kernel import Record, Records, States, kernel, record_type

MAX_ITEMS = 62  # A set of flips is stored as the bits of one 64-bit integer.

# One module's item. `base` is the module's state in the base config, and a flip adds `step` to that state.
ITEM = record_type(base=np.int8, step=np.int8, cost=float, voltage_v=float, rank=np.int64, flipped=np.bool_)

# One pack's data for the run that is being searched.
RUN = record_type(
    offset_v=float,  # the pack's mean offset over the run
    low_v=float,  # the bounds on e - V
    high_v=float,
    curvature=float,  # the factor on (e - V)² in the cost
    base_v=float,  # e in the base config
    base_cost=float,
    error_v=float,  # e and the linear cost, with the flips that `descent` has made
    cost=float,
    after=(float, 4),  # the descent's `Sums` over the later packs
    width_v=float,  # the width of a bin in the pack's tables
    items=np.int64,  # the number of items in `order`
    order=(np.int64, MAX_ITEMS),  # the modules that may flip, largest voltage first
    candidates=np.int64,  # the number of sets in the pack's list
    chosen=np.int64,  # the index of the chosen set
    hull=np.int64,  # the number of vertices on the hull of those sets
    vertex=np.int64,  # the sweep's position on that hull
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
    """Find each module's cheaper state over the stages `first` to `last`, and the cost of flipping it."""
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

        if low > high:  # No single state is allowed in every stage of the run.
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
    """Move the base config to within one module of the target, and list the useful items, largest first.

    An item is useful if its cost is at most `slack`.
    """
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
    """Rank the items by cost among those of the same size and direction. Returns the highest rank.

    Where there are too many items, taking them by rank keeps some of each kind.
    """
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
    """Write a pack's base config, with the flips in the bit mask `flips`, into the run's stages of `plan`."""
    for k in range(first, last + 1):
        for j in range(pack.start, pack.stop):
            plan[k, j] = items[j].base
        for n in range(run.items):
            if flips >> n & 1:
                plan[k, run.order[n]] += items[run.order[n]].step
