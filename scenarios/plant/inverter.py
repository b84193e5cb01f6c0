"""The currents of the link's load and charger in one of the plant's steps.

An inverter with a lag moves its current i toward its demand, clipped to the stated limits:

    lag di/dt = clip(demand, -charge limit, discharge limit) - i

Each step draws the exact mean of that curve, so the charge that it moves does not depend on the period.
"""

import math

from ...models.compiled.kernel import Record, Records, kernel
from ...models.link import holding_current, load_current


@kernel
def demand_a(
    link: Record,
    branches: Records,
    voltage_v: float,
    current_a: float,
    power_w: float,
    charger_a: float,
    step_s: float,
) -> float:
    """Return the current that a load of a current plus a power would draw in the next step, without
    limits."""
    net_a = load_current(link, branches, voltage_v, current_a - charger_a, power_w, step_s)
    if math.isnan(net_a):  # the link cannot carry the whole demand, but it may carry the limit
        return current_a + power_w / max(voltage_v, 1e-3)
    return net_a + charger_a


@kernel
def follow_demand(
    link: Record,
    branches: Records,
    state: Record,
    current_a: float,
    power_w: float,
    charger_a: float,
    discharge_limit_a: float,
    charge_limit_a: float,
    step_s: float,
) -> float:
    """Advance `state.inverter_a` by a step, and return its mean. With no pack conducting, it drops to 0."""
    live = False
    for branch in branches:
        live |= branch.conducting
    if not live:
        state.inverter_a = 0.0
        return 0.0
    wanted_a = demand_a(link, branches, state.voltage_v, current_a, power_w, charger_a, step_s)
    target_a = min(max(wanted_a, -charge_limit_a), discharge_limit_a)
    gap_a, closed = state.inverter_a - target_a, -math.expm1(-step_s / state.lag_s)
    state.inverter_a -= gap_a * closed
    if abs(state.inverter_a) < 1e-30:  # arithmetic on subnormal numbers is slow
        state.inverter_a = 0.0
    return target_a + gap_a * closed * state.lag_s / step_s


@kernel
def feed_open_link(
    link: Record, branches: Records, voltage_v: float, current_a: float, step_s: float
) -> float:
    """Return the part of a charging current that flows while no pack is enabled.

    Even a source that ignores the stated limits does not drive its own terminals above the link's limit.
    """
    return min(max(holding_current(link, branches, voltage_v, link.max_voltage_v, step_s), current_a), 0.0)


@kernel
def net_load(
    link: Record,
    branches: Records,
    voltage_v: float,
    current_a: float,
    power_w: float,
    charger_a: float,
    charger_v: float,
    step_s: float,
) -> tuple[float, float]:
    """Return the load's current minus the charger's, and the charger's current.

    The first is NaN if the link would collapse.
    """
    load_a = load_current(link, branches, voltage_v, current_a - charger_a, power_w, step_s)
    if charger_a <= 0.0 or math.isnan(load_a):
        return load_a, charger_a
    back_a = min(max(holding_current(link, branches, voltage_v, charger_v, step_s) - load_a, 0.0), charger_a)
    return load_a + back_a, charger_a - back_a
