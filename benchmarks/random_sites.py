"""Small random sites, each with a whole cycle as its load, for the tests and the campaign of faults."""

from typing import Any

import numpy as np

from multipack.scenarios import Scenario

CELL_V = {"nmc": (3.0, 4.18), "lfp": (2.7, 3.52)}  # at rest, when empty and when full


def random_site(seed: int, period_s: float | None = None) -> Scenario:
    return Scenario.from_dict(random_tables(seed, period_s))


def random_tables(seed: int, period_s: float | None = None) -> dict[str, Any]:
    """Draw one to six packs of NMC or LFP, on a held link or in a band. Some sites cannot keep the window."""
    random = np.random.default_rng(seed)
    chemistry, cells = str(random.choice(list(CELL_V))), int(random.choice([1, 2, 4, 6, 12, 16, 24]))
    groups = [{"modules": int(random.integers(5, 21)), "cells": cells}]
    if cells > 2 and random.random() < 0.3:
        groups += [{"modules": 2, "cells": size} for size in (cells // 2, 1)]
    all_cells = sum(group["modules"] * group["cells"] for group in groups)
    low_v = float(random.uniform(0.55, 0.95) * all_cells * CELL_V[chemistry][0])
    high_v = low_v * float(random.uniform(1.12, 1.6))
    middle_v = low_v + float(random.uniform(0.3, 0.6)) * (high_v - low_v)
    weakest = float(random.uniform(0.7, 0.98))
    return {
        "cells": {"sheet": {"chemistry": chemistry, "capacity_ah": float(random.choice([20, 60, 100, 280]))}},
        "packs": [{"name": f"p{n}", "cell": "sheet", "groups": groups} for n in range(random.integers(1, 7))],
        "link": {"voltage_v": middle_v, "min_voltage_v": low_v, "max_voltage_v": high_v},
        "setpoint": {"band_v": [low_v, high_v]} if random.random() < 0.5 else {},
        "control": {"period_s": period_s or float(random.choice([2.0, 5.0, 10.0]))},
        "load": {"whole_cycle": {"rate_c": 0.5}, "lag_s": float(random.uniform(0.3, 1.0))},
        "plant": {
            "seed": seed,
            "soc": float(random.uniform(0.3, 0.8)),
            "soh_range": [weakest, min(weakest + 0.2, 1.0)],
            "sensors": {"preset": str(random.choice(["lab", "field"]))},
        },
    }  # fmt: skip
