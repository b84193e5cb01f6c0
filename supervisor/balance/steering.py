"""Steering: the SoC offsets that move wear and heat to the members that can best take them.

A module that is to be spared, or is warmer than its pack, is restrained. It keeps more charge than the others
while they discharge, and more room while they charge, so its cycles are shallower. Its offset is a fraction
of the SoC that the pack has left, so all modules still become empty or full together. That fraction is
limited to what the module can catch up by being always inserted. The packs are steered against each other in
the same way.

The offsets move only as fast as charge flows, so the plan never sees a step in them.
"""

from ...models.compiled.kernel import Record, Records, kernel
from ..request import CHARGE, DISCHARGE
from .pace import soc_left
from .records import LAST_SOC

# At a weight of 1, each kelvin restrains a member by 1 / 29, or about 3.5 %, of the SoC that is left. Between
# 2 and 5 %, life differs by about 1 %.
_WARMTH_C = 29.0
# By direction, the fraction of its spare pace that a member may rely on to catch up. The remainder allows for
# errors of SoC. Discharge is more cautious because charge that is not caught up there is lost to the load,
# whereas a charge only takes longer.
_USABLE_SPARE = (0.8, 0.9)
_MOST_RELIEF = 0.9  # the largest fraction of its usual work that a member is relieved of
# A member leads by at most this fraction of the SoC left, so that it does not run out early.
_MOST_AHEAD = 0.5
_BISECTIONS = 20


@kernel
def steer(members: Records, weights: Record, heat_weight: float, moved_soc: float) -> None:
    """Update the members' offsets as their mean SoC falls by `moved_soc`, which is negative on charge."""
    soc = temperature_c = lowest = highest = 0.0
    for member in members:
        soc += member.portion * member.soc
        temperature_c += member.portion * member.temperature_c
    for member in members:
        member.restraint = weights.health * member.sparing
        member.restraint += heat_weight * (member.temperature_c - temperature_c) / _WARMTH_C
        lowest = min(lowest, member.restraint - member.spare[DISCHARGE] - member.spare[CHARGE])
        highest = max(highest, member.restraint + _MOST_AHEAD)
    left, room = max(soc_left(soc, weights, DISCHARGE), 0.0), max(soc_left(soc, weights, CHARGE), 0.0)
    way, sign, moved = (DISCHARGE, 1.0, moved_soc) if moved_soc >= 0.0 else (CHARGE, -1.0, -moved_soc)
    to_go = max((left - LAST_SOC if way == DISCHARGE else room) - moved, 0.0)

    # The work that some members are relieved of goes to the others. Bisect for the neutral restraint, at
    # which the changes of the offsets sum to zero.
    for _ in range(_BISECTIONS):
        neutral, total = (lowest + highest) / 2.0, 0.0
        for member in members:
            total += member.portion * _offset_change(member, way, neutral, to_go, moved)
        lowest, highest = (neutral, highest) if total > 0.0 else (lowest, neutral)

    mean = 0.0
    for member in members:
        offset = member.offset_soc + sign * _offset_change(member, way, highest, to_go, moved)
        offset = max(offset, -member.spare[CHARGE] * room, -left)
        member.offset_soc = min(offset, member.spare[DISCHARGE] * left, room)
        mean += member.portion * member.offset_soc
    for member in members:
        member.offset_soc -= mean


@kernel
def _offset_change(member: Record, way: int, neutral: float, to_go: float, moved: float) -> float:
    """Return how much further the member should lag the mean, limited to what the SoC `moved` allows."""
    fraction = min(max(member.restraint - neutral, -_MOST_AHEAD), _USABLE_SPARE[way] * member.spare[way])
    present_lag = member.offset_soc if way == DISCHARGE else -member.offset_soc
    return min(max(fraction * to_go - present_lag, -member.spare[way] * moved), _MOST_RELIEF * moved)
