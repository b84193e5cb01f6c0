"""The surge of current into the link's capacitor when the packs change their number of cells in series.

A surge lasts about a millisecond, which is within one of the plant's steps, so it is worked out in closed
form. The conducting packs are taken as one source behind a resistance R and an inductance L. The source's
voltage steps by dV against the capacitor C:

    i(u) = dV / Z exp(-zeta u) sin(w u) / w       Z = sqrt(L / C),  zeta = R / (2 Z),  w = sqrt(1 - zeta²)

The time u is in units of sqrt(L C), and the peak is at u = acos(zeta) / w. Above critical damping, the
functions are the hyperbolic ones. Each pack carries a fraction of i on top of its own current. That current
moves from its old value to its new value with the pack's own time constant L / R. The result is exact if all
packs have the same L / R. Otherwise a pack is given the larger of two fractions: its part of the total
conductance, and its part of the total 1 / L.
"""

import math

from ...models.compiled.kernel import Record, Records, kernel, record_type

SURGE = record_type(
    peak_a=float,  # the largest current in any pack, in either direction
    over_a=float,  # the peak with the highest ratio to its rating, or 0 if no peak exceeded a rating
    rating_a=float,  # the rating that this peak exceeded
    needed_h=float,  # the inductance in each pack that would keep all surges within the ratings, or infinity
)

_LEAST_H = 1e-15  # used in place of zero inductance, so that the formula needs no special case
_BISECTIONS = 40
# A pack's peak is sought on a logarithmic grid of times, from half the time of the capacitor's peak up to
# 2 ** _DOUBLINGS times that time.
_SAMPLES_PER_DOUBLING, _DOUBLINGS = 8, 3


@kernel
def step_peak_a(step_v: float, resistance_ohm: float, inductance_h: float, capacitance_f: float) -> float:
    """Return the peak current of a series RLC circuit after a step of voltage. It has the step's sign."""
    impedance_ohm = math.sqrt(max(inductance_h, _LEAST_H) / capacitance_f)
    damping = resistance_ohm / (2.0 * impedance_ohm)
    return step_v / impedance_ohm * _response(damping, _peak_time(damping))


@kernel
def _peak_time(damping: float) -> float:
    if damping < 1.0:
        return math.acos(damping) / math.sqrt(1.0 - damping**2)
    return math.acosh(damping) / math.sqrt(damping**2 - 1.0) if damping > 1.0 else 1.0


@kernel
def _response(damping: float, time: float) -> float:
    """Return i(u) divided by dV / Z."""
    if damping == 1.0:
        return time * math.exp(-time)
    rate = math.sqrt(abs(1.0 - damping**2))
    return (
        math.exp(-damping * time)
        * (math.sin(rate * time) if damping < 1.0 else math.sinh(rate * time))
        / rate
    )


@kernel
def record_surge(
    surge: Record, link: Record, branches: Records, ratings: Records, voltage_v: float, load_a: float
) -> None:
    """Work out the surge of one switch, and update the worst values in `surge`.

    `branches` have the sources after the switch and the currents before it. Before the switch, the link was
    at `voltage_v` under `load_a`. `ratings` have each pack's `max_discharge_a` and `max_charge_a`.
    """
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
    inductance_h = 1.0 / per_henry + link.inductance_h
    impedance_ohm = math.sqrt(inductance_h / link.capacitance_f)
    damping, unit_s = resistance_ohm / (2.0 * impedance_ohm), impedance_ohm * link.capacitance_f
    peak_time = _peak_time(damping)

    for index in range(len(branches)):
        branch = branches[index]
        if not branch.conducting:
            continue
        by_conductance = 1.0 / (branch.resistance_ohm * conductance)
        own_h = max(branch.inductance_h, _LEAST_H)
        scale_a = max(by_conductance, 1.0 / (own_h * per_henry)) * step_v / impedance_ohm
        before_a, after_a = sign * branch.current_a, sign * (branch.emf_v - node_v) / branch.resistance_ohm
        peak_a = own_a = max(before_a, after_a)
        for sample in range(-_SAMPLES_PER_DOUBLING, _DOUBLINGS * _SAMPLES_PER_DOUBLING + 1):
            time = peak_time * 2.0 ** (sample / _SAMPLES_PER_DOUBLING)
            left = math.exp(-time * unit_s * branch.resistance_ohm / own_h)
            peak_a = max(peak_a, after_a + (before_a - after_a) * left + scale_a * _response(damping, time))
        surge.peak_a = max(surge.peak_a, peak_a, abs(before_a), abs(after_a))
        rating_a = ratings[index].max_discharge_a if sign > 0.0 else ratings[index].max_charge_a
        if peak_a > rating_a:
            if peak_a * surge.rating_a >= surge.over_a * rating_a:
                surge.over_a, surge.rating_a = peak_a, rating_a
            # The advised inductance is sufficient but may not be the least. It adds the surge's peak to the
            # larger of the pack's own currents before and after the switch.
            most_a = (rating_a - own_a) / max(by_conductance, 1.0 / count)
            needed_h = _bounding_h(step_v, resistance_ohm, link.capacitance_f, most_a) - link.inductance_h
            surge.needed_h = max(surge.needed_h, count * needed_h)


@kernel
def _bounding_h(step_v: float, resistance_ohm: float, capacitance_f: float, most_a: float) -> float:
    """Return the least inductance that limits the peak to `most_a`. The undamped circuit bounds the
    search."""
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
    """Return the summary's note on surges above a rating, if there were any."""
    if not surge["over_a"]:
        return []
    found = (
        f"a switch charged the link's capacitor with a surge of {surge['over_a']:,.0f} A in one pack, "
        f"above its rating of {surge['rating_a']:,.0f} A"
    )
    if math.isinf(surge["needed_h"]):
        return [
            f"{found}; no inductance would bound it, because a "
            "pack was above its rating even without the surge"
        ]
    needed_h = max(float(surge["needed_h"]), _LEAST_H)
    digit_h = 10.0 ** (math.floor(math.log10(needed_h)) - 1)  # the advice is rounded up, to two digits
    return [
        f"{found}; inductance_h = {math.ceil(needed_h / digit_h) * digit_h:.2g} in each pack would bound it"
    ]
