"""The converter bank's central controller: it divides a constant bank voltage among the modules.

All modules carry the string's current, so a module's terminal voltage sets its power. Each voltage is in
proportion to the energy that the battery has left to give or to take, so that all batteries become empty or
full together.
"""

from ...models.architectures.bank import MAX_LEGS, side_loss_w
from ...models.compiled.kernel import Floats, Record, Records, kernel
from .bank_local import shed

_HALVINGS = 25
_POWER_SHARE = 0.98


@kernel
def bank_limit_a(design: Record, known: Records, bank_v: float, sign: float) -> float:
    """The largest current, out if `sign` is 1 and in if it is -1, at which `bank_v` can be made."""
    low_a, high_a = 0.0, design.max_current_a
    trial_a = high_a
    for _ in range(_HALVINGS):
        reach_v = 0.0
        for module in known:
            reach_v += _most_v(design, module, sign * trial_a)
        if reach_v >= bank_v:
            low_a = trial_a
        else:
            high_a = trial_a
        if low_a == high_a:
            break
        trial_a = (low_a + high_a) / 2.0
    return low_a


@kernel
def allot(
    design: Record,
    known: Records,
    bank_v: float,
    string_a: float,
    min_soc: float,
    max_soc: float,
    shares: Floats,
    most_v: Floats,
    terminals_v: Floats,
) -> None:
    """Fill `terminals_v`. Voltage beyond a module's limit goes to the others. A failed module gets 0 V."""
    for j in range(len(known)):
        left = max_soc - known[j].soc if string_a < 0.0 else known[j].soc - min_soc
        shares[j] = max(left, 1e-6) * known[j].capacity_ah * known[j].emf_v
        most_v[j] = _most_v(design, known[j], string_a)
        terminals_v[j] = -1.0
    left_v, settled = bank_v, False
    while not settled:
        total, settled = 0.0, True
        for j in range(len(known)):
            total += shares[j] * (terminals_v[j] < 0.0)
        per_share_v = left_v / total if total > 0.0 else 0.0
        for j in range(len(known)):
            if terminals_v[j] < 0.0 and shares[j] * per_share_v >= most_v[j]:
                terminals_v[j], left_v, settled = most_v[j], left_v - most_v[j], False
        for j in range(len(known)):
            if settled and terminals_v[j] < 0.0:
                terminals_v[j] = shares[j] * per_share_v


@kernel
def _most_v(design: Record, module: Record, string_a: float) -> float:
    """The highest terminal voltage that keeps the battery within its limits."""
    if module.failed or string_a == 0.0:
        return 0.0 if module.failed else design.max_terminal_v
    if string_a > 0.0:
        battery_a = min(
            module.discharge_a, design.max_current_a, module.emf_v / (2.0 * module.resistance_ohm)
        )
        power_w = battery_a * (module.emf_v - module.resistance_ohm * battery_a)
        for current_a in (battery_a, string_a):
            power_w -= side_loss_w(design, current_a, shed(design, MAX_LEGS, current_a))
    else:
        battery_a = min(module.charge_a, design.max_current_a)
        power_w = battery_a * (module.emf_v + module.resistance_ohm * battery_a)
    return min(max(_POWER_SHARE * power_w / abs(string_a), 0.0), design.max_terminal_v)
