"""A cell's log as validated arrays. The current in a row is the mean current since the previous row."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..models.cells.cell import TEMPERATURE_RANGE_C
from ..models.compiled.kernel import Floats
from ..models.errors import InputError
from ..models.units import HOUR_S

if TYPE_CHECKING:
    import pandas as pd

# A step between two rows is a gap only if it is longer than this time.
_GAP_S = 120.0
_GAP_STEPS = 10.0  # It must also be this many times as long as both neighbouring steps.


@dataclass(frozen=True)
class Log:
    """The columns of one log. Voltage, temperature and the charge counter `ah` are NaN where not measured."""

    name: str
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    ah: Floats

    @property
    def step_s(self) -> Floats:
        return np.diff(self.time_s, prepend=self.time_s[0])

    @property
    def gaps(self) -> NDArray[np.bool_]:
        """True for each row before which the logger was off. A rarely logged steady current is not a gap."""
        step_s = self.step_s
        before_a, beside_s = np.roll(self.current_a, 1), np.maximum(np.roll(step_s, 1), np.roll(step_s, -1))
        steady = np.abs(self.current_a - before_a) < 0.01 * np.abs(self.current_a)
        return (step_s > _GAP_S) & (step_s > _GAP_STEPS * beside_s) & ~steady

    def carried_a(self, use_counter: bool) -> Floats:
        """Return the mean current over each step. In a gap it is zero, or with `use_counter` follows `ah`."""
        hidden_a = np.zeros(len(self.ah))
        if use_counter:
            hidden_a = np.nan_to_num(
                HOUR_S * np.diff(self.ah, prepend=np.nan) / np.maximum(self.step_s, _GAP_S)
            )
        return np.where(self.gaps, hidden_a, self.current_a)

    def check_sign(self) -> None:
        """Raise `InputError` if the log's current appears to be positive on charge."""
        read = ~np.isnan(self.voltage_v)
        steps_a, steps_v = np.diff(self.current_a[read]), np.diff(self.voltage_v[read])
        if len(steps_a) > 20 and steps_a @ steps_v > 0.7 * np.linalg.norm(steps_a) * np.linalg.norm(steps_v):
            raise InputError(
                f"{self.name}: the voltage rises with the current, but current must be positive on "
                "discharge; reverse the sign of the current"
            )


def as_log(frame: "pd.DataFrame", name: str, temperature_c: float | None = None) -> Log:
    """Validate a DataFrame and return it as a `Log`. `temperature_c` replaces its temperature column."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{name}: the log should be a DataFrame, got {type(frame).__name__}")
    time_s, current_a, voltage_v = (_column(frame, name, key) for key in ("time_s", "current_a", "voltage_v"))
    measured_c, ah = (
        _column(frame, name, key) if key in frame else np.full(len(frame), np.nan)
        for key in ("temperature_c", "ah")
    )
    for key, values in (("time_s", time_s), ("current_a", current_a)):
        if np.isnan(values).any():
            raise InputError(f"{name}: row {np.isnan(values).argmax() + 1}: {key} is missing; drop the row")
    if (back := np.diff(time_s) < 0).any():
        raise InputError(
            f"{name}: row {back.argmax() + 2}: time_s goes back; sort the rows, or split the log"
        )
    voltage_v[voltage_v <= 0] = np.nan  # Such a reading is a sensor dropout.
    if np.isnan(voltage_v).all():
        raise InputError(f"{name}: voltage_v has no positive value; give a log with the cell's voltage")

    low_c, high_c = TEMPERATURE_RANGE_C
    measured_c[(measured_c < low_c) | (measured_c > high_c)] = np.nan
    if temperature_c is not None:
        if not low_c <= temperature_c <= high_c:
            raise InputError(
                f"the temperature must lie between {low_c:g} and {high_c:g} °C, got {temperature_c:g}"
            )
        measured_c[:] = temperature_c
    return Log(name, time_s, current_a, voltage_v, measured_c, ah)


def filled(time_s: Floats, values: Floats, default: float) -> Floats:
    """Return `values` with each NaN interpolated linearly in time, or `default` if all are NaN."""
    known = ~np.isnan(values)
    if not known.any():
        return np.full(len(values), default)
    return np.where(known, values, np.interp(time_s, time_s[known], values[known]))


def _column(frame: "pd.DataFrame", name: str, key: str) -> Floats:
    if list(frame.columns).count(key) != 1:
        raise InputError(
            f"{name}: the log needs one column {key}, but has {', '.join(map(str, frame.columns)):.200}; "
            "give it the columns time_s, current_a and voltage_v"
        )
    try:
        if frame[key].dtype.kind in "mM":
            raise TypeError
        values = frame[key].to_numpy(dtype=float, na_value=np.nan, copy=True)
    except (TypeError, ValueError):
        raise InputError(f"{name}: {key} should hold numbers; convert it, or use read_frame") from None
    return np.where(np.isfinite(values), values, np.nan)
