"""The `[ac]`, `[balancer]` and `[bank]` tables. Each turns a site's one pack into that architecture."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, Strict, field_validator, model_validator

from ..errors import suggestion
from ..schema import Count, Fraction, NonNegative, Number, Positive, Section
from ..site.site import Site

Index = Annotated[int, Strict(), Field(ge=0)]
Order = Annotated[int, Field(ge=2, le=50)]
Rate = Annotated[Positive, Field(ge=1000, le=200_000)]


class Ranking(Section):
    """The weights of the criteria by which cells are ranked. At equal weights, one percentage point of SoC
    or of charge, 1 % of the OCV's span and one kelvin count the same."""

    voltage: NonNegative = 0.0
    soc: NonNegative = 0.0
    charge: NonNegative = 0.0
    temperature: NonNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not any(self.model_dump().values()):
            raise ValueError("every weight is zero; give at least one above zero, such as soc = 1")
        return self


class Grid(Section):
    """The simulated grid. A voltage or frequency that is left out has the site's nominal value."""

    voltage_v: Positive | None = None
    frequency_hz: Positive | None = None
    harmonics: dict[Order, Annotated[Number, Field(ge=-0.2, le=0.2)]] = Field(default_factory=dict)


class Ac(Section):
    """The defaults are CEA's prototype, World Electr. Veh. J. 12 (2021)."""

    waveform: Literal["sine", "dc"] | tuple[Number, ...] = "sine"
    frequency_hz: Annotated[Positive, Field(ge=1)] = 50.0
    power_factor: Annotated[Positive, Field(ge=0.1, le=1)] = 1.0
    grid: Grid | None = None
    ranking: Ranking = Ranking(soc=1.0)
    rate_hz: Rate = 20_000.0
    slave_modules: Annotated[Count, Field(le=64)] = 4
    calls: Annotated[Count, Field(le=256)] = 3
    track_resistance_ohm: NonNegative = 0.0137
    standby_w: NonNegative = 0.58
    switched_s: NonNegative | None = None

    @field_validator("ranking", mode="before")
    @classmethod
    def _one_criterion(cls, value: Any) -> Any:
        return {value: 1.0} if isinstance(value, str) else value

    @field_validator("waveform", mode="before")
    @classmethod
    def _check_waveform(cls, value: Any) -> Any:
        if isinstance(value, str) and value not in ("sine", "dc"):
            raise ValueError(f"unknown waveform {value!r}; {suggestion(value, ('sine', 'dc'))}")
        numbers = isinstance(value, list | tuple) and all(type(x) in (int, float) for x in value)
        if not isinstance(value, str) and not (numbers and any(value) and all(abs(x) < 1e9 for x in value)):
            raise ValueError('give "sine", "dc", or one cycle as a list of numbers that are not all zero')
        return value

    def check(self, site: Site) -> None:
        pack, period_s = site.packs[0], site.control.period_s
        if pack.modules % self.slave_modules:
            raise ValueError(
                f"slave_modules: {pack.modules} modules do not fill slaves of {self.slave_modules}; "
                "give a number that divides the pack's modules"
            )
        if self.waveform != "sine" and (self.grid or self.power_factor < 1):
            raise ValueError('grid and power_factor need waveform = "sine"; remove one or the other')
        if self.rate_hz < 20 * self.frequency_hz:
            raise ValueError(f"rate_hz is too low for the waveform; give at least {20 * self.frequency_hz:g}")
        if self.waveform != "dc" and not _is_whole(period_s * self.frequency_hz):
            cycles = math.ceil(self.frequency_hz / 10)
            raise ValueError(
                f"control.period_s ({period_s:g}) must be whole cycles; give {cycles / self.frequency_hz:.9g}"
            )
        if self.grid is None:
            return
        if self.power_factor < 1:
            raise ValueError("power_factor applies only to a load, not to a grid; remove it")
        if abs((self.grid.frequency_hz or self.frequency_hz) / self.frequency_hz - 1) > 0.1:
            raise ValueError("grid.frequency_hz must be within 10 % of frequency_hz; change one of them")
        # The current that one module too many drives up in one tick must stay well within the rating.
        cells = [(group.cells, site.cell_of(pack, group)) for group in pack.groups]
        least_h = max(4 * n * cell.max_voltage_v / cell.max_charge_a for n, cell in cells) / self.rate_hz
        if pack.inductance_h < least_h:
            raise ValueError(f"a grid needs an inductor; give packs[0].inductance_h above {least_h:.2g}")


