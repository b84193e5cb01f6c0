"""The `[load]` table of a scenario, and the tables within it. docs/reference/loads.md explains each key."""

from itertools import pairwise
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, Strict, model_validator

from ...models.schema import Count, Fraction, NonNegative, Number, Positive, Section
from ...models.units import DAY_S
from ..tables.options import TableOptions
from .curve import Interpolation
from .vehicle import Vehicle

# The columns that can be a load, in order of preference.
DEMANDS = ("current_a", "power_w", "speed_kmh")


class Step(Section):
    """A stretch of constant current, power or speed."""

    duration_s: Positive
    current_a: Number | None = None
    power_w: Number | None = None
    speed_kmh: NonNegative | None = None

    @model_validator(mode="after")
    def _one_demand(self) -> Self:
        _require_one(self, DEMANDS)
        return self


class Source(TableOptions):
    """A series from a file, or a built-in series. The inherited keys override the table reader's guesses.

    `place` is the table's dotted name in a scenario, for messages.
    """

    place: ClassVar[str]
    file: str | None = None
    interpolation: Interpolation = "linear"

    @model_validator(mode="after")
    def _options_need_a_file(self) -> Self:
        if self.file is None:
            for key, field in type(self).model_fields.items():
                is_default = getattr(self, key) == field.get_default(call_default_factory=True)
                if key in (*TableOptions.model_fields, "use") and not is_default:
                    raise ValueError(f"{key} applies only to a load from a file; remove it")
        return self

    def spell(self, key: str, value: str | None = None) -> str:
        """Return an option as the user would write it in a scenario, for a message."""
        if value is None:
            return f"{self.place}.{key} = true"
        value = value.strip("'")
        return f"{self.place}.{key} = " + (value if key == "header_line" else f'"{value}"')


class Pv(Source):
    """The PV generation, which is subtracted from a household's consumption."""

    place = "load.pv"
    cycle: Literal["synthetic-pv"] | None = None
    scale: NonNegative = 1.0
    shift_s: Annotated[Number, Field(ge=-1e10, le=1e10)] = 0.0

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        _require_one(self, ("file", "cycle"))
        return self


class Inverter(Section):
    """The inverter between an AC power and the link. Its rating applies on the AC side."""

    rating_w: Positive | None = None
    efficiency: Annotated[Positive, Field(le=1)] = 1.0


class DroopCurve(Section):
    """A droop as a table. `share` is the fraction of the droop's power to discharge at each deviation."""

    deviation_hz: Annotated[tuple[Number, ...], Field(min_length=2, max_length=64)]
    share: tuple[Annotated[Number, Field(ge=-1, le=1)], ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.share) != len(self.deviation_hz):
            raise ValueError(
                f"share has {len(self.share)} values; give "
                f"{len(self.deviation_hz)}, one for each deviation_hz"
            )
        if any(after < before for before, after in pairwise(self.deviation_hz)):
            raise ValueError("deviation_hz must not fall; sort it")
        if max(map(abs, self.deviation_hz)) > 10:
            raise ValueError(
                "deviation_hz is the frequency minus the nominal frequency, in Hz; write -0.2, not 49.8"
            )
        if any(after > before for before, after in pairwise(self.share)):
            raise ValueError("share must not rise with the frequency; discharge is positive")
        return self


class Upkeep(Section):
    """The rule for trading blocks of energy, which are ordered ahead, to keep the SoC near `soc`."""

    power_w: Positive
    soc: Fraction = 0.5
    band: Fraction = 0.05
    block_s: Annotated[Number, Field(ge=1)] = 900.0
    lead_s: Annotated[NonNegative, Field(le=2 * DAY_S)] = 900.0


class Droop(Section):
    """The rule that turns the grid's frequency into the battery's power."""

    power_w: Positive
    nominal_hz: Positive | None = None
    dead_band_hz: NonNegative = 0.01
    full_deviation_hz: Annotated[Positive, Field(le=10)] = 0.2
    curve: DroopCurve | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.curve and (twice := {"dead_band_hz", "full_deviation_hz"} & self.model_fields_set):
            raise ValueError(f"curve takes the place of {min(twice)}; remove one of them")
        if self.dead_band_hz > self.full_deviation_hz:
            raise ValueError(
                f"dead_band_hz ({self.dead_band_hz:g}) must not be above "
                f"full_deviation_hz ({self.full_deviation_hz:g})"
            )
        return self


