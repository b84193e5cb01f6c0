"""The description of a site: cells, packs, the DC link and the control settings."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, Strict, model_validator

from ..cells.cell import CELL_FORMAT, Cell
from ..cells.chemistry import CHEMISTRIES
from ..errors import InputError, suggestion
from ..schema import (
    Count,
    Fraction,
    NonNegative,
    Positive,
    Section,
    parse,
    read_toml,
    read_versioned,
    without_format,
)

SITE_FORMAT = 1
MAX_PACKS = 256
MAX_MODULES = 256
MAX_STAGES = 8
SUB_CELL_PARTS = {"half": 2, "third": 3}
# One period at the pack's rated current may change the voltage of a sub-cell stage's capacitor by this
# fraction.
_SUB_CELL_STEP = 0.005
# The sections that a scenario adds to a site. A site ignores them, so one file can serve as both.
SCENARIO_KEYS = ("load", "charger", "plant", "setpoint", "events", "output", "lifetime")
# `NAME_current_a` is a column of the time series, so a pack cannot have these names.
_RESERVED_NAMES = ("load", "capacitor")


class Group(Section):
    """A group of equal modules in a pack: `modules` modules of `cells` series cells each."""

    modules: Count
    cells: Annotated[Count, Field(le=1000)]
    cell: str | None = None
    bridge: Literal["half", "full"] | None = None


class Pack(Section):
    """A string of modules. Resistances and ratings that are left out follow from its cells."""

    name: str = Field(min_length=1, max_length=64, pattern=r"^[^\x00-\x1f]*$")
    cell: str = "nmc"
    bridge: Literal["half", "full"] = "half"
    groups: tuple[Group, ...] = Field(min_length=1)
    wiring_resistance_ohm: NonNegative | None = None
    switch_resistance_ohm: NonNegative | None = None
    inductance_h: NonNegative = 5e-6
    max_discharge_a: Positive | None = None
    max_charge_a: Positive | None = None
    sub_cell: Literal["half", "third"] | None = None
    sub_cell_capacitance_f: Positive | None = None

    @property
    def modules(self) -> int:
        return sum(group.modules for group in self.groups)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.modules > MAX_MODULES:
            raise ValueError(
                f"the pack has {self.modules} modules, but the limit is {MAX_MODULES} a pack; use fewer, "
                "larger modules"
            )
        if self.name in _RESERVED_NAMES:
            raise ValueError(f"the name {self.name!r} is taken by a column of the results; choose another")
        if self.sub_cell_capacitance_f and not self.sub_cell:
            raise ValueError(
                "sub_cell_capacitance_f is given, but the pack has no sub-cell stage; add sub_cell = "
                '"half" or "third", or remove the key'
            )
        last = self.groups[-1]
        if self.sub_cell == "half" and (last.cells > 1 or (last.bridge or self.bridge) == "full"):
            raise ValueError(
                'sub_cell = "half" halves the last module, which must be one cell on a half bridge; '
                'end the groups with { modules = 1, cells = 1, bridge = "half" }'
            )
        return self


class Link(Section):
    """The DC link. Its resistance and inductance lie between the packs' common node and the capacitor."""

    voltage_v: Positive
    max_voltage_v: Positive
    min_voltage_v: Positive | None = None
    capacitance_f: Positive = 0.002
    resistance_ohm: NonNegative = 0.0
    inductance_h: NonNegative = 0.0

    @model_validator(mode="before")
    @classmethod
    def _default_limit(cls, data: Any) -> Any:
        if isinstance(data, Mapping) and isinstance(data.get("voltage_v"), int | float):
            return {"max_voltage_v": 1.1 * data["voltage_v"], **data}
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.voltage_v >= self.max_voltage_v:
            raise ValueError(
                f"voltage_v ({self.voltage_v:g}) must be below max_voltage_v ({self.max_voltage_v:g})"
            )
        if self.min_voltage_v is not None and self.min_voltage_v > self.voltage_v:
            raise ValueError(
                f"min_voltage_v ({self.min_voltage_v:g}) must not be above voltage_v ({self.voltage_v:g})"
            )
        return self


