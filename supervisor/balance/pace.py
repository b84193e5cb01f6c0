"""Minimising the outer loop's cost H, so that all members reach the end of the SoC window together.

The members are the modules of one pack, or the packs of the site. The plan looks over a span S, in which
their mean SoC moves a quarter of the way to the end of the SoC window. Member j has the fraction p_j of the
total energy (its portion), and its SoC moves by x_j S, where x_j is its pace. The paces solve

    minimise    sum_j p_j [ w_soc (x_j - 1 - e_j / S)² + w_temperature (T_j + h_j (x_j - 1))²
                            + 2 w_loss l_j (x_j - 1) + r (x_j - 1)² ]
    subject to  sum_j p_j x_j = 1,    slowest_j <= x_j <= fastest_j

    e_j   the SoC that member j has left beyond the mean, less its offset from `steering`
    T_j   its temperature above the mean, in units of 10 K
    h_j   its temperature rise over the span, in units of 10 K
    l_j   ten times the fraction of its power that it loses

Only the one sum couples the members. Each pace is therefore a clipped linear function of that constraint's
Lagrange multiplier. Newton's method finds the multiplier, with bisection wherever a step would leave the
bracket, so the solution cannot fail.
"""

from ...models.compiled.kernel import Record, Records, kernel
from ..request import DISCHARGE
from .records import FREE_PACE

_SPAN = 0.25  # S, as a fraction of the SoC that is left
_SHORTEST_SPAN = 0.0015  # the smallest S, in SoC
_THERMAL_S = 600.0  # the longest time over which heating is predicted
TEMPERATURE_C = 10.0  # the unit of T and h, in kelvin
_LOSS = 10.0  # the factor in l
_EVENNESS = 0.05  # r, which makes all members move alike when every weight is 0
_DOUBT = 0.5  # A difference in SoC of this many standard deviations counts half.
_MOST_STEPS = 40  # the most iterations for the multiplier; two or three are usual
_CLOSE = 1e-9  # the tolerance on the mean pace


@kernel
def soc_left(soc: float, weights: Record, way: int) -> float:
    """Return the SoC that is left until the end of the SoC window in direction `way`."""
    return soc - weights.min_soc if way == DISCHARGE else weights.max_soc - soc


@kernel
def span_soc(left: float, least_soc: float) -> float:
    return max(_SPAN * left, _SHORTEST_SPAN, least_soc)


@kernel
def heating(member: Record, span: float, soc_per_s: float) -> float:
    """Return h for one member, where the mean SoC usually moves at `soc_per_s`."""
    return member.heating_c_s * min(span / soc_per_s, _THERMAL_S) / TEMPERATURE_C


@kernel
def set_paces(
    members: Records, weights: Record, way: int, least_soc: float, soc_per_s: float, heat_weight: float
) -> None:
    """Set each member's pace for direction `way`.

    `least_soc` is the shortest span allowed. It must cover the SoC that moves before the next plan acts.
    """
    left = temperature_c = 0.0
    for member in members:
        left += member.portion * soc_left(member.soc, weights, way)
        temperature_c += member.portion * member.temperature_c
    span = span_soc(left, least_soc)

    lowest = highest = 0.0  # bounds on the multiplier
    for member in members:
        ahead = soc_left(member.soc, weights, way) - left
        ahead *= ahead**2 / (ahead**2 + (_DOUBT * member.soc_std) ** 2 + 1e-12)
        ahead -= member.offset_soc if way == DISCHARGE else -member.offset_soc
        warming = heating(member, span, soc_per_s)
        member.curvature = weights.soc + heat_weight * warming**2 + _EVENNESS
        member.pull = weights.soc * ahead / span - weights.loss * _LOSS * member.loss
        member.pull -= heat_weight * warming * (member.temperature_c - temperature_c) / TEMPERATURE_C
        lowest = min(lowest, member.curvature * (member.slowest - 1.0) - member.pull)
        highest = max(highest, member.curvature * (member.fastest - 1.0) - member.pull)
    multiplier = _multiplier(members, way, lowest, highest)
    for member in members:
        member.pace[way] = _pace(member, multiplier, way) if member.portion > 0.0 else 1.0


@kernel
def _multiplier(members: Records, way: int, lowest: float, highest: float) -> float:
    """Return the multiplier at which the mean pace is 1, or the bound that comes nearest to that."""
    multiplier = 0.0
    for _ in range(_MOST_STEPS):
        excess, slope = -1.0, 0.0
        for member in members:
            pace = _pace(member, multiplier, way)
            excess += member.portion * pace
            if member.led == FREE_PACE and member.slowest < pace < member.fastest:
                slope += member.portion / member.curvature
        if abs(excess) < _CLOSE:
            break
        lowest, highest = (multiplier, highest) if excess < 0.0 else (lowest, multiplier)
        multiplier -= excess / slope
        if not lowest < multiplier < highest:
            multiplier = (lowest + highest) / 2.0
    return multiplier


@kernel
def _pace(member: Record, multiplier: float, way: int) -> float:
    if member.led != FREE_PACE:  # The member's calibration fixes its pace.
        return member.fastest if member.led == 1 + way else 0.0
    return min(max(1.0 + (member.pull + multiplier) / member.curvature, member.slowest), member.fastest)
