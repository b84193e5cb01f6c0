"""The `[plant.sensors]` table, and the readings that such sensors give of a plant."""

from collections import deque
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import Field, Strict

from ..models.kernel import Floats, Records
from ..models.schema import NonNegative, Positive, Section

if TYPE_CHECKING:
    from .plant import Plant

GainError = Annotated[NonNegative, Field(le=0.2)]

VOLTAGE_SHARE, _CURRENT_SHARE = 1e-4, 1e-3  # default noise and offset, as shares of a voltage and of 1 C
_FIELD_CURRENT_OFFSET = 3e-3  # of 1 C
_FIELD = {
    "current_gain_error": 0.005,
    "current_step_a": 0.1,
    "link_voltage_gain_error": 0.003,
    "link_voltage_step_v": 0.1,
    "module_voltage_gain_error": 0.0005,
    "module_period_s": 1.0,
    "module_age_s": 0.25,
}
_DRAWN_AHEAD = 50_000


class Sensors(Section):
    """Noise, offsets and gain errors are standard deviations. Noise is drawn for each reading, and the others
    once for each sensor. A step is the resolution of a reading. `preset` supplies what is left out."""

    preset: Literal["lab", "field"] = "lab"
    link_voltage_noise_v: NonNegative | None = None
    link_voltage_offset_v: NonNegative | None = None
    link_voltage_gain_error: GainError | None = None
    link_voltage_step_v: NonNegative | None = None
    current_noise_a: NonNegative | None = None
    current_offset_a: NonNegative | None = None
    current_gain_error: GainError | None = None
    current_step_a: NonNegative | None = None
    module_voltage_noise_v: NonNegative | None = None
    module_voltage_offset_v: NonNegative | None = None
    module_voltage_gain_error: GainError | None = None
    module_voltage_step_v: NonNegative | None = None
    temperature_noise_c: NonNegative = 0.1
    module_period_s: Positive | None = None  # between module readings; every period if left out
    module_age_s: Annotated[NonNegative, Field(le=60)] | None = None  # from their taking to their report
    module_age_told: Annotated[bool, Strict()] = False  # whether the reports give that age

    def with_preset(self) -> Self:
        """The same, with the preset's values for the keys that are left out."""
        preset = _FIELD if self.preset == "field" else {}
        return self.model_copy(update={key: preset[key] for key in preset if getattr(self, key) is None})

    def module_age(self, period_s: float) -> tuple[int, float]:
        """The age of module readings, as whole periods and the seconds that are left."""
        age_s = self.with_preset().module_age_s or 0.0
        periods = int(age_s / period_s + 1e-9)
        return periods, max(age_s - periods * period_s, 0.0)

    def parallel_only(self) -> list[str]:
        """The keys in use that single strings do not simulate."""
        keys = [key for key in Sensors.model_fields if "_gain_" in key or "_step_" in key or "_age_" in key]
        return ["preset"] * (self.preset != "lab") + [key for key in keys if getattr(self, key)]


class Instruments:
    """All of a plant's sensors. Call `read` once each period.

    Its readings are one vector: the link, the packs' currents, module voltages and module temperatures.
    """

    def __init__(self, plant: "Plant", sensors: Sensors, seed: int) -> None:
        layout, sensors = plant.layout, sensors.with_preset()
        ranges = (
            VOLTAGE_SHARE * np.array([layout.site.link.voltage_v]),
            _CURRENT_SHARE * layout.packs["capacity_ah"],
            VOLTAGE_SHARE * layout.modules["cells"] * layout.nominal_v,
            np.zeros(len(layout.modules)),
        )
        offsets = list(ranges)
        if sensors.preset == "field":
            offsets[1] = _FIELD_CURRENT_OFFSET * layout.packs["capacity_ah"]
        zeros = [np.zeros(len(each)) for each in ranges]

        def vector(key: str, temperature: float, defaults: list[Floats]) -> Floats:
            """A key's value for each sensor. `key` has `{}` where the unit goes."""
            names = (f"link_voltage_{key}".format("v"), f"current_{key}".format("a"))
            given = [getattr(sensors, name) for name in (*names, f"module_voltage_{key}".format("v"))]
            pairs = zip((*given, temperature), defaults, strict=True)
            return np.concatenate(
                [own if value is None else np.full(len(own), value) for value, own in pairs]
            )

        self.random = np.random.default_rng([seed, 1])
        self._noise = vector("noise_{}", sensors.temperature_noise_c, list(ranges))
        self._offset = vector("offset_{}", 0.0, offsets) * self.random.standard_normal(len(self._noise))
        gain_draws = np.random.default_rng([seed, 11]).standard_normal(len(self._noise))
        self._gain = 1 + vector("gain_error", 0.0, zeros) * gain_draws
        self._has_gain = bool((self._gain != 1).any())
        steps = vector("step_{}", 0.0, zeros)
        self._stepped = np.flatnonzero(steps)
        self._steps = steps[self._stepped]
        self._errors = iter(())

        self._plant, self._reads = plant, 0
        self._module_periods = max(round((sensors.module_period_s or 0) / plant.period_s), 1)
        self._late_periods = sensors.module_age(plant.period_s)[0]
        self._site = (plant.link["voltage_v"], plant.branches["current_a"])
        self._true = (*self._site, plant.modules["voltage_v"], plant.circuits["temperature_c"])
        if sensors.module_age_s:
            self._true = (*self._site, plant.modules["sampled_v"], plant.modules["sampled_c"])
        # Modules as they were when each coming reading was taken. Before the run they were at rest.
        early = -(-self._late_periods // self._module_periods)
        self._taken: deque[Records] = deque([plant.modules.copy()] * early)
        self.modules: Records = plant.modules  # those that the last module readings were taken of

    def read(self) -> tuple[Floats, bool]:
        """The readings, and whether those of the modules are reported in this period."""
        errors = next(self._errors, None)
        if errors is None:
            shape = (_DRAWN_AHEAD // len(self._noise) + 1, len(self._noise))
            self._errors = iter(self._offset + self._noise * self.random.standard_normal(shape))
            errors = next(self._errors)
        due, true = self._reads % self._module_periods == 0, self._true
        if self._late_periods:
            if (self._reads + self._late_periods) % self._module_periods == 0:
                self._taken.append(self._plant.modules.copy())
            if due:
                self.modules = self._taken.popleft()
                true = (*self._site, self.modules["sampled_v"], self.modules["sampled_c"])
        self._reads += 1

        values = np.concatenate(true)
        if self._has_gain:
            values *= self._gain
        values += errors
        if len(self._stepped):
            values[self._stepped] = np.rint(values[self._stepped] / self._steps) * self._steps
        return values, due
