"""Copy a `Measurement` into flat arrays. A wrong shape is the caller's mistake, and an error;
a wrong value is faulty data, and left for `screening`."""

from typing import Any, NamedTuple

import numpy as np

from ...models.errors import InputError
from ...models.kernel import Floats, Records, record_type
from ...models.layout import Layout
from ..messages import Measurement

_ARRAYS = (
    "config",
    "module_voltage_v",
    "module_temperature_c",
    "module_fault",
    "min_cell_voltage_v",
    "max_cell_voltage_v",
)
# Bits of `given`.
CONFIG, VOLTAGE, TEMPERATURE, FAULT, LOWEST, HIGHEST = (1 << n for n in range(len(_ARRAYS)))

RAW_MODULE = record_type(**dict.fromkeys(_ARRAYS, float))
RAW_PACK = record_type(
    given=np.int64,
    read_a=float,  # as the sensor gives it,
    current_a=float,  # and corrected for its offset and gain
    enabled=np.int64,
    bad_frames=np.int64,
    module_age_s=float,
)
RAW_SUB_CELL = record_type(state=float, voltage_v=float)
UNSAID = -1  # for `enabled`


class Raw(NamedTuple):
    """A record for each module, for each pack, and for each pack's sub-cell stage."""

    modules: Records
    packs: Records
    sub_cells: Records


class Intake:
    def __init__(self, layout: Layout) -> None:
        self._packs: Records = np.zeros(len(layout.packs), RAW_PACK)
        modules = np.zeros(len(layout.modules), RAW_MODULE)
        self.raw = Raw(modules, self._packs, np.zeros(len(layout.packs), RAW_SUB_CELL))
        self._with_sub_cell = [index for index, pack in enumerate(layout.site.packs) if pack.sub_cell]
        self._names = layout.names
        self._views = [
            [(name, 1 << n, modules[name][part]) for n, name in enumerate(_ARRAYS)] for part in layout.slices
        ]

    def take(self, measurement: Measurement) -> tuple[float, float]:
        """Returns the time and the link voltage."""
        readings = measurement.packs
        if len(readings) != len(self._views):
            raise InputError(
                f"measurement: expected {len(self._views)} packs, got {len(readings)}; "
                "give None for a pack that did not report"
            )
        for index, reading in enumerate(readings):
            if reading is None:
                self._packs[index] = (0, 0.0, 0.0, UNSAID, 0, np.nan)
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
            enabled = UNSAID if reading.enabled is None else bool(reading.enabled)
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
        return _number("time_s", measurement.time_s), _number("link_voltage_v", measurement.link_voltage_v)

    def _wrong_array(self, index: int, name: str, values: Any, view: Floats) -> InputError:
        sized = hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0 and len(values) != len(view)
        got = len(values) if sized else f"{values!r:.40}".replace("\n", "")
        return InputError(
            f"measurement: pack {self._names[index]!r}: {name} must have {len(view)} numbers, "
            f"one for each module, got {got}"
        )


def _number(name: str, value: Any) -> float:
    try:
        return float(np.nan if value is None else value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"measurement: {name} must be a number, got {value!r:.40}") from None
