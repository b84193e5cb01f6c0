"""The `[plant.sensors]` table, which sets the errors of the simulated sensors."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, Strict

from ...models.compiled.kernel import Floats
from ...models.schema import NonNegative, Positive, Section
from ...models.site.layout import Layout

GainError = Annotated[NonNegative, Field(le=0.2)]

# The default noise and offset, as a fraction of the nominal voltage and as a fraction of 1 C.
VOLTAGE_FRACTION, _CURRENT_FRACTION = 1e-4, 1e-3
_FIELD_CURRENT_OFFSET = 3e-3  # the field preset's current offset, as a fraction of 1 C
_FIELD = {
    "current_gain_error": 0.005,
    "current_step_a": 0.1,
    "link_voltage_gain_error": 0.003,
    "link_voltage_step_v": 0.1,
    "module_voltage_gain_error": 0.0005,
    "module_period_s": 1.0,
    "module_age_s": 0.25,
}


class Sensors(Section):
    """The errors of the sensors. `preset` supplies the values that are left out.

    Noise, offsets and gain errors are standard deviations. Noise is drawn for each reading, and the other two
    are drawn once for each sensor. A step is the resolution of a reading.
    """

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
    module_period_s: Positive | None = None  # the time between module readings; one period by default
    # The time from a module's sample to its report.
    module_age_s: Annotated[NonNegative, Field(le=60)] | None = None
    module_age_told: Annotated[bool, Strict()] = False  # whether the reports give that age

    def with_preset(self) -> Self:
        """Return a copy in which the preset fills in the keys that are left out."""
        preset = _FIELD if self.preset == "field" else {}
        return self.model_copy(update={key: preset[key] for key in preset if getattr(self, key) is None})

    def module_age(self, period_s: float) -> tuple[int, float]:
        """Return the age of module readings, as whole periods and the remaining seconds."""
        age_s = self.with_preset().module_age_s or 0.0
        periods = int(age_s / period_s + 1e-9)
        return periods, max(age_s - periods * period_s, 0.0)

    def deviations(self, layout: Layout) -> tuple[Floats, Floats, Floats, Floats]:
        """Return each sensor's noise, offset, gain error and step.

        The sensors are in this order: the link's voltage, the packs' currents, the modules' voltages and the
        modules' temperatures.
        """
        ranges = [
            VOLTAGE_FRACTION * np.array([layout.site.link.voltage_v]),
            _CURRENT_FRACTION * layout.packs["capacity_ah"],
            VOLTAGE_FRACTION * layout.modules["cells"] * layout.nominal_v,
            np.zeros(len(layout.modules)),
        ]
        offsets, zeros = list(ranges), [np.zeros(len(each)) for each in ranges]
        if self.preset == "field":
            offsets[1] = _FIELD_CURRENT_OFFSET * layout.packs["capacity_ah"]

        def vector(key: str, temperature: float, defaults: list[Floats]) -> Floats:
            """Return a key's value for each sensor. `key` has `{}` in the place of the unit."""
            names = (f"link_voltage_{key}".format("v"), f"current_{key}".format("a"))
            given = [getattr(self, name) for name in (*names, f"module_voltage_{key}".format("v"))]
            pairs = zip((*given, temperature), defaults, strict=True)
            return np.concatenate(
                [own if value is None else np.full(len(own), float(value)) for value, own in pairs]
            )

        return (
            vector("noise_{}", self.temperature_noise_c, ranges),
            vector("offset_{}", 0.0, offsets),
            vector("gain_error", 0.0, zeros),
            vector("step_{}", 0.0, zeros),
        )
