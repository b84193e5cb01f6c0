"""A cell's data sheet, as a site file or a cell file gives it. The equations are in `circuit`."""

import json
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, ModelWrapValidatorHandler, PrivateAttr, field_validator, model_validator

from ..errors import suggestion
from ..schema import Fraction, NonNegative, Number, Positive, Section, parse, read_versioned
from .chemistry import CHEMISTRIES, DEFAULT_CAPACITY_AH

CELL_FORMAT = 1
MAX_RC_PAIRS = 4
MAX_OCV_POINTS = 224
MAX_FACTOR_POINTS = 32
MAX_DERATING_POINTS = 16
TEMPERATURE_RANGE_C = (-80, 200)  # the temperatures that a cell's file or log may contain
LIMIT_KEYS = (
    "max_discharge_a", "max_charge_a", "min_voltage_v", "max_voltage_v",
    "min_temperature_c", "max_temperature_c", "discharge_derating", "charge_derating",
)  # fmt: skip
# The default of `uncertainty.ocv_v`, which is the standard deviation of the OCV curve's error.
_OWN_OCV_STD_V = 0.005  # for a cell that gives its own curve
_GENERIC_OCV_STD_V = 0.01  # for a cell that uses its chemistry's generic curve
_GENERIC_HYSTERESIS = 1 / 3  # the fraction of the chemistry's hysteresis that is added to the generic figure

Celsius = Annotated[Number, Field(ge=TEMPERATURE_RANGE_C[0], le=TEMPERATURE_RANGE_C[1])]
Activation = Annotated[NonNegative, Field(le=20_000)]


def _check_curve(soc: Sequence[float], **columns: Sequence[float]) -> None:
    if len(soc) < 2 or soc[0] != 0 or soc[-1] != 1 or any(a >= b for a, b in pairwise(soc)):
        raise ValueError(
            f"soc must rise from 0 to 1 in at least two points, got {list(soc)!r:.60}; start at 0, end at 1 "
            "and repeat no value"
        )
    for name, values in columns.items():
        if len(values) != len(soc):
            raise ValueError(f"{name} has {len(values)} values but soc has {len(soc)}; give one for each SoC")


