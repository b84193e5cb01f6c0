"""Noticing a module that was exchanged while the supervisor was off, so that it inherits nothing.

Whatever else happens to a pack that is off happens to all of its modules. So a module has been exchanged if
its readings contradict its saved SoC, or its resistance is far from the saved one, and most others agree with
theirs. A module that is like the old one in both cannot be told from it.
"""

import math

import numpy as np

from ..models.compiled.kernel import Record, Records, kernel
from .resistance import R0_STD
from .revisions import reread_soc
from .soc import POLAR, RC_STD, SCALE, SOH_STD
from .weakest import UNSEEN_VARIANCE

# Its part of `module.ESTIMATE`.
FIELDS = {
    "saved_growth": float,  # the factor on R0 that was restored, or 0 once there is nothing to compare
    "saved_is_measured": np.bool_,
    "exchanged": np.bool_,  # found in this step
}

_VERDICT_S = (
    20.0,
    120.0,
)  # after the first reading: all modules have had their say, and none has worked long
_OTHER_RESISTANCE = 0.2  # a logarithm: how far one module's R0 may move from the others'
_SAMPLES = (30, 400)  # of RLS since the start: enough to tell, and too many for a change to be an exchange


@kernel
def notice_exchanges(circuits: Records, estimates: Records) -> None:
    """For the modules of one pack."""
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
            due = _VERDICT_S[0] < estimate.read_for_s < _VERDICT_S[1]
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
