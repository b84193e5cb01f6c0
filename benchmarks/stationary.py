"""Run the examples `grid-frequency` and `household` on measured days, which are public data.

    python -m benchmarks.stationary [FOLDER]

Frequency response runs with and without upkeep. The household runs under each controller.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

from multipack.scenarios import Result, run

from .common import DATA, require_data

FREQUENCY_FILES = "gb_frequency_*.csv"
HOUSEHOLD_FILES = {"load.file": "household_*.csv", "load.pv.file": "pv_*.csv"}


def report_mb(result: Result) -> float:
    with tempfile.TemporaryDirectory() as folder:
        result.save(folder)
        return (Path(folder) / "report.html").stat().st_size / 1e6


def row(name: str, result: Result, *own: str) -> None:
    summary = result.summary
    cells = (
        name, *own, f"{summary['voltage_rms_error_v']:.2f}", f"{summary['switches_per_module_s']:.3f}",
        f"{summary['soc_spread']:.1%}", f"{summary['limit_violations']}", f"{report_mb(result):.1f}",
    )  # fmt: skip
    print("|", " | ".join(cells), "|", flush=True)


def head(*own: str) -> None:
    titles = (*own, "Link error, V rms", "Switches /s", "SoC spread", "Breaches", "Report, MB")
    print("\n|", " | ".join(titles), "|\n" + "|---" * len(titles) + "|")


def frequency(folder: Path) -> None:
    head("Day", "Upkeep", "Curtailed, kWh", "Lowest and highest mean SoC")
    for path in sorted(folder.glob(FREQUENCY_FILES)):
        for upkeep in ({}, {"load.upkeep": None}):
            keys: dict[str, Any] = {"load.file": str(path), "load.duration_s": None, "control.period_s": 5}
            result = run("grid-frequency", overrides=keys | upkeep)
            soc = result.modules.groupby("time_s")["soc"].mean()
            own = (f"{result.summary['curtailed_wh'] / 1000:.1f}", f"{soc.min():.2f} to {soc.max():.2f}")
            row(path.stem[-10:], result, "no" if upkeep else "yes", *own)


def household(folder: Path) -> None:
    head("Controller", "Import, kWh", "Export, kWh", "Self-sufficiency")
    keys = {key: str(next(folder.glob(pattern))) for key, pattern in HOUSEHOLD_FILES.items()}
    groups = [{"modules": 7, "cells": 6}, {"modules": 5, "cells": 5}]
    coarse = {"packs.0.groups": groups, "packs.1.groups": groups}
    for controller, layout in (
        ("mpc", {}),
        ("threshold", {}),
        ("fixed", {}),
        ("mpc", coarse),
        ("threshold", coarse),
    ):
        result = run("household", controller, overrides=keys | layout)
        meter = result.summary["household"]
        kwh = (f"{meter[key] / 1000:.1f}" for key in ("import_wh", "export_wh"))
        row(controller + ", coarse" * bool(layout), result, *kwh, f"{meter['self_sufficiency']:.1%}")


def main() -> None:
    folder = Path(sys.argv[1]).absolute() if sys.argv[1:] else DATA / "stationary"
    patterns = (FREQUENCY_FILES, *HOUSEHOLD_FILES.values())
    require_data(*(next(folder.glob(pattern), folder / pattern) for pattern in patterns))
    frequency(folder)
    household(folder)


if __name__ == "__main__":
    main()
