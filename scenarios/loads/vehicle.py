"""Turn a vehicle's speed into its battery's power, and define the New European Driving Cycle (NEDC).

The model and its defaults are those of Thomas et al., "Performance Analysis of a Novel High Frequency
Self-Reconfigurable Battery", with the wheel radius squared:

    P = v (m_e dv/dt + Cr m g + rho S Cd v² / 2)
    m_e = m + ((J_motor + J_gear) N² + n J_wheel) / R²

Here v is the speed, m the mass, m_e the effective mass, Cr the rolling coefficient, g gravity, rho the air's
density, S the frontal area and Cd the drag coefficient. Each J is an inertia, N is the gear ratio, n the
number of wheels and R their radius.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from ...models.compiled.kernel import Floats
from ...models.schema import Count, Fraction, NonNegative, Positive, Section


class Vehicle(Section):
    """A road vehicle on the flat, in still air."""

    mass_kg: Positive = 1425.0
    rolling_coefficient: NonNegative = 0.0111
    gravity_m_s2: NonNegative = 9.81
    air_density_kg_m3: NonNegative = 1.225
    frontal_area_m2: NonNegative = 1.84
    drag_coefficient: NonNegative = 0.22
    wheel_radius_m: Positive = 0.35
    motor_inertia_kg_m2: NonNegative = 0.2
    gear_inertia_kg_m2: NonNegative = 0.05
    gear_ratio: Positive = 4.0
    wheels: Count = 4
    wheel_inertia_kg_m2: NonNegative = 8.0
    efficiency: Annotated[Positive, Field(le=1)] = 1.0
    regeneration: Fraction = 1.0
    auxiliary_power_w: NonNegative = 0.0
    step_acceleration_m_s2: Positive = 1.0

    @property
    def effective_mass_kg(self) -> float:
        """The mass plus the inertia of everything that turns."""
        drive = (self.motor_inertia_kg_m2 + self.gear_inertia_kg_m2) * self.gear_ratio**2
        return self.mass_kg + (drive + self.wheels * self.wheel_inertia_kg_m2) / self.wheel_radius_m**2

    def power(self, time_s: Floats, speed_kmh: Floats) -> tuple[Floats, Floats]:
        """Return the battery's power for a speed that is linear between strictly rising times.

        The result is the knots and, for each piece, a cubic in the time since the piece began (lowest order
        first). There is an extra knot wherever braking begins, so that each piece has a single efficiency.
        """
        speed = speed_kmh / 3.6
        drag = 0.5 * self.air_density_kg_m3 * self.frontal_area_m2 * self.drag_coefficient
        rolling = self.rolling_coefficient * self.mass_kg * self.gravity_m_s2
        slope = np.diff(speed) / np.diff(time_s)
        force = self.effective_mass_kg * slope + rolling

        turns = np.flatnonzero((force + drag * speed[:-1] ** 2 > 0) & (force + drag * speed[1:] ** 2 < 0))
        coasting = np.sqrt(-force[turns] / drag)
        turn_s = np.minimum(time_s[turns] + (coasting - speed[turns]) / slope[turns], time_s[turns + 1])
        time_s = np.insert(time_s, turns + 1, turn_s)
        speed = np.insert(speed, turns + 1, coasting)
        slope = np.insert(slope, turns + 1, slope[turns])
        force = np.insert(force, turns + 1, force[turns])

        v = speed[:-1]
        cubic = np.column_stack(
            [
                v * (force + drag * v**2),
                slope * (force + 3 * drag * v**2),
                3 * drag * v * slope**2,
                drag * slope**3,
            ]
        )
        driving = force + drag * ((v + speed[1:]) / 2) ** 2 > 0
        cubic *= np.where(driving, 1 / self.efficiency, self.efficiency * self.regeneration)[:, None]
        cubic[:, 0] += self.auxiliary_power_w
        return time_s, cubic


# The operations of UNECE Regulation 83, each as (duration in s, speed in km/h at its end).
# fmt: off
_URBAN = (
    (11, 0), (4, 15), (8, 15), (2, 10), (3, 0),
    (21, 0), (5, 15), (2, 15), (5, 32), (24, 32), (8, 10), (3, 0),
    (21, 0), (5, 15), (2, 15), (9, 35), (2, 35), (8, 50), (12, 50), (8, 35), (13, 35),
    (2, 32), (7, 10), (3, 0), (7, 0),
)
_EXTRA_URBAN = (
    (20, 0), (5, 15), (2, 15), (9, 35), (2, 35), (8, 50), (2, 50), (13, 70), (50, 70), (8, 50), (69, 50),
    (13, 70), (50, 70), (35, 100), (30, 100), (20, 120), (10, 120), (16, 80), (8, 50), (10, 0), (20, 0),
)
# fmt: on


def nedc() -> tuple[Floats, Floats]:
    """Return the corners of the New European Driving Cycle: time in s and speed in km/h."""
    operations = np.array([(0, 0), *_URBAN * 4, *_EXTRA_URBAN], dtype=np.float64)
    return np.cumsum(operations[:, 0]), operations[:, 1]
