"""Recursive least squares (RLS) for two parameters, with Kulhavý's directional forgetting.

Plain exponential forgetting inflates the covariance in every direction at every sample, so the covariance
winds up in the directions that the data do not excite. Here a sample forgets only along its own regressor,
and callers pass only samples in which the current really changed. At rest, the estimate and its covariance
stay constant.
"""

import math

from ..models.compiled.kernel import Record, kernel

EXCITATION_C = 0.1  # the smallest change of current, in C, that callers use as a sample
FORGETTING = 0.98  # the forgetting factor for each sample
_OUTLIER = 4.0  # Beyond this many standard deviations, a sample's influence stops growing.


@kernel
def rls_update(
    covariance: Record, first: float, second: float, error: float, variance: float, ceiling: float
) -> tuple[float, float]:
    """Update `covariance` with one sample, and return the change of each parameter.

    `covariance` is (P11, P12, P22), and `first` and `second` are the regressors. `error` is the sample minus
    its prediction, and `variance` is the sample's noise. Forgetting stops once the variance of either
    parameter has reached `ceiling`.
    """
    gain_first = covariance[0] * first + covariance[1] * second
    gain_second = covariance[1] * first + covariance[2] * second
    predicted = first * gain_first + second * gain_second
    if not predicted > 0.0:
        return 0.0, 0.0
    excess = abs(error) / (_OUTLIER * math.sqrt(variance + predicted))
    if excess > 1.0:
        variance = excess * (variance + predicted) - predicted

    weight = 1.0
    if max(covariance[0], covariance[2]) < ceiling:
        weight = FORGETTING - (1.0 - FORGETTING) * variance / predicted
    shrink = weight / (variance + weight * predicted)
    covariance[0] -= shrink * gain_first * gain_first
    covariance[1] -= shrink * gain_first * gain_second
    covariance[2] -= shrink * gain_second * gain_second
    step = error / (variance + predicted)
    return gain_first * step, gain_second * step
