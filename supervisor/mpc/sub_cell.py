"""A pack's sub-cell stage in the inner loop's problem, as two more items after the pack's modules.

An item is a variable that the problem treats like a module. The sub-cell stage's state is t = a + b, with one
item for each of its pairs of switches:

- For a "third" stage, a is 0 or 1, and b is 0 or -1.
- For a "half" stage, a is the second pair of switches, and b is minus the state of the pack's last module.
  That module's own item therefore stands for b.

A price on t keeps the capacitor at its target voltage. The price rises steeply with the capacitor's error.
"""

from ...models.compiled.kernel import Record, Records, States, kernel
from ...models.sub_cell import HALF

ITEMS = 2

# At this relative error of the capacitor's voltage, the price equals the gain from one step of that voltage.
_ERROR_SCALE = 0.028
_LARGEST_ERROR = 1.5  # The price stops growing at this multiple of `_ERROR_SCALE`.
# The price lags the relative error by this much. Otherwise the state would chatter where price and gain are
# equal.
_BACKLASH = 0.012
_STEEPNESS = 7  # the power of the error in the price
_FLOWING_C = 0.02  # The price fades out below this C-rate.


@kernel
def write_items(
    sub_cell: Record, total: Record, usable: bool, state: int, price: float, stages: int, items: Records
) -> None:
    """Write the terms of a and b, and adjust those of the pack's last module.

    `items` has that module, whose terms are already written, and then a and b.
    """
    half, third = usable and sub_cell.parts == HALF, usable and sub_cell.parts != HALF
    last, a, b = items[0], items[1], items[2]
    a.voltage_v = b.voltage_v = voltage_v = max(total.sub_cell_v, 1e-3)
    last.voltage_v -= half * voltage_v
    a.previous = usable * min(max(state + half * last.previous, 0), 1)
    b.previous = third * min(state, 0)
    for k in range(stages):
        a.low[k], a.high[k], b.low[k], b.high[k] = 0, usable, -1 * third, 0
        a.price[k] = b.price[k] = price
        last.price[k] -= half * price


@kernel
def planned_state(sub_cell: Record, usable: bool, states: States) -> int:
    """Return t from the `states` of the pack's last module, of a and of b."""
    return usable * (states[1] + states[2] - (sub_cell.parts == HALF) * states[0])


@kernel
def sub_cell_price(
    sub_cell: Record,
    pack: Record,
    total: Record,
    last_v: float,
    head: Record,
    terms: Record,
    lagged_error: float,
) -> tuple[float, float]:
    """Return the price of t, and the capacitor's lagged relative error, which the next call needs."""
    wanted_v = last_v / 2.0 if sub_cell.parts == HALF else sub_cell.cell_v / 3.0
    error = total.sub_cell_v / max(wanted_v, 1e-3) - 1.0
    lagged_error = min(max(lagged_error, error - _BACKLASH), error + _BACKLASH)
    weight = (head.voltage_weight * terms.share + head.current_weight * (1.0 - terms.share)) * terms.share
    horizon_s = 0.0
    for k in range(head.stages):
        horizon_s += head.length_s[k]
    worth = weight * wanted_v**2 + 2.0 * head.switch_cost / horizon_s
    flow = min(max(total.current_a / (_FLOWING_C * pack.capacity_ah), -1.0), 1.0)
    return -worth * flow * min(
        max(lagged_error / _ERROR_SCALE, -_LARGEST_ERROR), _LARGEST_ERROR
    ) ** _STEEPNESS, lagged_error
