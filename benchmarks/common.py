"""What the benchmarks share: the folder of public data, the usual scenario, and the printing of tables."""

import functools
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from multipack.scenarios import Scenario

DESIGN_3 = ((13, 15), (3, 6), (3, 5), (3, 4))
ANOTHER_LAYOUT = ((16, 12), (2, 7), (2, 4), (2, 2), (2, 1))
# The public data sets are not part of the repository. The tests also take their folder from here.
_BESIDE_THE_REPOSITORY = Path(__file__).resolve().parents[2] / "shared" / "data"
DATA = Path(os.environ.get("MULTIPACK_DATA") or _BESIDE_THE_REPOSITORY).expanduser().absolute()
WLTC = DATA / "cycles" / "wltc_class3b.csv"
DATA_HELP = (
    "docs/explanation/measurements.md#public-data says where to get the public data sets. "
    "Put them in ../shared/data, or set MULTIPACK_DATA to their folder."
)


def require_data(*paths: Path) -> None:
    """End the benchmark with an explanation if any of these files is missing.

    Call it in the main process, since a pool waits for ever for a worker that has exited.
    """
    if missing := [path for path in dict.fromkeys(paths) if not path.is_file()]:
        others = f" and {len(missing) - 1} more" if missing[1:] else ""
        raise SystemExit(f"This benchmark needs data that is missing: {missing[0]}{others}.\n{DATA_HELP}")


@functools.cache
def warn_of_stand_in(path: Path, stand_in: str) -> None:
    """Say once that a file is missing, and what the benchmark uses instead."""
    text = f"{path} is missing, so {stand_in}. The figures will differ from the manual's."
    print(text, DATA_HELP, sep="\n", file=sys.stderr)


def drive() -> dict[str, Any]:
    """The `[load]` keys of the WLTC, or of the NEDC if the WLTC's file is missing."""
    if WLTC.is_file():
        return {"file": str(WLTC)}
    warn_of_stand_in(WLTC, "the built-in NEDC is used instead")
    return {"cycle": "nedc"}


def scenario(
    packs: int = 2,
    groups: Sequence[tuple[int, int]] = DESIGN_3,
    voltage_v: float = 720.0,
    load: dict[str, Any] | None = None,
    plant: dict[str, Any] | None = None,
    control: dict[str, Any] | None = None,
    shares: bool = True,
) -> Scenario:
    """Return the benchmarks' usual scenario: packs of 100 Ah cells on the drive cycle.

    Every second pack is at 85 % SoH, and its share of the load is 45/55 of the other packs' share. Each pair
    of packs carries one car's load, multiplied by `load["scale"]`.
    """
    parts = [0.45 if n % 2 else 0.55 for n in range(packs)]
    load = dict(load) if load and "steps" in load else {**drive(), **(load or {})}
    load["scale"] = load.get("scale", 1.0) * packs / 2
    layout = [{"modules": modules, "cells": cells} for modules, cells in groups]
    return Scenario.from_dict(
        {
            "cells": {"sheet": {"capacity_ah": 100.0, "r0_ohm": 0.0005}},
            "packs": [{"name": f"p{n}", "cell": "sheet", "groups": layout} for n in range(packs)],
            "link": {"voltage_v": voltage_v, "max_voltage_v": voltage_v + 50, "capacitance_f": 0.001 * packs},
            "control": control or {},
            "setpoint": {"shares": [part / sum(parts) for part in parts]} if shares else {},
            "load": load,
            "plant": {"packs": {f"p{n}": {"soh": 0.85} for n in range(1, packs, 2)}, **(plant or {})},
        }
    )


def print_table(titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, with each row as soon as it is ready."""
    print(f"\n| {' | '.join(titles)} |\n|{'---|' * len(titles)}")
    for row in rows:
        print(f"| {' | '.join(f'{v:.3g}' if isinstance(v, float) else str(v) for v in row)} |", flush=True)