class Balancer(Section):
    """One converter for each pair of neighbours. The ratings are those of "Systems and methods for
    balancing state of charges of battery modules" (CN 202410176928.9); it gives no other values."""

    pairs: Annotated[tuple[tuple[Index, Index], ...], Field(min_length=1)] | None = None
    max_current_a: Positive = 15.0
    max_power_w: Positive = 3000.0
    dead_band: Fraction = 0.002
    settling_s: Positive = 120.0
    inductance_h: Annotated[Positive, Field(ge=1e-7)] = 0.002
    resistance_ohm: NonNegative = 0.06
    diode_v: NonNegative = 0.8
    transition_s: Annotated[NonNegative, Field(le=1e-6)] = 5e-8
    rate_hz: Rate = 20_000.0
    switched_s: NonNegative = 0.0

    def uppers(self, modules: int) -> list[int]:
        """The first module of each pair."""
        return list(range(modules - 1)) if self.pairs is None else [min(pair) for pair in self.pairs]

    def check(self, site: Site) -> None:
        modules = site.packs[0].modules
        if modules < 2:
            raise ValueError("the pack has one module; give it two or more")
        for pair in self.pairs or ():
            if abs(pair[0] - pair[1]) != 1 or max(pair) >= modules:
                raise ValueError(f"pairs: {list(pair)} must be neighbours among modules 0 to {modules - 1}")
        if len(set(self.uppers(modules))) < len(self.uppers(modules)):
            raise ValueError("pairs: a pair is given twice; remove the repeat")


class Bank(Section):
    """Each module's converter. The defaults are Tables 3 to 6 of Corrêa, Maia and Cardoso Filho, Energies
    16 (2023) 375; `recovery_charge_as` and `transition_s` are fitted to its efficiencies at 18 A."""

    link_voltage_v: Positive = 20.0
    max_current_a: Positive = 50.0
    leg_on_a: tuple[Positive, ...] = Field((18.0, 40.0), max_length=7)
    leg_off_a: tuple[Positive, ...] = (15.0, 35.0)
    leg_inductance_h: Positive = 10e-6
    leg_resistance_ohm: NonNegative = 0.00199
    terminal_capacitance_f: Positive = 0.012
    link_capacitance_f: Positive = 0.024
    switching_hz: Positive = 75_000.0
    recovery_charge_as: NonNegative = 7.8e-7
    transition_s: NonNegative = 1.2e-8
    rate_hz: Rate = 18_800.0
    current_loop_hz: Positive = 930.0
    link_loop_hz: Positive = 62.0
    terminal_loop_hz: Positive = 75.0
    switched_s: NonNegative = 0.0

    @property
    def max_terminal_v(self) -> float:
        """The highest terminal voltage. The rest of the link's voltage is headroom for the current loop."""
        return 0.95 * self.link_voltage_v

    def check(self, site: Site) -> None:
        pack, on, off = site.packs[0], self.leg_on_a, self.leg_off_a
        if (
            len(on) != len(off)
            or any(b >= a for a, b in zip(on, off, strict=True))
            or on != tuple(sorted(on))
        ):
            raise ValueError(
                "leg_on_a must be in rising order, and leg_off_a must have a lower value for each entry of it"
            )
        battery_v = max(group.cells * site.cell_of(pack, group).max_voltage_v for group in pack.groups)
        needed_v = max(battery_v, site.link.voltage_v / pack.modules)
        if needed_v > self.max_terminal_v:
            raise ValueError(
                f"link_voltage_v must be above each battery and the bank's voltage per module; "
                f"give at least {math.ceil(needed_v * self.link_voltage_v / self.max_terminal_v)}"
            )
        if self.current_loop_hz > self.rate_hz / 12:
            raise ValueError(f"current_loop_hz is too fast for rate_hz; give at most {self.rate_hz / 12:.0f}")
        if max(self.link_loop_hz, self.terminal_loop_hz) > self.current_loop_hz / 4:
            raise ValueError("link_loop_hz and terminal_loop_hz must be at most a quarter of current_loop_hz")
        smallest_f = min(self.terminal_capacitance_f, self.link_capacitance_f)
        if math.sqrt((len(on) + 1) / (self.leg_inductance_h * smallest_f)) > self.rate_hz / 2:
            raise ValueError(
                "the legs resonate with the capacitors at a frequency too near rate_hz; "
                "raise rate_hz, leg_inductance_h or the capacitances"
            )


def _is_whole(value: float) -> bool:
    return value > 0.5 and abs(value - round(value)) < 1e-6 * value
