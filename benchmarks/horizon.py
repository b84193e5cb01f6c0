"""Measure the effect of dividing a horizon of 1 s into 1 to 8 horizon stages, with and without a preview.

    python -m benchmarks.horizon

There are two loads: the first 100 s of the drive at five times its size, and random current steps of up to
300 A. Each figure is a mean over eight seeds, which draw the plant and the steps.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from multipack.scenarios import run

from .common import print_table, scenario

_SEEDS = range(8)
_KEYS = ("voltage_rms_error_v", "current_rms_error_a", "switches_per_module_s")


def _figures(stages: int, preview: bool, seed: int) -> list[float]:
    random = np.random.default_rng(seed)
    steps = [
        {"duration_s": random.uniform(0.1, 1.0), "current_a": random.uniform(-100, 200)} for _ in range(40)
    ]
    figures = []
    for load in ({"duration_s": 100.0, "scale": 5.0}, {"steps": steps}):
        site = scenario(load={**load, "preview": preview}, control={"stages": stages}, plant={"seed": seed})
        summary = run(site).summary
        figures += [summary[key] for key in _KEYS]
    return figures


def rows() -> Iterator[tuple[Any, ...]]:
    """Without a preview, the number of horizon stages makes no difference."""
    for stages in (None, 1, 2, 3, 4, 6, 8):
        figures = np.mean([_figures(stages or 4, bool(stages), seed) for seed in _SEEDS], axis=0)
        yield stages or "any", "yes" if stages else "no", *figures


def main() -> None:
    titles = [
        f"{load}: {figure}" for load in ("Drive", "Steps") for figure in ("V rms", "A rms", "switches /s")
    ]
    print_table(("Horizon stages", "Preview", *titles), rows())


if __name__ == "__main__":
    main()
