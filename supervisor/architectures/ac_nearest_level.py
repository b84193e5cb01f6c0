"""Nearest-level control: which cells the AC battery's master switches in one tick (1 / `rate_hz`).

The bus has time for only a few calls in a tick, and each call sets the cells of one slave. The calls are
used first to bypass cells that are no longer usable, then to reach the voltage, and last to swap an inserted
cell for one that ranks higher.
"""

import numpy as np

from ...models.compiled.kernel import Ints, Record, Records, States, kernel, record_type

MOST_CALLS = 256

BUS = record_type(
    slave_modules=np.int64,
    calls=np.int64,  # the most that fit in a tick
    used=np.int64,
    called=(np.int64, MOST_CALLS),
    hysteresis=float,  # in cells
    # Estimated sums over the cells that are commanded to be inserted.
    emf_v=float,
    resistance_ohm=float,
)


@kernel
def select(
    bus: Record,
    known: Records,
    order: Ints,
    usable: np.ndarray,
    states: States,
    wanted_v: float,
    current_a: float,
) -> float:
    """Bring `states` as near to a voltage as the calls allow, and return the voltage that they make.

    `order` ranks all cells, best first. All that are inserted have the same sign, so no H-bridge is ever
    asked for both.
    """
    bus.used = 0
    bus.emf_v = bus.resistance_ohm = 0.0
    for j in range(len(states)):
        if states[j]:
            bus.emf_v += states[j] * known[j].emf_v
            bus.resistance_ohm += known[j].resistance_ohm
            if not usable[j] and _can_call(bus, j):
                _set(bus, known, states, j, 0)

    for _ in range(bus.calls * bus.slave_modules):
        error_v = wanted_v - bus.emf_v + bus.resistance_ohm * current_a
        sign = 1 if error_v > 0.0 else -1
        leaving = sign * bus.emf_v < -1e-6
        rank = _worst(bus, order, states) if leaving else _best(bus, order, usable, states)
        if rank < 0:
            break
        j, polarity = int(order[rank]), -sign if leaving else sign
        cell_v = known[j].emf_v - known[j].resistance_ohm * polarity * current_a
        if abs(error_v) <= (0.5 + bus.hysteresis) * cell_v:
            break
        _set(bus, known, states, j, 0 if leaving else sign)

    if bus.used + 2 <= bus.calls:
        best, worst = _best(bus, order, usable, states), _worst(bus, order, states)
        if 0 <= best < worst:
            _set(bus, known, states, order[best], int(states[int(order[worst])]))
            _set(bus, known, states, order[worst], 0)
    return bus.emf_v - bus.resistance_ohm * current_a


@kernel
def _best(bus: Record, order: Ints, usable: np.ndarray, states: States) -> int:
    """The rank of the first bypassed cell that can still be called, or -1."""
    for rank in range(len(order)):
        j = order[rank]
        if not states[j] and usable[j] and _can_call(bus, j):
            return rank
    return -1


@kernel
def _worst(bus: Record, order: Ints, states: States) -> int:
    """The rank of the last inserted cell that can still be called, or -1."""
    for rank in range(len(order) - 1, -1, -1):
        if states[order[rank]] and _can_call(bus, order[rank]):
            return rank
    return -1


@kernel
def _can_call(bus: Record, j: int) -> bool:
    return bus.used < bus.calls or _is_called(bus, j)


@kernel
def _is_called(bus: Record, j: int) -> bool:
    called = False
    for call in range(bus.used):
        called |= 0 <= j - bus.called[call] < bus.slave_modules
    return called


@kernel
def _set(bus: Record, known: Records, states: States, j: int, state: int) -> None:
    if not _is_called(bus, j):
        bus.called[bus.used] = j - j % bus.slave_modules  # a slave is named by its first cell
        bus.used += 1
    bus.emf_v += (state - states[j]) * known[j].emf_v
    bus.resistance_ohm += (abs(state) - abs(states[j])) * known[j].resistance_ohm
    states[j] = state
