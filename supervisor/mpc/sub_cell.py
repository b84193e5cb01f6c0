"""A pack's sub-cell stage, as two more items among its modules in the inner loop's problem.

A stage's state is t = a + b, one item for each of its pairs of switches. On a "third" stage a is 0 or 1, and
b is 0 or -1. On a "half" stage a is the second pair, and b is minus the state of the pack's last module, so
that module's item stands for it. A price on t, which rises steeply as the capacitor strays, keeps its
voltage.
"""

from ...models.compiled.kernel import Record, Records, States, kernel
from ...models.sub_cell import HALF

ITEMS = 2

_STRAY, _FURTHEST = 0.028, 1.5  # at this share of its voltage, the capacitor counts as much as a step of it
_PLAY = 0.012  # the price lags the capacitor by this share, or it would chatter where the two are even
_STEEPNESS = 7
_FLOWING_C = 0.02  # the price fades out below this current


@kernel
def write_items(
    stage: Record, total: Record, usable: bool, state: int, price: float, stages: int, items: Records
) -> None:
    """`items` has the pack's last module, whose terms are written already, and then a and b."""
    half, third = usable and stage.parts == HALF, usable and stage.parts != HALF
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
def planned_state(stage: Record, usable: bool, states: States) -> int:
    """`states` are those of the pack's last module, of a and of b."""
    return usable * (states[1] + states[2] - (stage.parts == HALF) * states[0])


@kernel
def stage_price(
    stage: Record, pack: Record, total: Record, last_v: float, head: Record, terms: Record, strayed: float
) -> tuple[float, float]:
    """The price of t, and how far the capacitor is taken to have strayed, which the next call needs."""
    wanted_v = last_v / 2.0 if stage.parts == HALF else stage.cell_v / 3.0
    error = total.sub_cell_v / max(wanted_v, 1e-3) - 1.0
    strayed = min(max(strayed, error - _PLAY), error + _PLAY)
    weight = (head.voltage_weight * terms.share + head.current_weight * (1.0 - terms.share)) * terms.share
    horizon_s = 0.0
    for k in range(head.stages):
        horizon_s += head.length_s[k]
    worth = weight * wanted_v**2 + 2.0 * head.switch_cost / horizon_s
    flow = min(max(total.current_a / (_FLOWING_C * pack.capacity_ah), -1.0), 1.0)
    return -worth * flow * min(max(strayed / _STRAY, -_FURTHEST), _FURTHEST) ** _STEEPNESS, strayed
