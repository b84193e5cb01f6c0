"""The series columns and summary figures of optional parts: a charger, sub-cell stages and single cells."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from ...models.sub_cell import kept_v, sub_cells
from ...models.units import HOUR_S
from ..plant.cells import ModuleCells
from ..plant.charger import Charger
from ..plant.plant import Plant


class Extra(Protocol):
    columns: tuple[str, ...]

    def sample(self) -> Sequence[float]:
        """Return a value for each column. This is called after each period."""
        ...

    def figures(self) -> dict[str, Any]: ...


def extras(plant: Plant, charger: Charger | None) -> list[Extra]:
    found: list[Extra] = [_Charging(plant)] if charger else []
    if plant.sub_cells["parts"].any():
        found.append(_Capacitors(plant))
    if plant.cells:
        found.append(_Cells(plant.cells))
    return found


class _Charging:
    def __init__(self, plant: Plant) -> None:
        self.columns: tuple[str, ...] = ("charger_a",)
        self._plant, self._fed_wh = plant, 0.0

    def sample(self) -> Sequence[float]:
        link = self._plant.link[0]
        self._fed_wh += link["charger_a"] * link["voltage_v"] * self._plant.period_s / HOUR_S
        return [link["charger_a"]]

    def figures(self) -> dict[str, Any]:
        return {"charger_wh": float(self._fed_wh), "lowest_soc": float(self._plant.circuits["soc"].min())}


class _Capacitors:
    def __init__(self, plant: Plant) -> None:
        self._plant, self._packs = plant, np.flatnonzero(plant.sub_cells["parts"])
        self._stages = sub_cells(plant.layout)[self._packs]
        self.columns: tuple[str, ...] = tuple(f"capacitor_{plant.layout.names[n]}_v" for n in self._packs)
        self._error, self._switches, self._periods = 0.0, 0, 0
        self._states = np.zeros(len(self._packs), np.int8)

    def sample(self) -> Sequence[float]:
        true = self._plant.sub_cells[self._packs]
        wanted_v = kept_v(self._stages, self._plant.circuits["emf_v"][self._stages["last"]])
        self._error = max(self._error, np.abs(true["voltage_v"] / wanted_v - 1).max())
        self._switches += np.abs(true["state"] - self._states).sum().item()
        self._states, self._periods = true["state"], self._periods + 1
        return true["voltage_v"].tolist()

    def figures(self) -> dict[str, Any]:
        stage_s = len(self._packs) * max(self._periods, 1) * self._plant.period_s
        return {"sub_cell_max_error": float(self._error), "switches_per_sub_cell_s": self._switches / stage_s}


class _Cells:
    def __init__(self, cells: ModuleCells) -> None:
        self.columns: tuple[str, ...] = ("cell_soc_spread",)
        self._cells = cells

    def sample(self) -> Sequence[float]:
        return [self._cells.soc_spreads().max()]

    def figures(self) -> dict[str, Any]:
        return {"cell_soc_spread": float(self._cells.soc_spreads().max()), "bled_wh": self._cells.bled_wh}