class Control(Section):
    """The settings of both control loops. Each weight multiplies a default that is scaled to the site."""

    period_s: Annotated[Positive, Field(ge=0.001, le=10)] = 0.01
    horizon_s: Positive | None = None
    stages: Annotated[Count, Field(le=MAX_STAGES)] = 4
    voltage_weight: Positive = 1.0
    current_weight: Positive = 1.0
    switching_weight: NonNegative = 1.0
    soc_weight: NonNegative = 1.0
    health_weight: NonNegative = 1.0
    temperature_weight: NonNegative = 1.0
    loss_weight: NonNegative = 1.0
    # A module is retired at this SoH. The outer loop spares modules that would reach it too soon.
    end_soh: Fraction = 0.7
    min_soc: Fraction = 0.0
    max_soc: Fraction = 1.0
    min_dwell_s: NonNegative = 0.0
    calibrate: Annotated[bool, Strict()] = True
    solver: str = "search"
    search_effort: Annotated[Positive, Field(le=1e6)] = 1.0
    solver_time_limit_s: Positive = 10.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_soc >= self.max_soc:
            raise ValueError(f"min_soc ({self.min_soc:g}) must be below max_soc ({self.max_soc:g})")
        if self.horizon_s is not None and self.horizon_s < self.stages * self.period_s * (1 - 1e-9):
            raise ValueError(
                f"horizon_s ({self.horizon_s:g}) must cover a period for each of the {self.stages} stages; "
                f"give at least {self.stages * self.period_s:g}, or use fewer stages"
            )
        return self


class InverterBus(Section):
    """The CAN bus on which an inverter is told its limits. The last three keys apply to pylontech-hv only."""

    protocol: Literal["pylontech-lv", "pylontech-hv"]
    bitrate_hz: Annotated[Count, Field(ge=10_000, le=1_000_000)] = 500_000
    name: Annotated[str, Field(pattern=r"^[ -~]{1,8}$")] = "PYLON"  # Some inverters accept no other name.
    byte_order: Literal["little", "big"] = "little"
    # Currents are sent with an offset of 3000 A if this is true, and as signed numbers otherwise.
    current_offset: Annotated[bool, Strict()] = True
    address: Annotated[int, Strict(), Field(ge=0, le=15)] = 0  # It is added to each answer's identifier.

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("byte_order", "current_offset", "address"):
            if (
                self.protocol == "pylontech-lv"
                and getattr(self, key) != InverterBus.model_fields[key].default
            ):
                raise ValueError(f"{key} applies to pylontech-hv only; remove it")
        return self


class Can(Section):
    """The CAN buses to real pack controllers. Packs are assigned to the buses in turn, in file order."""

    buses: Annotated[Count, Field(le=MAX_PACKS)] = 1
    bitrate_hz: Annotated[Count, Field(ge=10_000, le=1_000_000)] = 1_000_000
    data_bitrate_hz: Annotated[Count, Field(le=12_000_000)] | None = None  # If given, frames are CAN FD.
    max_load: Annotated[Positive, Field(le=1)] = 0.8
    # The time between a pack's reports of its module voltages.
    module_period_s: Annotated[Positive, Field(le=60)] = 0.1
    timeout_s: Positive | None = None  # A pack that has no valid command for this long goes to Disable.
    inverter: InverterBus | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.data_bitrate_hz is not None and self.data_bitrate_hz < self.bitrate_hz:
            raise ValueError(
                f"data_bitrate_hz ({self.data_bitrate_hz}) must not be below bitrate_hz ({self.bitrate_hz})"
            )
        return self


