"""The scenarios that the benchmarks share, and their output."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from multipack.scenarios import Scenario

DESIGN_3 = ((13, 15), (3, 6), (3, 5), (3, 4))
ANOTHER_LAYOUT = ((16, 12), (2, 7), (2, 4), (2, 2), (2, 1))
DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
WLTC = DATA / "cycles" / "wltc_class3b.csv"


def drive() -> dict[str, Any]:
    if WLTC.is_file():
        return {"file": str(WLTC)}
    print("../shared/data has no WLTC, so the built-in NEDC stands in", file=sys.stderr)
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
    """Packs of 100 Ah cells on the drive cycle. Every second one is at 85 % health, and takes 45 parts
    of the load to the others' 55. Each pair of packs has one car's load, times `load["scale"]`."""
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
    """Markdown, a row at a time as they come."""
    print(f"\n| {' | '.join(titles)} |\n|{'---|' * len(titles)}")
    for row in rows:
        print(f"| {' | '.join(f'{v:.3g}' if isinstance(v, float) else str(v) for v in row)} |", flush=True)
