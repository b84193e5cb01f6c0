"""Which modules H spares: the site's weakest, and only while one of them would end its service.

Service ends when a module is down to `control.end_soh`, or when the site no longer holds what its load takes.
Sparing a module puts off the first. It brings the second a little nearer, since the others cycle more deeply,
and wear grows faster than depth. So H compares the health that can still be lost before each:

    before the weakest is retired     its SoH - end_soh
    before the load is not met        the site's SoH times the SoC that its deepest recent discharge left

It spares the weakest while the first is the smaller. Otherwise all modules share the work alike.
"""

import math

from ...models.compiled.kernel import Record, Records, kernel
from ..request import DISCHARGE
from .pace import soc_left

# A module that is this much healthier than the weakest is spared 1/e as much. It is several times the error
# of an estimate, so that the truly weakest is among those that are spared.
_NEAR_SOH = 0.03
_SURE_SOH = 0.02  # a difference of health counts half if its standard deviation is this large
_ONSET_SOH = 0.05  # sparing sets in over this much health, so that it does not come and go with each cycle
_FORGETTING = 0.05  # the SoC left by a discharge counts as this much more for each capacity moved since
_LEARNING_S = 7 * 86_400.0  # a daily load is known after this long


@kernel
def follow_site_wear(packs: Records, site: Record, weights: Record, moved_soc: float) -> None:
    """Find the weakest module's health, and the need to spare it."""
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
    """Holding back a warm module has the same cost as sparing a worn one, so it is done on the same terms.
    Until the load is known, it is all the steering that there is."""
    is_learning = site.periods * weights.period_s < _LEARNING_S
    return weights.temperature * (1.0 if is_learning else site.sparing)


@kernel
def set_sparing(members: Records, pack: Record, site: Record) -> None:
    """How far each of a pack's modules is to be spared, from 0 to 1, and how far the pack is."""
    pack.weakest_soh, pack.sparing = math.inf, 0.0
    for member in members:
        trust = 1.0 / (1.0 + member.soh_variance / _SURE_SOH**2)
        soh = pack.soh + trust * (member.soh - pack.soh)
        member.sparing = site.sparing * math.exp(-max(soh - site.weakest_soh, 0.0) / _NEAR_SOH)
        if member.portion > 0.0:
            pack.weakest_soh = min(pack.weakest_soh, soh)
            pack.sparing += member.portion * trust * member.sparing
