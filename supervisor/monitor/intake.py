"""Copies a `Measurement` into flat arrays, which compiled code can read.

A wrong shape is the caller's mistake, and raises `InputError`. A wrong value is faulty data, and is copied as
it is for `screening` to deal with.
"""

import math
from typing import Any

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Floats, Records, record_type
from ...models.errors import InputError
from ...models.site.layout import Layout
from ..messages import Measurement, PackReading

_ARRAYS = (
    "config",
    "module_voltage_v",
    "module_temperature_c",
    "module_fault",
    "min_cell_voltage_v",
    "max_cell_voltage_v",
)
# The bits of a pack's `given`, which say which of these arrays its report has.
CONFIG, VOLTAGE, TEMPERATURE, FAULT, LOWEST, HIGHEST = (1 << n for n in range(len(_ARRAYS)))

RAW_MODULE = record_type(**dict.fromkeys(_ARRAYS, float))
RAW_PACK = record_type(
    given=np.int64,  # 0 if the pack did not report
    read_a=float,  # the current as the sensor gives it
    current_a=float,  # the current after `screening` has corrected the sensor's offset and gain
    enabled=np.int64,  # 1, 0 or NOT_GIVEN
    bad_frames=np.int64,
    module_age_s=float,
)
RAW_SUB_CELL = record_type(state=float, voltage_v=float)
RAW_SITE = record_type(time_s=float, link_v=float)
NOT_GIVEN = -1  # the value of `enabled` for a report that does not give it


class Raw(Bundle):
    """One measurement before screening, with a record for each module, each pack and each sub-cell stage."""

    modules: Records
    packs: Records
    sub_cells: Records
    site: Records  # one record

    @classmethod
    def of(cls, layout: Layout) -> "Raw":
        modules, packs = np.zeros(len(layout.modules), RAW_MODULE), len(layout.packs)
        return cls(modules, np.zeros(packs, RAW_PACK), np.zeros(packs, RAW_SUB_CELL), np.zeros(1, RAW_SITE))

    def measurement(self, layout: Layout) -> Measurement:
        """Convert the arrays back to a `Measurement` that has copies of them. It undoes `Intake.take`."""
        readings: list[PackReading | None] = []
        present = np.bitwise_or.reduce(self.packs["given"])
        columns = {
            name: (1 << n, self.modules[name].astype(np.int8 if name == "config" else float))
            for n, name in enumerate(_ARRAYS)
            if present >> n & 1
        }
        for pack, part, report, sub_cell in zip(
            layout.site.packs, layout.slices, self.packs.tolist(), self.sub_cells.tolist(), strict=True
        ):
            given, current_a, _, enabled, bad_frames, age_s = report
            if not given:
                readings.append(None)
                continue
            keys: dict[str, Any] = {
                name: values[part] for name, (bit, values) in columns.items() if given & bit
            }
            if pack.sub_cell:
                keys |= {"sub_cell": int(sub_cell[0]), "sub_cell_voltage_v": _known(sub_cell[1])}
            keys |= {
                "enabled": None if enabled == NOT_GIVEN else bool(enabled),
                "module_age_s": _known(age_s),
            }
            readings.append(PackReading(current_a, bad_frames=bad_frames, **keys))
        time_s, link_v = self.site.item()
        return Measurement(time_s, link_v, readings)


class Intake:
    """Owns `raw`, and fills it from each period's measurement."""

    def __init__(self, layout: Layout) -> None:
        self.raw = Raw.of(layout)
        self._packs, modules = self.raw.packs, self.raw.modules
        self._with_sub_cell = [index for index, pack in enumerate(layout.site.packs) if pack.sub_cell]
        self._names = layout.names
        self._views = [
            [(name, 1 << n, modules[name][part]) for n, name in enumerate(_ARRAYS)] for part in layout.slices
        ]

    def take(self, measurement: Measurement) -> None:
        readings = measurement.packs
        if len(readings) != len(self._views):
            raise InputError(
                f"measurement: expected {len(self._views)} packs, got {len(readings)}; "
                "give None for a pack that did not report"
            )
        for index, reading in enumerate(readings):
            if reading is None:
                self._packs[index] = (0, 0.0, 0.0, NOT_GIVEN, 0, np.nan)
                continue
            given = 0
            for name, bit, view in self._views[index]:
                values = getattr(reading, name)
                if values is not None:
                    given |= bit
                    try:
                        if len(values) != len(view):
                            raise ValueError
                        view[:] = values
                    except (TypeError, ValueError, OverflowError):
                        raise self._wrong_array(index, name, values, view) from None
            if not given & CONFIG:
                raise self._wrong_array(index, "config", None, self._views[index][0][2])
            enabled = NOT_GIVEN if reading.enabled is None else bool(reading.enabled)
            self._packs[index] = (
                given,
                _number("current_a", reading.current_a),
                0.0,
                enabled,
                reading.bad_frames > 0,
                _number("module_age_s", reading.module_age_s),
            )
        for index in self._with_sub_cell:
            self.raw.sub_cells[index] = tuple(
                _number(name, getattr(readings[index], name, None))
                for name in ("sub_cell", "sub_cell_voltage_v")
            )
        self.raw.site[0] = (
            _number("time_s", measurement.time_s),
            _number("link_voltage_v", measurement.link_voltage_v),
        )

    def _wrong_array(self, index: int, name: str, values: Any, view: Floats) -> InputError:
        sized = hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0 and len(values) != len(view)
        got = len(values) if sized else f"{values!r:.40}".replace("\n", "")
        return InputError(
            f"measurement: pack {self._names[index]!r}: {name} must have {len(view)} numbers, "
            f"one for each module, got {got}"
        )


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value


def _number(name: str, value: Any) -> float:
    try:
        return float(np.nan if value is None else value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"measurement: {name} must be a number, got {value!r:.40}") from None
