"""Detecting a module that was replaced while the supervisor was off, so that its saved estimates are dropped.

Anything else that happens to a pack while it is off affects all of its modules. A module therefore counts as
exchanged if most other modules agree with their saved state, while its own readings contradict its saved SoC
or its resistance is far from the saved value. A replacement that resembles the old module in both respects is
not detected.
"""

import math

import numpy as np

from ..models.compiled.kernel import Record, Records, kernel
from .resistance import R0_STD
from .revisions import reread_soc
from .soc import POLAR, RC_STD, SCALE, SOH_STD
from .weakest import UNSEEN_VARIANCE

# The fields that this file adds to `module.ESTIMATE`.
FIELDS = {
    "saved_growth": float,  # the restored factor on R0, or 0 once the module is no longer being checked
    "saved_is_measured": np.bool_,  # whether the saved factor came from measurements
    "exchanged": np.bool_,  # whether an exchange was detected in this step
}

# SoC is checked between these times after the first reading. By the first, every module has had time to
# contradict its saved SoC. Until the second, no module has carried current for long.
_SOC_CHECK_S = (20.0, 120.0)
_OTHER_RESISTANCE = 0.2  # the change of ln R0, beyond the other modules' mean change, that marks an exchange
# R0 is checked between these numbers of RLS samples since the start. Fewer are too few to tell, and a change
# after more is not an exchange.
_SAMPLES = (30, 400)


@kernel
def notice_exchanges(circuits: Records, estimates: Records) -> None:
    """Check the modules of one pack, and reset the estimates of any module that has been exchanged."""
    watched = contradicted = sampled = moved = 0.0
    for j in range(len(estimates)):
        estimate = estimates[j]
        estimate.exchanged = False
        if estimate.saved_growth > 0.0:
            watched, contradicted = watched + 1.0, contradicted + (estimate.reopenings > 0)
            if _can_compare(estimate):
                sampled, moved = sampled + 1.0, moved + math.log(circuits[j].r0_scale / estimate.saved_growth)
    for j in range(len(estimates) if watched else 0):
        circuit, estimate = circuits[j], estimates[j]
        if estimate.saved_growth > 0.0:
            due = _SOC_CHECK_S[0] < estimate.read_for_s < _SOC_CHECK_S[1]
            estimate.exchanged = due and estimate.reopenings > 0 and 2.0 * contradicted < watched
            if _can_compare(estimate) and 2.0 * sampled > max(watched, 4.0):
                own = math.log(circuit.r0_scale / estimate.saved_growth)
                estimate.exchanged |= abs(own - (moved - own) / (sampled - 1.0)) > _OTHER_RESISTANCE
            if estimate.exchanged:
                _forget(circuit, estimate)
            elif estimate.rls_samples > _SAMPLES[1]:
                estimate.saved_growth = 0.0


@kernel
def _can_compare(estimate: Record) -> bool:
    return estimate.saved_is_measured and estimate.rls_samples > _SAMPLES[0]


@kernel
def _forget(circuit: Record, estimate: Record) -> None:
    circuit.soh, estimate.saved_growth = 1.0, 0.0
    estimate.covariance[SCALE, SCALE], estimate.covariance[POLAR, POLAR] = SOH_STD**2, RC_STD**2
    estimate.rls_covariance[0], estimate.rls_covariance[1] = R0_STD**2, 0.0
    for end in range(2):
        estimate.lost_soc[end], estimate.lost_variance[end] = 0.0, UNSEEN_VARIANCE
    reread_soc(estimate)
