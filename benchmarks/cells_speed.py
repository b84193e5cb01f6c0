"""Time the estimators for one module and one period, beside a filterpy filter of the same size.

python -m benchmarks.cells_speed
"""

import time

import numpy as np
from filterpy.kalman import KalmanFilter

from multipack.estimators.readings import Readings
from multipack.estimators.site import SiteEstimator
from multipack.estimators.soc import STATES
from multipack.models import Site
from multipack.models.site.layout import Layout

PACKS, MODULES, PERIOD_S, PERIODS = 4, 128, 0.01, 2000


def per_module_s(chemistry: str, cell_v: float) -> float:
    groups = [{"modules": MODULES, "cells": 1}]
    packs = [{"name": str(n), "cell": chemistry, "groups": groups} for n in range(PACKS)]
    estimator = SiteEstimator(Layout(Site.from_dict({"packs": packs, "link": {"voltage_v": MODULES * 3.0}})))
    modules, packs, site = readings = Readings.of(estimator.layout)
    site["link_v"], site["step_s"], packs["idle_a"] = np.nan, PERIOD_S, np.nan
    modules["state"], modules["temperature_c"], packs["enabled"] = 1, 25.0, True
    modules["lowest_v"] = modules["highest_v"] = np.nan
    times_s = []
    for period in range(PERIODS):
        packs["current_a"] = modules["then_a"] = current_a = 50 * np.sin(period * PERIOD_S)
        modules["voltage_v"] = cell_v - 0.0005 * current_a
        began = time.perf_counter()
        estimator.update(readings)
        times_s.append(time.perf_counter() - began)
    return float(np.mean(times_s[PERIODS // 2 :])) / (PACKS * MODULES)


def filterpy_s() -> float:
    kalman = KalmanFilter(dim_x=STATES, dim_z=1)
    began = time.perf_counter()
    for _ in range(PERIODS):
        kalman.predict()
        kalman.update(0.0)
    return (time.perf_counter() - began) / PERIODS


if __name__ == "__main__":
    peer_s = filterpy_s()
    print(f"filterpy: {1e6 * peer_s:.1f} µs")
    for chemistry, cell_v in (("nmc", 3.8), ("lfp", 3.3)):
        own_s = per_module_s(chemistry, cell_v)
        print(f"{chemistry}: {1e6 * own_s:.3f} µs, {peer_s / own_s:.0f} times faster")