class Site(Section):
    """The description of a site, which is all that the supervisor knows before its first measurement.

    A site is immutable. Build one with `from_file` or `from_dict`. Each field is a section of the site file,
    and docs/reference/files.md lists the keys of each section.

    - `cells`: the `Cell` for each name under `[cells]`. A pack may also name a chemistry directly.
    - `packs`: 1 to 256 parallel packs, in the order that measurements and decisions use.
    - `link`: the DC link's target voltage, its window and its circuit.
    - `control`: the control period, the weights, the SoC window and the solver.
    - `can`: the CAN buses to real packs and to an inverter.
    """

    cells: dict[str, Cell] = Field(default_factory=dict)
    packs: tuple[Pack, ...] = Field(min_length=1, max_length=MAX_PACKS)
    link: Link
    control: Control = Control()
    can: Can = Can()

    @classmethod
    def from_file(cls, path: str | Path) -> Self:
        """Read a site from the TOML file at `path`, which may also be a scenario file.

        Raises `InputError` if the file cannot be read or is not valid.
        """
        path = Path(path)
        return cls.from_dict(read_toml(path), folder=path.parent, source=str(path))

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], *, folder: str | Path = ".", source: str = "site") -> Self:
        """Build a site from `data`, which has the tables of a site file.

        Paths of cell files are relative to `folder`. An `InputError` names `source` as the place of the
        mistake.
        """
        tables = without_format(data, SITE_FORMAT, source)
        tables = {k: v for k, v in tables.items() if k in cls.model_fields or k not in SCENARIO_KEYS}
        return parse(cls, _with_cell_files(tables, Path(folder), source), source)

    def cell_of(self, pack: Pack, group: Group) -> Cell:
        """Return the cell that the modules of `group` in `pack` are made of."""
        name = group.cell or pack.cell
        return self.cells[name] if name in self.cells else Cell.model_validate({"chemistry": name})

    def least_sub_cell_f(self, pack: Pack) -> float:
        """Return the smallest capacitance, in farads, that the pack's sub-cell stage may have.

        A smaller capacitor would change its voltage too fast for the control period. The result is 0 for a
        pack that has no sub-cell stage.
        """
        if pack.sub_cell is None:
            return 0.0
        cells = [self.cell_of(pack, group) for group in pack.groups]
        rating_a = max(
            min(getattr(pack, key) or math.inf, max(getattr(cell, key) for cell in cells))
            for key in ("max_discharge_a", "max_charge_a")
        )
        kept_v = cells[-1].nominal_voltage_v / SUB_CELL_PARTS[pack.sub_cell]
        return rating_a * self.control.period_s / (_SUB_CELL_STEP * kept_v)

    @model_validator(mode="after")
    def _check_packs(self) -> Self:
        names = [pack.name for pack in self.packs]
        known = [*self.cells, *CHEMISTRIES]
        for index, pack in enumerate(self.packs):
            if names.index(pack.name) != index:
                raise ValueError(
                    f"packs[{index}].name: {pack.name!r} is used twice; give each pack its own name"
                )
            for name in (group.cell or pack.cell for group in pack.groups):
                if name not in known:
                    raise ValueError(f"packs[{index}]: unknown cell {name!r}; {suggestion(name, known)}")
            self._check_reach(pack)
            if (pack.sub_cell_capacitance_f or math.inf) < (least_f := self.least_sub_cell_f(pack)):
                raise ValueError(
                    f"packs[{index}].sub_cell_capacitance_f: one period at the pack's rated current would "
                    f"change the capacitor's voltage by more than {_SUB_CELL_STEP:.1%}; give at least "
                    f"{math.ceil(least_f)}, or shorten control.period_s"
                )
        return self

    def _check_reach(self, pack: Pack) -> None:
        curves = [(group, self.cell_of(pack, group).ocv.voltage_v) for group in pack.groups]
        highest = sum(group.modules * group.cells * ocv[-1] for group, ocv in curves)
        lowest = min(group.cells * ocv[0] for group, ocv in curves)
        if not lowest <= self.link.voltage_v <= highest:
            raise ValueError(
                f"link.voltage_v: pack {pack.name!r} cannot reach {self.link.voltage_v:g} V: it spans "
                f"{lowest:.4g} to {highest:.4g} V; change the voltage or the pack's groups"
            )


def _with_cell_files(tables: dict[str, Any], folder: Path, source: str) -> dict[str, Any]:
    """Replace `[cells.NAME] file = PATH` and `cell = "PATH.toml"` with the contents of those cell files."""
    cells = tables.get("cells", {})
    if not isinstance(cells, Mapping):
        return tables
    cells = {name: {"file": name} for name in _cell_names(tables) if name.endswith(".toml")} | dict(cells)
    for name, keys in cells.items():
        if isinstance(keys, Mapping) and "file" in keys:
            try:
                stored = read_versioned(folder / str(keys["file"]), CELL_FORMAT)
            except InputError as error:
                raise InputError(f"{source}: cells.{name}: {error}") from None
            cells[name] = stored | {key: value for key, value in keys.items() if key != "file"}
    return {**tables, "cells": cells}


def _cell_names(node: Any) -> list[str]:
    """Return the name in every `cell = NAME` key. The tables have not been validated yet."""
    if isinstance(node, list | tuple):
        return [name for item in node for name in _cell_names(item)]
    if isinstance(node, Mapping):
        own = [node["cell"]] if isinstance(node.get("cell"), str) else []
        return (
            own
            + _cell_names(node.get("packs"))
            + _cell_names(node.get("groups"))
            + _cell_names(node.get("plant"))
        )
    return []