class OcvCurve(Section):
    """The open-circuit voltage against SoC. It is linear between the points."""

    soc: tuple[Fraction, ...] = Field(max_length=MAX_OCV_POINTS)
    voltage_v: tuple[Positive, ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_curve(self.soc, voltage_v=self.voltage_v)
        if any(a > b for a, b in pairwise(self.voltage_v)) or self.voltage_v[0] == self.voltage_v[-1]:
            raise ValueError("voltage_v must rise with soc; list the voltages from empty to full")
        return self


class ResistanceCurve(Section):
    """Factors on R0 and on the RC pairs' resistances, against SoC.

    `rc` has one curve for each pair, or a single curve for all pairs.
    """

    soc: tuple[Fraction, ...] = Field(max_length=MAX_FACTOR_POINTS)
    r0: tuple[Positive, ...]
    rc: tuple[tuple[Positive, ...], ...] = Field(min_length=1)

    @field_validator("rc", mode="before")
    @classmethod
    def _one_curve(cls, value: Any) -> Any:
        flat = isinstance(value, list | tuple) and value and not isinstance(value[0], list | tuple)
        return [value] if flat else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_curve(self.soc, r0=self.r0, **{f"rc[{k}]": curve for k, curve in enumerate(self.rc)})
        return self


class Derating(Section):
    """The fraction of a rated current (the key `share`) that is allowed at each temperature.

    The curve is linear between the points, and constant beyond them.
    """

    temperature_c: tuple[Celsius, ...] = Field(min_length=1, max_length=MAX_DERATING_POINTS)
    share: tuple[Fraction, ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(a >= b for a, b in pairwise(self.temperature_c)):
            raise ValueError(
                f"temperature_c must rise from each point to the next, got {list(self.temperature_c)}; list "
                "the points from cold to hot"
            )
        if len(self.share) != len(self.temperature_c):
            raise ValueError(
                f"share has {len(self.share)} values but temperature_c has {len(self.temperature_c)}; give "
                "one for each temperature"
            )
        return self


class Uncertainty(Section):
    """The systematic errors of a cell's model, and the conditions under which the cell was tested.

    These errors are the same in every cycle, so more readings do not average them out. The first three fields
    are standard deviations. The last two are the lowest and the highest value that the tests covered.
    """

    ocv_v: Annotated[NonNegative, Field(le=1)]
    hysteresis_v: Annotated[NonNegative, Field(le=1)] = 0.0
    polarisation: Annotated[NonNegative, Field(le=10)] = 0.1  # as a fraction of the slower RC pairs' drop
    temperature_c: tuple[Celsius, ...] | None = None
    current_a: tuple[Number, ...] | None = None  # negative on charge

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in ("temperature_c", "current_a"):
            if (ends := getattr(self, name)) is not None and (len(ends) != 2 or ends[0] > ends[1]):
                raise ValueError(
                    f"{name} must be the lowest and the highest value tested, in that order, got {list(ends)}"
                )
        return self


@dataclass(frozen=True)
class _Origin:
    """The limits that a cell took from its chemistry. They are ignored when two cells are compared."""

    assumed: tuple[str, ...] = field(default=(), compare=False)


class RcPair(Section):
    """One RC pair of the equivalent circuit: its resistance at 25 °C and its time constant."""

    r_ohm: NonNegative
    tau_s: Positive
    activation_k: Activation | None = None  # If it is left out, the pair uses R0's.


class Cell(Section):
    """The data sheet and equivalent circuit of one cell, or of several parallel cells taken as one.

    Every argument is optional, and defaults to a generic value for the chemistry. A cell is immutable.
    Resistances are at 25 °C. `models/cells/circuit.py` has the equations.

    - `chemistry`: "nmc", "nca", "lfp", "lto" or "lead-acid". It supplies the defaults.
    - `capacity_ah`: the charge between SoC 0 and 1.
    - `r0_ohm`: the series resistance R0.
    - `ocv`: the open-circuit voltage, as the lists `soc` (rising from 0 to 1) and `voltage_v`.
    - `rc`: up to four RC pairs, each with `r_ohm`, `tau_s` and an optional `activation_k`.
    - `resistance_factor`: factors on the resistances against SoC, as the lists `soc`, `r0` and `rc`.
    - `activation_k`: R0's activation energy divided by the gas constant, in kelvin.
    - `diffusion_s`: how far the SoC at the particles' surface runs ahead of the mean SoC, in seconds of the
      sustained current.
    - `hysteresis_v`: half the gap between the rested voltages after a charge and after a discharge.
    - `hysteresis_soc`: the change of SoC over which the hysteresis moves 63 % of the way to its other branch.
    - `hysteresis_activation_k`: like `activation_k`, for the widening of that gap in the cold.
    - `min_voltage_v`, `max_voltage_v`: the limits of the terminal voltage.
    - `max_discharge_a`, `max_charge_a`: the rated currents. Both are positive.
    - `discharge_derating`, `charge_derating`: the fraction of each rating that is allowed against
      temperature, as the lists `temperature_c` and `share`.
    - `min_temperature_c`, `max_temperature_c`: the limits of the cell's temperature.
    - `heat_capacity_j_k`: the heat that warms the cell by one kelvin.
    - `cooling_w_k`: the heat flow to the ambient for each kelvin of difference.
    - `uncertainty`: the model's systematic errors and its tested ranges (see `Uncertainty`).
    """

    chemistry: str = "nmc"
    capacity_ah: Positive
    r0_ohm: Positive
    ocv: OcvCurve
    rc: tuple[RcPair, ...] = Field(max_length=MAX_RC_PAIRS)
    resistance_factor: ResistanceCurve = ResistanceCurve(soc=(0.0, 1.0), r0=(1.0, 1.0), rc=((1.0, 1.0),))
    activation_k: Activation
    diffusion_s: NonNegative = 0.0
    hysteresis_v: NonNegative
    hysteresis_soc: Positive = 0.05
    hysteresis_activation_k: Activation = 0.0
    min_voltage_v: Positive
    max_voltage_v: Positive
    max_discharge_a: Positive
    max_charge_a: Positive
    discharge_derating: Derating
    charge_derating: Derating
    min_temperature_c: Celsius
    max_temperature_c: Celsius
    heat_capacity_j_k: Positive
    cooling_w_k: NonNegative
    uncertainty: Uncertainty
    _origin: _Origin = PrivateAttr(_Origin())

    @model_validator(mode="wrap")
    @classmethod
    def _fill_from_chemistry(cls, data: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(data, Mapping):
            return validate(data)
        name = str(data.get("chemistry", "nmc")).lower().replace("_", "-")
        if name not in CHEMISTRIES:
            raise ValueError(f"unknown chemistry {name!r}; {suggestion(name, CHEMISTRIES)}")
        capacity_ah = _if_positive(data.get("capacity_ah")) or DEFAULT_CAPACITY_AH
        defaults = CHEMISTRIES[name].keys(capacity_ah, _if_positive(data.get("r0_ohm")))
        uncertainty = data.get("uncertainty", {})
        if isinstance(uncertainty, Mapping):
            generic_v = _GENERIC_OCV_STD_V + _GENERIC_HYSTERESIS * defaults["hysteresis_v"]
            uncertainty = {"ocv_v": _OWN_OCV_STD_V if "ocv" in data else generic_v, **uncertainty}
        cell = validate({**defaults, **data, "chemistry": name, "uncertainty": uncertainty})
        cell._origin = _Origin(tuple(key for key in LIMIT_KEYS if key not in data))
        return cell

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.resistance_factor.rc) not in (1, len(self.rc)):
            raise ValueError(
                f"resistance_factor.rc has {len(self.resistance_factor.rc)} curves but rc has {len(self.rc)} "
                "pairs; give one curve, or one for each pair"
            )
        if self.min_temperature_c >= self.max_temperature_c:
            raise ValueError(
                f"min_temperature_c ({self.min_temperature_c:g}) must be below max_temperature_c "
                f"({self.max_temperature_c:g})"
            )
        if not self.min_voltage_v < self.nominal_voltage_v < self.max_voltage_v:
            raise ValueError(
                f"the mean of ocv, {self.nominal_voltage_v:.3g} V, must lie between min_voltage_v "
                f"({self.min_voltage_v:g}) and max_voltage_v ({self.max_voltage_v:g}); check all three"
            )
        return self

    @property
    def nominal_voltage_v(self) -> float:
        """The mean open-circuit voltage over a discharge."""
        points = zip(self.ocv.soc, self.ocv.voltage_v, strict=True)
        return sum((s1 - s0) * (v0 + v1) / 2 for (s0, v0), (s1, v1) in pairwise(points))

    @property
    def assumed_limits(self) -> tuple[str, ...]:
        """The keys of the limits that were not given, and so have the chemistry's generic values."""
        return self._origin.assumed

    @classmethod
    def from_file(cls, path: str | Path) -> "Cell":
        """Read a cell file, which has `format = 1` and the keys of a `[cells.NAME]` table.

        Raises `InputError` if the file at `path` cannot be read or is not valid.
        """
        return parse(cls, read_versioned(Path(path), CELL_FORMAT), str(path))

    def to_toml(self) -> str:
        """Return the text of a cell file that `from_file` reads back as this cell."""
        lines = [f"format = {CELL_FORMAT}"]
        keys = self.model_dump(mode="json", exclude_none=True)
        for key, value in sorted(keys.items(), key=lambda item: isinstance(item[1], dict)):
            if isinstance(value, dict):
                lines += ["", f"[{key}]", *(f"{name} = {_toml(item)}" for name, item in value.items())]
            else:
                lines.append(f"{key} = {_toml(value)}")
        return "\n".join(lines) + "\n"


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if not isinstance(value, list) or not value:
        return json.dumps(value)
    nested = isinstance(value[0], list | dict)
    rows = [", ".join(map(_toml, value))]
    rows = [_toml(item) for item in value] if nested else rows
    if not nested and len(rows[0]) <= 90:
        return f"[{rows[0]}]"
    text = "\n".join(f"{row}," if nested else textwrap.fill(f"{row},", 100) for row in rows)
    return f"[\n{textwrap.indent(text, '    ')}\n]"


def _if_positive(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and 0 < value < math.inf else None
