"""Recursive least squares for two parameters, with directional forgetting (Kulhavý).

Plain exponential forgetting inflates the covariance in every direction at every sample, so it winds
up wherever the data says nothing. Here a sample forgets only along its own regressor, and callers
feed only samples in which the current really moved. At rest nothing changes at all.
"""

import math

from ..models.compiled.kernel import Record, kernel

FORGETTING = 0.98
_OUTLIER = 4.0  # standard deviations beyond which a sample's pull stops growing


@kernel
def rls_update(
    covariance: Record, first: float, second: float, error: float, variance: float, ceiling: float
) -> tuple[float, float]:
    """Take in one sample, and return the change of each parameter.

    `covariance` holds (P11, P12, P22), `first` and `second` are the regressors, and `error` is the
    sample less its prediction. Forgetting stops where a parameter's variance has reached `ceiling`.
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
