"""H itself: how fast each member of a group is to move, so that all reach the end of the SoC window together.

It looks over a span S in which the group's mean SoC moves a quarter of the way to that end. Member j, with
the portion p_j of the group's energy, moves by x_j S; x_j is its pace. H chooses the paces to

    minimise    sum_j p_j [ w_soc (x_j - 1 - e_j / S)² + w_temperature (T_j + h_j (x_j - 1))²
                            + 2 w_loss l_j (x_j - 1) + r (x_j - 1)² ]
    subject to  sum_j p_j x_j = 1,    slowest_j <= x_j <= fastest_j

    e_j   the SoC that it has left to go beyond the mean and its offset from `steering`
    T_j   its temperature above the mean, and h_j how far the span warms it, both in units of 10 K
    l_j   ten times the share of its power that it loses

The members are coupled by the one sum only. So each pace is a clipped linear function of that constraint's
multiplier, which Newton's method finds, with bisection wherever a step would leave its bracket. So there is
no solver that could fail.
"""

from ...models.compiled.kernel import Record, Records, kernel
from ..request import DISCHARGE
from .records import FREE_PACE

_SPAN = 0.25  # of the SoC that is left
_SHORTEST_SPAN = 0.0015
_THERMAL_S = 600.0  # the longest time over which heating is foreseen
TEMPERATURE_C = 10.0
_LOSS = 10.0
_EVENNESS = 0.05  # r: with every weight at 0, all members move alike
_DOUBT = 0.5  # a difference of this many standard deviations of SoC counts half
_MOST_STEPS, _CLOSE = 40, 1e-9  # of the search for the multiplier; it usually takes two or three


@kernel
def soc_left(soc: float, weights: Record, way: int) -> float:
    return soc - weights.min_soc if way == DISCHARGE else weights.max_soc - soc


@kernel
def span_soc(left: float, least_soc: float) -> float:
    return max(_SPAN * left, _SHORTEST_SPAN, least_soc)


@kernel
def heating(member: Record, span: float, soc_per_s: float) -> float:
    """h, for a group whose mean SoC usually moves at this rate."""
    return member.heating_c_s * min(span / soc_per_s, _THERMAL_S) / TEMPERATURE_C


@kernel
def set_paces(
    members: Records, weights: Record, way: int, least_soc: float, soc_per_s: float, heat_weight: float
) -> None:
    """`least_soc` is the shortest span that will do: at least what moves before the next plan has acted."""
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
    """The one at which the mean pace is 1, or the bound that comes nearest."""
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
    if member.led != FREE_PACE:  # for its calibration
        return member.fastest if member.led == 1 + way else 0.0
    return min(max(1.0 + (member.pull + multiplier) / member.curvature, member.slowest), member.fastest)
