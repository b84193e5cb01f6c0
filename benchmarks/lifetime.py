"""Life to end of service for the fixed pack, SoC-only balancing and full H, on the `lifetime` example.

python -m benchmarks.lifetime [--seeds N] [--variant-seeds N]
"""

import argparse
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from multipack.scenarios import run

from .common import print_table

CONTROLLERS = ("fixed", "soc-only", "mpc")
LFP = {
    "cells.sheet.chemistry": "lfp",
    "load.scale": 0.87,
    "lifetime.years": 40,
}  # the same share of its energy
VARIANTS = {
    "As above": {},
    "Exact estimates": {"lifetime.estimate_error_scale": 0},
    "Twice the estimates' errors": {"lifetime.estimate_error_scale": 2},
    "Ageing spread ±5 %": {"plant.ageing_spread": 0.05},
    "Even cooling and ambient": {
        "plant.cooling_spread": 0,
        "plant.cooling_gradient": 0,
        "plant.ambient_rise_c": 0,
    },
    "A 720 V link": {"link.voltage_v": 720},
    "Charged to full": {"lifetime.charge_to_soc": 1.0},
    "LFP cells": LFP,
    "Service ends only when the duty is not met": {"lifetime.end_soh": 0.3},
}


def lives(seeds: int, overrides: dict[str, Any]) -> dict[str, dict[str, np.ndarray]]:
    """For each controller, each key of the summary over the seeds."""
    table = {}
    for controller in CONTROLLERS:
        runs = [
            run("lifetime", controller, overrides=overrides | {"plant.seed": n}).summary for n in range(seeds)
        ]
        table[controller] = {key: np.array([summary[key] for summary in runs]) for key in runs[0]}
        if None in table[controller]["life_years"]:
            raise RuntimeError(f"{controller} outlived the study with {overrides}")
    return table


def gains(table: dict[str, dict[str, np.ndarray]], controller: str, over: str) -> np.ndarray:
    """Seed by seed, since the controllers meet the same modules."""
    return table[controller]["life_years"] / table[over]["life_years"] - 1


def main_rows(table: dict[str, dict[str, np.ndarray]]) -> Iterator[tuple[str, ...]]:
    for controller, own in table.items():
        years, gain = own["life_years"], gains(table, controller, "soc-only")
        margin = stats.t.ppf(0.975, len(gain) - 1) * stats.sem(gain)
        compared = f"{gain.mean():+.1%} ± {margin:.1%} ({gain.min():+.0%} to {gain.max():+.0%})"
        yield (
            controller,
            f"{years.mean():.2f} ({years.min():.2f} to {years.max():.2f})",
            "" if controller == "soc-only" else compared,
            f"{(own['served_wh'] / own['duties']).mean() / 1e3:.2f}",
            f"{own['served_wh'].mean() / 1e6:.0f}",
            f"{own['mean_soh'].mean():.1%}",
            f"{own['loss_wh'].sum() / own['served_wh'].sum():.1%}",
        )


def variant_rows(seeds: int) -> Iterator[tuple[str, ...]]:
    for name, overrides in VARIANTS.items():
        table = lives(seeds, overrides)
        years = (f"{table[controller]['life_years'].mean():.2f}" for controller in CONTROLLERS)
        yield name, *years, f"{gains(table, 'mpc', 'soc-only').mean():+.1%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--variant-seeds", type=int, default=4)
    given = parser.parse_args()

    began = time.perf_counter()
    summary = run("lifetime", overrides={"lifetime.years": 10, "lifetime.end_soh": 0.3}).summary
    print(f"{summary['years']:.1f} years under full H take {time.perf_counter() - began:.1f} s", flush=True)
    if given.seeds:
        titles = (
            "Controller",
            "Life, years",
            "Against SoC-only",
            "kWh a duty",
            "MWh in all",
            "Mean SoH",
            "Losses",
        )
        print_table(titles, main_rows(lives(given.seeds, {})))
    if given.variant_seeds:
        print_table(("Variant", *CONTROLLERS, "Full H against SoC-only"), variant_rows(given.variant_seeds))


if __name__ == "__main__":
    main()
