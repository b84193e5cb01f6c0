"""Time `multipack design --json` on layouts of 256 modules, including the start of its process.

python -m benchmarks.design_speed
"""

import subprocess
import sys
import time

LAYOUTS = {
    "one group": ["256x4"],
    "four groups": ["64x15", "64x6", "64x5", "64x4"],
    "16 groups": [f"16x{size}" for size in range(1, 17)],
    "256 groups of up to 16 cells": [f"1x{n % 16 + 1}" for n in range(256)],
}


def seconds(groups: list[str]) -> float:
    start = time.perf_counter()
    command = [sys.executable, "-m", "multipack.scenarios.cli", "design", *groups, "--json"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


if __name__ == "__main__":
    for label, groups in LAYOUTS.items():
        print(f"{label}: {min(seconds(groups) for _ in range(3)):.2f} s")
