"""Track each module's capacity and resistance over the years.

Ageing is counted in doses, which models/cells/ageing.py defines. An array of doses has a column for each
module and four rows: calendar and cycle loss of capacity, and then calendar and cycle growth of resistance.
"""

import numpy as np
from scipy.optimize import brentq

from ...models.cells.ageing import MODELS
from ...models.compiled.kernel import Floats, Records
from ...models.errors import InputError
from ...models.site.layout import Layout
from ...models.units import ZERO_CELSIUS_K
from ..definition.scenario import Scenario
from ..plant.truth import Lifetime


class Wear:
    """The doses that the modules have had, and the ageing that those doses have caused since the start."""

    def __init__(self, scenario: Scenario, layout: Layout, circuits: Records) -> None:
        lifetime = scenario.lifetime or Lifetime()
        groups = [(pack, group) for pack in scenario.packs for group in pack.groups]
        kinds = [lifetime.model or scenario.cell_of(pack, group).chemistry for pack, group in groups]
        for kind in sorted(set(kinds) - set(MODELS)):
            raise InputError(
                f"lifetime.model: there is no ageing model for {kind} cells; set the key to "
                f"{' or '.join(MODELS)} to use the model of that chemistry"
            )
        of_module = np.repeat(kinds, [group.modules for _, group in groups])
        self._models = [(MODELS[kind], of_module == kind) for kind in sorted(set(kinds))]
        self._exponents = np.array([MODELS[kind].exponents for kind in of_module]).T
        self._scales = np.array([lifetime.calendar_scale, lifetime.cycle_scale] * 2)[:, None]
        self._rates = scenario.plant.ageing_rates(layout)
        self._start_soh, self._start_growth = circuits["soh"].copy(), circuits["r0_scale"].copy()
        self._lost = 1 - np.array(scenario.plant.module_soh or scenario.plant.worn_soh(layout))
        self._doses = np.zeros(self._exponents.shape)
        self._before = np.zeros(self._exponents.shape)

    def doses(
        self, time_s: Floats, soc: Floats, temperature_c: Floats, soh: Floats, c_rate: Floats
    ) -> Floats:
        """Return the doses of one duty, from each module's SoC and temperature over time."""
        doses = np.zeros(self._doses.shape)
        for model, own in self._models:
            doses[:, own] = model.doses(time_s, soc[:, own], temperature_c[:, own], soh[own], c_rate[own])
        return doses

    def course_doses(self, time_s: Floats, soc: Floats, ambient_c: Floats, c_rate: float) -> Floats:
        """For each SoC course (a column of `soc`), return each module's doses when new and at ambient
        temperature."""
        doses, ones = np.zeros((soc.shape[1], *self._doses.shape)), np.ones(soc.shape[1])
        for model, own in self._models:
            at_zero = model.doses(time_s, soc, np.zeros(soc.shape), ones, c_rate * ones)
            half, factors = np.array(0.5), np.ones((4, own.sum()))
            warm, cold = (np.array(model.calendar(half, ZERO_CELSIUS_K + k * ambient_c[own])) for k in (1, 0))
            factors[::2] = (warm / cold) ** (1 / self._exponents[::2, own])
            doses[:, :, own] = at_zero.T[:, :, None] * factors
        return doses

    @staticmethod
    def for_soh(doses: Floats, soh: Floats) -> Floats:
        """Scale new modules' doses to this SoH. A cycle of the same depth moves less charge in a worn
        module."""
        doses = doses.copy()
        doses[..., 1::2, :] *= soh[..., None, :]
        return doses

    def backdate(self, doses: Floats) -> None:
        """Give each module that starts worn the doses that would have worn it so far, in duties like this
        one.

        Such a module is then past the quick early fade of a new cell.
        """
        # Bisect on the logarithm of the number of earlier duties.
        low, high = np.full((2, len(self._lost)), [[-30.0], [30.0]])
        for _ in range(50):
            middle = (low + high) / 2
            short = self._terms(np.exp(middle) * doses)[:2].sum(axis=0) < self._lost
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        self._doses = (self._lost > 0) * np.exp(low) * doses
        self._before = self._terms(self._doses)

    def after(self, doses: Floats) -> tuple[Floats, Floats]:
        """Return each module's SoH, and its resistance relative to the data sheet, after further doses."""
        terms = self._rates * (self._terms(self._doses + doses) - self._before)
        return self.soh_after(doses), self._start_growth + terms[2:].sum(axis=0)

    def soh_after(self, doses: Floats) -> Floats:
        """Return each module's SoH after further doses. `doses` may have extra leading axes."""
        fade = self._scales[:2] * (self._doses[:2] + doses[..., :2, :]) ** self._exponents[:2]
        return self._start_soh - self._rates * (fade - self._before[:2]).sum(axis=-2)

    def add(self, doses: Floats) -> None:
        self._doses += doses

    def repeats_until(self, doses: Floats, soh: Floats | float, most: float) -> float:
        """Return how often a duty can be repeated, up to `most`, before any module falls to `soh`."""

        def margin(repeats: float) -> float:
            return float(np.min(self.soh_after(repeats * doses) - soh))

        if margin(most) > 0:
            return most
        return float(np.asarray(brentq(margin, 0.0, most))) if margin(0.0) > 0 else 0.0

    def calendar_fraction(self) -> float | None:
        """Return the fraction of the capacity lost since the start that is due to calendar ageing."""
        calendar, cycle = (self._terms(self._doses) - self._before)[:2] @ self._rates
        return float(calendar / (calendar + cycle)) if calendar + cycle > 0 else None

    def _terms(self, doses: Floats) -> Floats:
        return self._scales * doses**self._exponents
