"""Deciding which modules to spare: the site's weakest, and only while one of them would end its service.

Service ends when a module's SoH falls to `control.end_soh`, or when the site can no longer store what its
load takes. Sparing a module delays the first. It brings the second a little nearer, because the other modules
cycle more deeply and wear grows faster than depth. The outer loop therefore compares the SoH that can still
be lost before each:

    before the weakest is retired     its SoH - end_soh
    before the load is not met        the site's SoH times the SoC that its deepest recent discharge left

It spares the weakest modules while the first is the smaller. Otherwise all modules work alike.
"""

import math

from ...models.compiled.kernel import Record, Records, kernel
from ...models.units import DAY_S
from ..request import DISCHARGE
from .pace import soc_left

# A module whose SoH is this much above the weakest's is spared 1/e as much. The value is several times the
# error of an estimate, so that the module that is truly the weakest is among those spared.
_NEAR_SOH = 0.03
_SURE_SOH = 0.02  # A difference in SoH counts half if its standard deviation is this large.
_ONSET_SOH = 0.05  # Sparing ramps in over this much SoH, so that it does not come and go with each cycle.
# The SoC that a past discharge left counts as this much more for each capacity moved since.
_FORGETTING = 0.05
_LEARNING_S = 7 * DAY_S  # A daily load counts as known after this long.


@kernel
def follow_site_wear(packs: Records, site: Record, weights: Record, moved_soc: float) -> None:
    """Update the SoH of the site's weakest module, and the need to spare it."""
    soh = left = 0.0
    site.weakest_soh = math.inf
    for pack in packs:
        if pack.portion > 0.0:
            soh += pack.portion * pack.soh
            left += pack.portion * soc_left(pack.soc, weights, DISCHARGE)
            site.weakest_soh = min(site.weakest_soh, pack.weakest_soh)
    site.unused_soc = min(site.unused_soc + _FORGETTING * abs(moved_soc), left)
    sooner_soh = soh * site.unused_soc - (site.weakest_soh - weights.end_soh)
    site.sparing = min(max(sooner_soh / _ONSET_SOH, 0.0), 1.0)


@kernel
def heat_weight(site: Record, weights: Record) -> float:
    """Return the weight with which warm members are restrained.

    Restraining a warm module has the same cost as sparing a worn one, so it is scaled by the same need. Until
    the load is known, heat is the only thing steered, and it has its full weight.
    """
    is_learning = site.periods * weights.period_s < _LEARNING_S
    return weights.temperature * (1.0 if is_learning else site.sparing)


@kernel
def set_sparing(members: Records, pack: Record, site: Record) -> None:
    """Set how much each of a pack's modules is to be spared, from 0 to 1, and the same for the whole pack."""
    pack.weakest_soh, pack.sparing = math.inf, 0.0
    for member in members:
        trust = 1.0 / (1.0 + member.soh_variance / _SURE_SOH**2)
        soh = pack.soh + trust * (member.soh - pack.soh)
        member.sparing = site.sparing * math.exp(-max(soh - site.weakest_soh, 0.0) / _NEAR_SOH)
        if member.portion > 0.0:
            pack.weakest_soh = min(pack.weakest_soh, soh)
            pack.sparing += member.portion * trust * member.sparing
