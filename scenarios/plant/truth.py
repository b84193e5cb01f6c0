"""The `[plant]` and `[lifetime]` tables: how the plant differs from its data sheet, and how it ages.

No controller sees these values, except for `end_soh`, which is the operator's rule for retiring a module.
"""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, Strict, model_validator

from ...models.cells.cell import Celsius
from ...models.cells.circuit import new_circuits
from ...models.compiled.kernel import Floats, Records
from ...models.schema import Fraction, NonNegative, Number, Positive, Section
from ...models.site.layout import Layout
from ...models.units import DAY_S
from .sensors import Sensors

Health = Annotated[Positive, Field(ge=0.1, le=1.5)]
Spread = Annotated[NonNegative, Field(le=0.9)]

LEAST_END_SOH = 0.3
_START_SOC = 0.7  # the default SoC at the start, as a fraction of the way up the SoC window
_GROWTH_PER_FADE = 2.0  # by default, resistance is up 40 % when capacity is down 20 %
# With lab sensors, a command is delayed by one period if the period is at most this long, and otherwise not.
_DELAYED_UP_TO_S = 0.01


class PackTruth(Section):
    """One pack's true values, which override those that `[plant]` gives for all packs."""

    soc: Fraction | None = None
    soh: Health | None = None
    resistance_growth: Positive | None = None
    ambient_c: Celsius | None = None
    inductance_h: NonNegative | None = None


class Truth(PackTruth):
    """The true values of the plant.

    A spread is the half-width of a uniform draw for each module. `soc_spread` is in SoC, and the other
    spreads are fractions of the value.
    """

    seed: Annotated[int, Strict(), Field(ge=0)] = 0
    # Instead of one `soh`, each module's SoH can be drawn uniformly from a range, or from measured values.
    soh_range: tuple[Health, ...] | None = None
    soh_samples: Annotated[tuple[Health, ...], Field(min_length=1)] | None = None
    soc_spread: Spread = 0.05
    capacity_spread: Spread = 0.02
    resistance_spread: Spread = 0.05
    cooling_spread: Spread = 0.0
    ageing_spread: Spread = 0.15
    # Each pack's first module is cooled better than its middle by this fraction, and its last module worse.
    cooling_gradient: Annotated[Number, Field(ge=-0.9, le=0.9)] = 0.0
    # How much warmer the air is at a pack's last module than at its first.
    ambient_rise_c: Annotated[Number, Field(ge=-50, le=50)] = 0.0
    delay_periods: Annotated[int, Strict(), Field(ge=0, le=16)] | None = None
    link_voltage_v: NonNegative | None = None  # if given, the packs start disabled at this link voltage
    capacitance_f: Positive | None = None
    sensors: Sensors = Sensors()
    packs: dict[str, PackTruth] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_health(self) -> Self:
        given = [key for key in ("soh", "soh_range", "soh_samples") if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"give only one of soh, soh_range, soh_samples; got {' and '.join(given)}")
        if (ends := self.soh_range) is not None and (len(ends) != 2 or ends[0] > ends[1]):
            raise ValueError(f"soh_range takes a lowest and a highest health, got {list(ends)}")
        return self

    def command_delay(self, period_s: float) -> int:
        """Return the number of periods from a command to the sync that applies it."""
        if self.delay_periods is not None:
            return self.delay_periods
        return int(self.sensors.preset == "field" or period_s <= _DELAYED_UP_TO_S)

    def of_pack(self, name: str, key: str, default: float) -> float:
        """Return a pack's own value of a key, or else the plant's value, or else `default`."""
        values = (getattr(self.packs.get(name), key, None), getattr(self, key), default)
        return next(value for value in values if value is not None)

    def start_soc(self, layout: Layout) -> Floats:
        """Return each pack's SoC at the start, before the spread is added."""
        control = layout.site.control
        default = control.min_soc + _START_SOC * (control.max_soc - control.min_soc)
        return np.array([self.of_pack(name, "soc", default) for name in layout.names])

    def draw(self, layout: Layout) -> tuple[Records, Floats]:
        """Draw each module's true circuit, at rest at its ambient temperature, and its factor on cooling."""
        owner = layout.modules["pack"]
        soh = self.worn_soh(layout)
        growth = self._per_module(layout, "resistance_growth", 1 + _GROWTH_PER_FADE * np.maximum(1 - soh, 0))
        ambient_c = np.array([self.of_pack(name, "ambient_c", 25.0) for name in layout.names])
        draws = np.random.default_rng([self.seed, 0]).uniform(-1, 1, (len(owner), 4)).T

        circuits = new_circuits(len(owner))
        circuits["soc"] = np.clip(self.start_soc(layout)[owner] + self.soc_spread * draws[0], 0, 1)
        circuits["soh"] = soh * (1 + self.capacity_spread * draws[1])
        circuits["r0_scale"] = circuits["rc_scale"] = growth * (1 + self.resistance_spread * draws[2])
        first, last = layout.packs["start"][owner], layout.packs["stop"][owner] - 1
        along = (np.arange(len(owner)) - (first + last) / 2) / np.maximum(last - first, 1)  # -1/2 to 1/2
        circuits["temperature_c"] = ambient_c[owner] + self.ambient_rise_c * along
        return circuits, (1 + self.cooling_spread * draws[3]) * (1 - 2 * self.cooling_gradient * along)

    def worn_soh(self, layout: Layout) -> Floats:
        """Return each module's SoH from wear alone, without the manufacturing spread of capacity."""
        return self._per_module(layout, "soh", self._drawn_soh(len(layout.modules)))

    def _drawn_soh(self, count: int) -> Floats:
        random = np.random.default_rng([self.seed, 12])
        if self.soh_range:
            return random.uniform(self.soh_range[0], self.soh_range[1], count)
        return random.choice(self.soh_samples, count) if self.soh_samples else np.ones(count)

    def _per_module(self, layout: Layout, key: str, defaults: Floats) -> Floats:
        """Return a key's value for each module: the pack's value, or else the plant's, or else the
        default."""
        given = np.array([self.of_pack(name, key, np.nan) for name in layout.names])[layout.modules["pack"]]
        return np.where(np.isnan(given), defaults, given)

    def ageing_rates(self, layout: Layout) -> Floats:
        """Draw each module's factor on its loss of capacity and on its growth of resistance."""
        return 1 + self.ageing_spread * np.random.default_rng([self.seed, 7]).uniform(
            -1, 1, len(layout.modules)
        )


class Lifetime(Section):
    """The `[lifetime]` table. It makes the scenario a life study, which repeats the load for years."""

    years: Annotated[Positive, Field(le=100)] = 10.0
    # The time from one duty's start to the next. A longer duty is repeated without a rest.
    every_s: Annotated[Positive, Field(le=366 * DAY_S)] = DAY_S
    charge_w: Positive | None = None  # by default, a quarter of the rated energy per hour
    charge_to_soc: Fraction | None = None  # by default full, or no recharge if the load itself charges
    # Service ends when the weakest module falls to this SoH.
    end_soh: Annotated[Number, Field(ge=LEAST_END_SOH, lt=1)] = 0.7
    model: Literal["nmc", "lfp"] | None = None  # by default, the ageing model of each cell's chemistry
    calendar_scale: Annotated[NonNegative, Field(le=100)] = 1.0
    cycle_scale: Annotated[NonNegative, Field(le=100)] = 1.0
    estimate_error_scale: Annotated[NonNegative, Field(le=10)] = 1.0
