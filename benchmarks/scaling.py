"""The time of the whole `Supervisor.step`, and its memory, against the size of the site.

Each site runs the first 60 s of the drive, at three times the load, in closed loop.
"""

import tracemalloc
from typing import Any

from multipack.scenarios import run
from multipack.supervisor import Supervisor

from .common import DESIGN_3, print_table, scenario

_LAYOUTS = {22: DESIGN_3, 64: ((52, 4), (4, 3), (4, 2), (4, 1)), 128: ((100, 2), (28, 1))}


def measure(packs: int, modules: int) -> tuple[Any, ...]:
    site = scenario(packs, _LAYOUTS[modules], load={"duration_s": 60.0, "scale": 3.0})
    result = run(site)
    summary, mean_ms = result.summary, 1e3 * float(result._series.arrays()[0][1:, -1].mean())
    tracemalloc.start()
    supervisor = Supervisor(site)
    megabytes = tracemalloc.get_traced_memory()[0] / 1e6
    tracemalloc.stop()
    del supervisor
    times_ms = (1e3 * summary[f"step_{key}_s"] for key in ("p99", "max"))
    errors = (
        summary["voltage_rms_error_v"],
        summary["current_rms_error_a"],
        summary["switches_per_module_s"],
    )
    return packs, modules, mean_ms, *times_ms, megabytes, *errors


def main() -> None:
    run(scenario(load={"duration_s": 2.0}))  # compiles
    sizes = [(packs, 22) for packs in (2, 6, 20, 64, 200, 256)] + [(2, 64), (2, 128)]
    titles = (
        "Packs",
        "Modules",
        "Mean, ms",
        "p99, ms",
        "Longest, ms",
        "MB",
        "V rms",
        "A rms",
        "Switches /s",
    )
    print_table(titles, (measure(*size) for size in sizes))


if __name__ == "__main__":
    main()
