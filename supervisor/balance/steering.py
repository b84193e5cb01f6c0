"""Where H wants each member's SoC, so that wear and heat go to those that can best take them.

A module that is to be spared, or is warmer than its pack, is held back: it keeps more charge than the others
while they discharge, and more room while they charge. So its cycles are shallower. What it holds back is a
share of what the pack has to go, so that all still empty, or fill, together. That share is one that the
module can catch up by being always in. The packs are steered against each other in the same way.

The offsets move only as fast as charge flows, so the plan never sees a step in them.
"""

from ...models.compiled.kernel import Record, Records, kernel
from ..request import CHARGE, DISCHARGE
from .pace import soc_left
from .records import LAST_SOC

# At a weight of 1, each kelvin holds a member back by about 3.5 % of what is to go. Between 2 and 5 %, life
# differs by about 1 %.
_WARMTH_C = 29.0
# By direction, the share of its spare pace that a member counts on for catching up. The rest is for errors of
# SoC. What fails to catch up on discharge is lost to the load, whereas a charge only takes longer.
_CAUTION = (0.8, 0.9)
_REST = 0.9  # the most of its share of the work that a member is let off
_MOST_AHEAD = 0.5  # of what is to go: no member runs out early for the sake of others
_BISECTIONS = 20


@kernel
def steer(members: Records, weights: Record, heat_weight: float, moved_soc: float) -> None:
    """Move a group's offsets as its mean SoC falls by `moved_soc`, which is negative on charge."""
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

    # What some are let off, the others must do. Find the restraint at which a member does neither.
    for _ in range(_BISECTIONS):
        neutral, total = (lowest + highest) / 2.0, 0.0
        for member in members:
            total += member.portion * _change(member, way, neutral, to_go, moved)
        lowest, highest = (neutral, highest) if total > 0.0 else (lowest, neutral)

    mean = 0.0
    for member in members:
        offset = member.offset_soc + sign * _change(member, way, highest, to_go, moved)
        offset = max(offset, -member.spare[CHARGE] * room, -left)
        member.offset_soc = min(offset, member.spare[DISCHARGE] * left, room)
        mean += member.portion * member.offset_soc
    for member in members:
        member.offset_soc -= mean


@kernel
def _change(member: Record, way: int, neutral: float, to_go: float, moved: float) -> float:
    """How much more it should hold back, as far as it can in this move."""
    share = min(max(member.restraint - neutral, -_MOST_AHEAD), _CAUTION[way] * member.spare[way])
    held = member.offset_soc if way == DISCHARGE else -member.offset_soc
    return min(max(share * to_go - held, -member.spare[way] * moved), _REST * moved)
