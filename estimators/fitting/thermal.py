"""Fitting a cell's heat capacity and cooling to how the logs' temperatures follow their losses."""

from collections.abc import Sequence

import numpy as np
from scipy.signal import lfilter

from ...models.compiled.kernel import Floats

_POINTS = 1000  # Each log is resampled to this many points.
_TAU_S = np.geomspace(30, 20_000, 60)  # the thermal time constants that are tried
_LEAST_RISE_C = 0.5  # The losses must explain a change of at least this many kelvin.
_LEAST_EXPLAINED = 0.7  # They must also explain this fraction of the variance that drift alone leaves.


def fit_heating(logs: Sequence[tuple[Floats, Floats, Floats]]) -> tuple[float, float] | None:
    """Return `heat_capacity_j_k` and `cooling_w_k`, or None if the logs do not determine them.

    Each log is a tuple of time, heat in watts and temperature. For a given time constant, the temperature is
    linear in the thermal resistance and in each log's ambient and initial temperature.
    """
    even = [_evenly(*log) for log in logs if log[1].max() > 0]
    even = [log for log in even if log[0][-1] > 0]
    if not even:
        return None
    fits = []
    for tau_s in _TAU_S:
        parts = []
        for time_s, heat_w, temperature_c in even:
            decay = np.exp(-time_s[1] / tau_s)
            both = np.column_stack([np.asarray(lfilter([1 - decay], [1, -decay], heat_w)), temperature_c])
            drift = np.column_stack([np.ones(_POINTS), np.exp(-time_s / tau_s)])
            parts.append(both - drift @ np.linalg.lstsq(drift, both)[0])
        lagged_w, rise_c = np.vstack(parts).T
        k_w = lagged_w @ rise_c / max(lagged_w @ lagged_w, 1e-300)
        fits.append((np.sum((rise_c - k_w * lagged_w) ** 2), rise_c @ rise_c, k_w, tau_s, np.ptp(lagged_w)))
    left, total, k_w, tau_s, swing_w = min(fits)
    if k_w * swing_w < _LEAST_RISE_C or left > (1 - _LEAST_EXPLAINED) * total or tau_s in _TAU_S[[0, -1]]:
        return None
    return float(tau_s / k_w), float(1 / k_w)


def _evenly(time_s: Floats, heat_w: Floats, temperature_c: Floats) -> tuple[Floats, Floats, Floats]:
    """Resample a log on an even grid that starts with the first heat.

    Earlier rows are left out because a climate chamber may still have been settling.
    """
    grid_s = np.linspace(time_s[np.argmax(heat_w > 0.01 * heat_w.max())], time_s[-1], _POINTS)
    heat_j = np.interp(grid_s, time_s, np.cumsum(heat_w * np.diff(time_s, prepend=time_s[0])))
    mean_w = np.diff(heat_j, prepend=heat_j[0]) / max(grid_s[1] - grid_s[0], 1e-9)
    return grid_s - grid_s[0], mean_w, np.interp(grid_s, time_s, temperature_c)
