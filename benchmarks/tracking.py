"""Measure the tracking errors, speed and memory on whole drives, at 10 ms and with the default weights.

python -m benchmarks.tracking
"""

import resource
from collections.abc import Iterator
from typing import Any

from multipack.scenarios import run

from .common import ANOTHER_LAYOUT, print_table, scenario


def rows() -> Iterator[tuple[Any, ...]]:
    two, three = scenario(), scenario(3, ANOTHER_LAYOUT, 650.0)
    cases = [("two Design 3 packs", two, controller) for controller in ("mpc", "threshold", "fixed")]
    cases += [("three packs, another layout", three, controller) for controller in ("mpc", "threshold")]
    cases += [(f"two packs, seed {seed}", scenario(plant={"seed": seed}), "mpc") for seed in (1, 2)]
    cases += [
        (f"two packs, SoC ±{n} percentage points", scenario(plant={"soc_spread": n / 100}), "mpc")
        for n in (2, 0)
    ]
    cases += [("two packs, five times the load", scenario(load={"scale": 5.0}), "mpc")]
    for name, site, controller in cases:
        summary = run(site, controller).summary
        keys = ("voltage_rms_error_v", "current_rms_error_a", "switches_per_module_s", "limit_violations")
        speed = (1e3 * summary["step_p99_s"], round(summary["real_time_factor"]))
        yield name, controller, *(summary[key] for key in keys), *speed


def main() -> None:
    titles = (
        "Site",
        "Controller",
        "V rms",
        "A rms",
        "Switches /s",
        "Breaches",
        "Step p99, ms",
        "Times real time",
    )
    print_table(titles, rows())
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main()
