"""The surge with which packs charge the link's capacitor when their count of cells in series changes.

It is over in a millisecond or so, within one of the plant's steps, so it is worked out in closed form. The
conducting packs are taken as one source behind R and L, whose voltage steps by dV against the capacitor C:

    peak = dV / Z exp(-zeta g)        Z = sqrt(L / C),  zeta = R / (2 Z)
    g    = acos(zeta) / sqrt(1 - zeta²) below critical damping, and acosh(zeta) / sqrt(zeta² - 1) above it

Each pack carries its share of that on top of its own current. This is exact for packs with the same L / R
that all take the same step. Otherwise it errs high: a pack is given the larger of its shares by conductance
and by inductance, and the worse of its currents before and after the switch.
"""

import math

from ..models.kernel import Record, Records, kernel, record_type

SURGE = record_type(
    peak_a=float,  # the largest in any pack, in either direction
    over_a=float,  # the peak that was furthest above its rating, as a ratio; 0 if none was above
    rating_a=float,  # the rating that it was above
    needed_h=float,  # in every pack, to keep all surges within the ratings; infinite if none would
)

_LEAST_H = 1e-15  # stands for no inductance, so that the formula has no special case
_BISECTIONS = 40


@kernel
def step_peak_a(step_v: float, resistance_ohm: float, inductance_h: float, capacitance_f: float) -> float:
    """The peak current of a series RLC circuit after a step of voltage. It has the step's sign."""
    impedance_ohm = math.sqrt(max(inductance_h, _LEAST_H) / capacitance_f)
    damping = resistance_ohm / (2.0 * impedance_ohm)
    phase = 1.0
    if damping < 1.0:
        phase = math.acos(damping) / math.sqrt(1.0 - damping**2)
    elif damping > 1.0:
        phase = math.acosh(damping) / math.sqrt(damping**2 - 1.0)
    return step_v / impedance_ohm * math.exp(-damping * phase)


@kernel
def record_surge(
    surge: Record, link: Record, branches: Records, ratings: Records, voltage_v: float, load_a: float
) -> None:
    """`branches` have the sources after the switch and the currents before it. The link was at `voltage_v`
    under `load_a`. `ratings` have each pack's `max_discharge_a` and `max_charge_a`."""
    conductance = source_a = per_henry = count = 0.0
    for branch in branches:
        if branch.conducting:
            conductance += 1.0 / branch.resistance_ohm
            source_a += branch.emf_v / branch.resistance_ohm
            per_henry += 1.0 / max(branch.inductance_h, _LEAST_H)
            count += 1.0
    if count == 0.0:
        return
    node_v = (source_a - load_a) / conductance
    step_v = node_v - link.resistance_ohm * load_a - voltage_v
    sign, resistance_ohm = math.copysign(1.0, step_v), 1.0 / conductance + link.resistance_ohm
    step_v = abs(step_v)
    total_a = step_peak_a(step_v, resistance_ohm, 1.0 / per_henry + link.inductance_h, link.capacitance_f)

    for index in range(len(branches)):
        branch = branches[index]
        if not branch.conducting:
            continue
        by_conductance = 1.0 / (branch.resistance_ohm * conductance)
        by_inductance = 1.0 / (max(branch.inductance_h, _LEAST_H) * per_henry)
        own_a = max(sign * branch.current_a, sign * (branch.emf_v - node_v) / branch.resistance_ohm)
        peak_a = own_a + max(by_conductance, by_inductance) * total_a
        surge.peak_a = max(surge.peak_a, abs(peak_a), abs(branch.current_a))
        rating_a = ratings[index].max_discharge_a if sign > 0.0 else ratings[index].max_charge_a
        if peak_a > rating_a:
            if peak_a * surge.rating_a >= surge.over_a * rating_a:
                surge.over_a, surge.rating_a = peak_a, rating_a
            most_a = (rating_a - own_a) / max(by_conductance, 1.0 / count)
            needed_h = _bounding_h(step_v, resistance_ohm, link.capacitance_f, most_a) - link.inductance_h
            surge.needed_h = max(surge.needed_h, count * needed_h)


@kernel
def _bounding_h(step_v: float, resistance_ohm: float, capacitance_f: float, most_a: float) -> float:
    """The least inductance at which the peak is `most_a`. That of an undamped circuit is an upper bound."""
    if most_a <= 0.0:
        return math.inf
    low_h, high_h = 0.0, capacitance_f * (step_v / most_a) ** 2
    for _ in range(_BISECTIONS):
        middle_h = (low_h + high_h) / 2.0
        if step_peak_a(step_v, resistance_ohm, middle_h, capacitance_f) > most_a:
            low_h = middle_h
        else:
            high_h = middle_h
    return high_h


def surge_notes(surge: Record) -> list[str]:
    """What the summary says about surges above a rating."""
    if not surge["over_a"]:
        return []
    found = (
        f"a switch charged the link's capacitor with a surge of {surge['over_a']:,.0f} A in one pack, "
        f"above its rating of {surge['rating_a']:,.0f} A"
    )
    if math.isinf(surge["needed_h"]):
        return [
            f"{found}; no inductance would bound it, because a pack was beyond its rating even without it"
        ]
    needed_h = max(float(surge["needed_h"]), _LEAST_H)
    digit_h = 10.0 ** (math.floor(math.log10(needed_h)) - 1)  # the advice is rounded up, to two digits
    return [
        f"{found}; inductance_h = {math.ceil(needed_h / digit_h) * digit_h:.2g} in each pack would bound it"
    ]