class PeakShaving(Section):
    """The grid should supply at most `cap_w`. While the demand is lower, the battery recharges within the
    cap."""

    cap_w: Positive
    # The highest power for recharging. By default the battery takes all the room under the cap.
    recharge_w: Positive | None = None


class WholeCycleSection(Section):
    """A charge to full, then a discharge to empty. The C-rate stays within `rate_c` * (1 ± `unevenness`)."""

    rate_c: Annotated[Number, Field(ge=0.05, le=10)] = 0.5
    unevenness: Annotated[NonNegative, Field(le=0.9)] = 0.6
    seed: Annotated[int, Strict(), Field(ge=0)] | None = None  # the default is `plant.seed`


class LoadSection(Source):
    """The `[load]` table.

    With `droop`, the file or cycle is a grid frequency. With `pv` or `peak_shaving`, it is a building's
    demand.
    """

    place = "load"
    steps: tuple[Step, ...] | None = None
    cycle: Literal["nedc", "synthetic-frequency", "synthetic-household"] | None = None
    whole_cycle: WholeCycleSection | None = None
    use: Literal["current", "power", "speed"] | None = None
    scale: Number = 1.0
    repeat: Annotated[Count, Field(le=10**9)] = 1
    duration_s: Positive | None = None
    preview: bool = False
    vehicle: Vehicle = Vehicle()
    droop: Droop | None = None
    pv: Pv | None = None
    peak_shaving: PeakShaving | None = None
    inverter: Inverter | None = None
    upkeep: Upkeep | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.whole_cycle:
            sources = ("file", "steps", "cycle", "vehicle", "droop", "pv", "peak_shaving")
            for key in (*sources, "scale", "repeat", "inverter"):
                if getattr(self, key) != LoadSection.model_fields[key].default:
                    raise ValueError(f"{key} does not apply to a whole_cycle; remove one of them")
            return self
        _require_one(self, ("file", "steps", "cycle"))
        if self.steps == ():
            raise ValueError("steps is empty; add one such as { duration_s = 60, current_a = 10 }")
        if self.cycle == "synthetic-frequency" and not self.droop:
            raise ValueError("a frequency needs a droop; add one such as droop = { power_w = 100e3 }")
        for key in ("pv", "peak_shaving", "use"):
            if self.droop and getattr(self, key):
                raise ValueError(f"with droop the load is a frequency; remove {key}")
            if key != "use" and getattr(self, key) and self.use not in (None, "power"):
                raise ValueError(f"with {key} the load is a building's power; remove use")
        for key, cycle in (("droop", "synthetic-frequency"), ("pv", "synthetic-household")):
            if getattr(self, key) and self.file is None and self.cycle != cycle:
                raise ValueError(f'{key} needs a file, or cycle = "{cycle}"; give one, or remove {key}')
        return self

    @model_validator(mode="after")
    def _room_for_upkeep(self) -> Self:
        if self.upkeep and not self.droop:
            raise ValueError("upkeep belongs to frequency response; add droop, or remove it")
        if self.upkeep and self.droop and self.inverter and self.inverter.rating_w:
            needed_w = abs(self.scale) * self.droop.power_w + self.upkeep.power_w
            if self.inverter.rating_w < needed_w:
                raise ValueError(
                    f"inverter.rating_w is {self.inverter.rating_w:g}, but it must carry the droop and the "
                    f"upkeep together; raise it to {needed_w:g}"
                )
        return self

    @property
    def recharges(self) -> bool:
        """Whether the load itself keeps the battery charged."""
        return bool(self.upkeep or self.pv or self.peak_shaving)

    @property
    def files(self) -> tuple[str, ...]:
        """The paths of all the files that the load reads."""
        return tuple(source.file for source in (self, self.pv) if source and source.file is not None)

    def with_files(self, files: list[str]) -> Self:
        """Return the same load, with these paths in place of its `files`."""
        changes: dict[str, object] = {} if self.file is None else {"file": files[0]}
        if self.pv and self.pv.file is not None:
            changes["pv"] = self.pv.model_copy(update={"file": files[-1]})
        return self.model_copy(update=changes)


def _require_one(section: Section, keys: tuple[str, ...]) -> None:
    given = [key for key in keys if getattr(section, key) is not None]
    if len(given) != 1:
        raise ValueError(f"give exactly one of {', '.join(keys)}; got {' and '.join(given) or 'none'}")
