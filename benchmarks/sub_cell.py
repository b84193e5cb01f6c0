"""Measure the link's error with and without a sub-cell stage, on one pack of identical modules at 10 ms.

python -m benchmarks.sub_cell
"""

import numpy as np

from multipack.scenarios import Scenario, run

from .common import print_table

_LAYOUTS = {
    "220 of one cell": [(220, 1)],
    "Design 3, and one cell": [(13, 15), (3, 6), (3, 5), (3, 4), (1, 1)],
}
_LOADS = {
    "0 to 150 A and back in 2 min": np.interp(np.arange(1200), [0, 600, 1200], [0, 150, 0]),
    "steady 50 A for 2 min": np.interp(np.arange(1200), [0, 50], [0, 50]),
}


def summary(groups: list[tuple[int, int]], load_a: np.ndarray, kind: str | None) -> dict:
    pack = {"name": "a", "groups": [{"modules": m, "cells": c} for m, c in groups], "sub_cell": kind}
    tables = {
        "packs": [pack],
        "link": {"voltage_v": 720.0},
        "load": {"steps": [{"duration_s": 0.1, "current_a": current_a} for current_a in load_a.tolist()]},
        "plant": {"soc_spread": 0.0, "capacity_spread": 0.0, "resistance_spread": 0.0},
    }
    return run(Scenario.from_dict(tables)).summary


def main() -> None:
    rows = []
    for layout, groups in _LAYOUTS.items():
        for load, load_a in _LOADS.items():
            plain_v = summary(groups, load_a, None)["voltage_rms_error_v"]
            staged = [summary(groups, load_a, kind) for kind in ("half", "third")]
            ratios = [each["voltage_rms_error_v"] / plain_v for each in staged]
            rows.append(
                (layout, load, plain_v, *ratios, *(100 * each["sub_cell_max_error"] for each in staged))
            )
    print_table(
        ("Modules", "Load", "V rms without", "Half", "Third", "Capacitor error, %: half", "Third"), rows
    )


if __name__ == "__main__":
    main()
