"""What the horizon buys: 1 to 8 stages over the same second, with and without a preview of the load.

The load is the first 100 s of the drive at five times its size, and then seeded steps of up to 300 A.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from multipack.scenarios import run

from .common import print_table, scenario


def rows() -> Iterator[tuple[Any, ...]]:
    random = np.random.default_rng(0)
    steps = [
        {"duration_s": random.uniform(0.1, 1.0), "current_a": random.uniform(-100, 200)} for _ in range(40)
    ]
    for stages in (1, 2, 3, 4, 6, 8):
        for preview in (False, True):
            figures = []
            for load in ({"duration_s": 100.0, "scale": 5.0}, {"steps": steps}):
                summary = run(scenario(load={**load, "preview": preview}, control={"stages": stages})).summary
                figures += [
                    summary[key]
                    for key in ("voltage_rms_error_v", "current_rms_error_a", "switches_per_module_s")
                ]
            yield stages, "yes" if preview else "no", *figures


def main() -> None:
    titles = [
        f"{load}: {figure}" for load in ("Drive", "Steps") for figure in ("V rms", "A rms", "switches /s")
    ]
    print_table(("Stages", "Preview", *titles), rows())


if __name__ == "__main__":
    main()
