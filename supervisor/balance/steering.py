"""Where H wants each member's SoC, so that wear and heat go to those that can best take them.

A module that is more worn or warmer than its pack is held back: it keeps more charge than the others
while they discharge, and more room while they charge. So its cycles are shallower. What it holds back is
a share of what the pack has left, so that all still empty, or fill, together; and that share is one that
the pack's spare voltage lets it catch up. The packs are steered against each other in the same way.

The offsets move only as fast as charge flows, so the plan never sees a step in them.
"""

import math

from ...models.kernel import Record, Records, kernel
from .records import LAST_SOC

# At a weight of 1, a member this far from the mean is held back by three quarters of the most.
_SOH, _WARMTH_C = 0.012, 4.0
_SURE_SOH = 0.02  # an estimate that is this unsure counts half
# The share of the spare voltage that catching up may need. What fails to catch up on discharge is lost
# to the load, and a worn module is better off low than high, so most of the steering is done on charge.
_DISCHARGE_CAUTION, _CHARGE_CAUTION = 0.4, 0.7
_REST = 0.9  # the most of its share of the work that a member is let off


@kernel
def steer(members: Records, weights: Record, moved_soc: float, spare_down: float, spare_up: float) -> None:
    """Move a group's offsets as its mean SoC falls by `moved_soc`, which is negative on charge.

    The spares say how much faster than the mean a member can discharge, and charge, as a share.
    """
    soc = _set_restraints(members, weights)
    left, room = max(soc - weights.min_soc, 0.0), max(weights.max_soc - soc, 0.0)
    moved = abs(moved_soc)
    if moved_soc >= 0.0:
        sign, spare = 1.0, spare_down
        reach = _DISCHARGE_CAUTION * spare * max(left - LAST_SOC - moved, 0.0)
    else:
        sign, spare = -1.0, spare_up
        reach = _CHARGE_CAUTION * spare * max(room - moved, 0.0)

    slower = faster = 1e-100
    for member in members:
        change = _change(member, sign, reach, moved, spare)
        slower += member.portion * max(change, 0.0)
        faster += member.portion * max(-change, 0.0)
    both = min(slower, faster)  # what some are let off, the others must do
    mean = 0.0
    for member in members:
        change = _change(member, sign, reach, moved, spare)
        offset = member.offset_soc + sign * change * both / (slower if change > 0.0 else faster)
        member.offset_soc = min(max(offset, -spare_up * room, -left), spare_down * left, room)
        mean += member.portion * member.offset_soc
    for member in members:
        member.offset_soc -= mean


@kernel
def _change(member: Record, sign: float, reach: float, moved: float, spare: float) -> float:
    """How much more it should hold back, as far as it can in this move."""
    return min(max(member.restraint * reach - sign * member.offset_soc, -spare * moved), _REST * moved)


@kernel
def _set_restraints(members: Records, weights: Record) -> float:
    """Returns the group's mean SoC."""
    soc = soh = temperature_c = 0.0
    for member in members:
        soc += member.portion * member.soc
        soh += member.portion * member.soh
        temperature_c += member.portion * member.temperature_c
    mean = 0.0
    for member in members:
        wear = (soh - member.soh) / (_SOH * (1.0 + member.soh_variance / _SURE_SOH**2))
        warmth = (member.temperature_c - temperature_c) / _WARMTH_C
        member.restraint = math.tanh(weights.health * wear + weights.temperature * warmth)
        mean += member.portion * member.restraint
    largest = 1.0
    for member in members:
        member.restraint = (member.restraint - mean) * (member.portion > 0.0)
        largest = max(largest, abs(member.restraint))
    for member in members:
        member.restraint /= largest
    return soc
